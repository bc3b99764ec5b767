"""Draft a job file from the columns of the user's files."""

import glob
import os
import re
import tomllib
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

from sojourn.ingest.previews import preview
from sojourn.ingest.sources import InputFile, evenly_spaced, find_files
from sojourn.models import get_model
from sojourn.schemas.credentials import without_credentials
from sojourn.schemas.drafts import Preview, blanks, line, squeezed
from sojourn.schemas.errors import InputError
from sojourn.schemas.event_drafts import guess_column, renamings
from sojourn.schemas.job import Source

_MAX_KINDS = 12  # of file names in one folder, whose files are looked at
_MAX_FILES = 6  # of one kind


def draft_job(model: str, paths: Sequence[str], folder: Path | None) -> tuple[str, list[str]]:
    """The text of a job file to be kept in `folder`, if that is known, and the keys that are left to fill in."""
    draft = get_model(model).draft
    if draft is None:
        raise InputError(f"The {model} model drafts no job. Start from the one that `sojourn simulate {model}` writes.")
    previews: list[Preview] = []
    for seen in (seen for path in paths for seen in _previews(path, folder)):
        alike = next((number for number, earlier in enumerate(previews) if _alike(earlier, seen)), None)
        if alike is None:
            previews.append(seen)
        else:
            previews[alike] = replace(_merged(previews[alike], seen), paths=previews[alike].paths + seen.paths)
    head = [
        "# Drafted from the first rows of the input. `sojourn check` shows how they are understood.",
        line("model", model),
        line("timezone", "UTC", "of times that name no zone"),
    ]
    text = "\n".join([*head, *draft(previews), ""])
    return text, list(blanks(tomllib.loads(text)))


def write_job(text: str, path: Path, overwrite: bool) -> None:
    """Write a job file, unless one is there and may not be replaced."""
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another --out, or pass --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def _previews(path: str, folder: Path | None) -> list[Preview]:
    """One, unless the path holds several tables. Files whose names differ only in their digits are of one table."""
    place = path if "://" in path else str(Path(path).expanduser().resolve())
    kinds: dict[str, list[InputFile]] = {}
    for file in find_files("events", Source(path=[place])):
        kinds.setdefault(re.sub(r"\d+", "*", file.name), []).append(file)
    found = []
    for files in list(kinds.values())[:_MAX_KINDS]:
        pattern = _written(_pattern(files), folder)
        if seen := next(filter(None, (preview(file, pattern) for file in files)), None):
            later = (preview(file, pattern) for file in evenly_spaced(files, _MAX_FILES)[1:])
            found.append(reduce(_merged, filter(None, later), seen))
    if not found:
        raise InputError(f"{without_credentials(path)} is empty. Give a file with a header and some rows.")
    if len(kinds) > _MAX_KINDS or all(_alike(found[0], seen) for seen in found[1:]):
        return [replace(reduce(_merged, found), paths=[_written(place, folder)])]
    return found


def _pattern(files: Sequence[InputFile]) -> str:
    """With a star for each number that differs between their names."""
    if len(files) == 1:
        return files[0].name
    pieces = zip(*(re.split(r"(\d+)", file.name) for file in files), strict=True)
    return "".join(glob.escape(piece[0]) if len(set(piece)) == 1 else "*" for piece in pieces)


def _written(place: str, folder: Path | None) -> str:
    return without_credentials(place) if "://" in place or folder is None else os.path.relpath(place, folder.resolve())


def _alike(one: Preview, other: Preview) -> bool:
    """Whether they are of one table. Only logs are allowed renamed columns, since other tables share their keys."""
    are_logs = all(guess_column(seen, "time") for seen in (one, other)) and len(one.columns) == len(other.columns)
    renamed = renamings(one, other) if are_logs else {}
    renamed = renamed if len(renamed) < len(one.columns) / 2 else {}
    first, second = {squeezed(renamed.get(name, name)) for name in one.columns}, set(map(squeezed, other.columns))
    return len(first & second) > 0.6 * len(first | second)


def _merged(earlier: Preview, later: Preview) -> Preview:
    """The earlier files' columns, with the names and the values that later files add to them."""
    renamed, columns = dict(earlier.renamed), dict(earlier.columns)
    for old, new in renamings(earlier, later).items():
        renamed[old] = list(dict.fromkeys([*renamed.get(old, []), new, *later.renamed.get(new, [])]))
    for header, profile in earlier.columns.items():
        if (same := later.find(header, *renamed.get(header, []))) is not None:
            values = list(dict.fromkeys([*profile.values, *later.columns[same].values]))
            columns[header] = replace(profile, values=values)
    if earlier.format != "events":  # its parameters vary with the events
        columns = later.columns | columns
    settings = {key: why for key, why in earlier.settings.items() if key in later.settings}
    return replace(earlier, columns=columns, settings=settings, renamed=renamed)
