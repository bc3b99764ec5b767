"""Draft a job file from the columns of the user's files."""

import os
import tomllib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sojourn.ingest.previews import preview
from sojourn.ingest.sources import find_files
from sojourn.models import get_model
from sojourn.schemas.credentials import without_credentials
from sojourn.schemas.drafts import Preview, blanks, line
from sojourn.schemas.errors import InputError
from sojourn.schemas.job import Source


def draft_job(model: str, paths: Sequence[str], folder: Path | None) -> tuple[str, list[str]]:
    """The text of a job file to be kept in `folder`, if that is known, and the keys that are left to fill in."""
    draft = get_model(model).draft
    if draft is None:
        raise InputError(f"The {model} model drafts no job. Start from the one that `sojourn simulate {model}` writes.")
    previews: list[Preview] = []
    for path in paths:
        seen = _preview(path, folder)
        alike = next((number for number, earlier in enumerate(previews) if _alike(earlier, seen)), None)
        if alike is None:
            previews.append(seen)
        else:
            earlier = previews[alike]
            settings = {key: why for key, why in earlier.settings.items() if key in seen.settings}
            previews[alike] = replace(earlier, paths=earlier.paths + seen.paths, settings=settings)
    head = [
        "# Drafted from the first rows of the input. `sojourn check` shows how they are understood.",
        line("model", model),
        line("timezone", "UTC", "of times that name no zone"),
    ]
    text = "\n".join([*head, *draft(previews), ""])
    return text, list(blanks(tomllib.loads(text)))


def write_job(text: str, path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another --out, or pass --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def _preview(path: str, folder: Path | None) -> Preview:
    place = path if "://" in path else str(Path(path).expanduser().resolve())
    written = (
        without_credentials(place) if "://" in path or folder is None else os.path.relpath(place, folder.resolve())
    )
    for file in find_files("events", Source(path=[place])):
        if seen := preview(file, written):
            return seen
    raise InputError(f"{without_credentials(path)} is empty. Give a file with a header and some rows.")


def _alike(one: Preview, other: Preview) -> bool:
    return len(one.columns.keys() & other.columns.keys()) > 0.6 * len(one.columns.keys() | other.columns.keys())
