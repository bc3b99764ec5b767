"""What a model needs to draft a job file: a look at the user's files, and ways to write keys."""

import json
import keyword
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sojourn.schemas.tables import Kind

BLANK = "FILL IN"  # a value that only the user knows; a job that has one is refused


@dataclass(frozen=True)
class Profile:
    """One column's first rows."""

    kind: Kind
    values: list[str]  # distinct, the commonest first
    least: float | None = None  # of numbers
    cells: Sequence[str | None] = ()  # row by row


@dataclass(frozen=True)
class Preview:
    """Files that have much the same columns."""

    paths: list[str]
    format: str  # a published log format, whose columns and events are then under our names; else "events"
    columns: dict[str, Profile]
    settings: dict[str, str]  # keys of the source that the values leave open, with the reason

    def find(self, *names: str) -> str | None:
        """The header that is the first of these names, whatever its case and punctuation."""
        headers = {squeezed(header): header for header in reversed(self.columns)}
        return next((headers[name] for name in map(squeezed, names) if name in headers), None)


def squeezed(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def identifier(header: str) -> str:
    """A name for the column that a formula can use."""
    name = re.sub(r"\W+", "_", header).strip("_") or "column"
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"x_{name}"


def line(key: str, value: bool | str | Sequence[str], comment: str = "") -> str:
    name = key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else json.dumps(key, ensure_ascii=False)
    text = f"{name} = {json.dumps(value, ensure_ascii=False)}"
    return f"{text:<38}  # {' '.join(comment.split())}" if comment else text


def source_lines(table: str, preview: Preview, columns: Mapping[str, str | None], format: str = "") -> list[str]:
    """The table's section. `columns` gives the header for each of our names, or None where the user must."""
    lines = ["", f"[input.{table}]", line("path", preview.paths[0] if len(preview.paths) == 1 else preview.paths)]
    if (format := format or preview.format) != "events":
        lines.append(line("format", format))
    lines += [line(key, BLANK, reason) for key, reason in preview.settings.items()]
    unused = ", ".join([header for header in preview.columns if header not in columns.values()][:30])
    renamed = [
        line(ours, header) if header else line(ours, BLANK, f"one of: {unused}")
        for ours, header in columns.items()
        if header != ours
    ]
    return lines + (["", f"[input.{table}.columns]  # our name = the file's", *renamed] if renamed else [])


def blanks(keys: Any, place: str = "") -> Iterator[str]:
    """The dotted names of the keys still to be filled in."""
    if isinstance(keys, Mapping):
        for name, value in keys.items():
            yield from blanks(value, f"{place}.{name}" if place else name)
    elif keys in (BLANK, [BLANK]):
        yield place
