"""What a model needs to draft a job file: previews of the user's files, and functions that write lines of TOML."""

import json
import keyword
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from sojourn.schemas.tables import Kind

BLANK = "FILL IN"  # a value that only the user knows; a job that has one is refused
_REASONS = {
    "header": "the file has no header, so these name its columns",
    "list_separator": "some cells hold lists",
    "login": "joins the devices of one person",
}


@dataclass(frozen=True)
class Profile:
    """The kind and the values of one column, as seen in a file's first rows."""

    kind: Kind
    values: list[str]  # distinct, the commonest first
    least: float | None = None  # of numbers
    cells: Sequence[str | None] = ()  # row by row
    listed: bool = False  # the file's cells hold lists, and these are their elements
    numbers: Sequence[float | None] = ()  # of a column of numbers, row by row; None for a gap or a word

    @property
    def words(self) -> list[str]:
        """The cells of a column of numbers that are not numbers, such as "3+". Any other column has none."""
        return [cell for cell, number in zip(self.cells, self.numbers, strict=False) if cell and number is None]


@dataclass(frozen=True)
class Preview:
    """The first rows of a group of files that have much the same columns."""

    paths: list[str]
    format: str  # a published log format, whose columns and events are then under our names; else "events"
    columns: dict[str, Profile]
    settings: dict[str, str]  # keys of the source that the values leave open, with the reason
    keys: dict[str, str | list[str]] = field(default_factory=dict)  # keys of the source that the values settle
    renamed: dict[str, list[str]] = field(default_factory=dict)  # what other files call a column

    def find(self, *names: str) -> str | None:
        """The header that is the first of these names, whatever its case and punctuation."""
        headers = {squeezed(header): header for header in reversed(self.columns)}
        return next((headers[name] for name in map(squeezed, names) if name in headers), None)


def squeezed(name: str) -> str:
    """A name in lower case without punctuation, for comparison."""
    return re.sub(r"[\W_]+", "", name.casefold())


def identifier(header: str) -> str:
    """A name for the column that a formula can use."""
    name = re.sub(r"\W+", "_", header).strip("_") or "column"
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"x_{name}"


def line(key: str, value: bool | str | Sequence[str], comment: str = "") -> str:
    """One line of TOML that sets a key, with an optional comment."""
    name = key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else json.dumps(key, ensure_ascii=False)
    text = f"{name} = {json.dumps(value, ensure_ascii=False)}"
    return f"{text:<38}  # {' '.join(comment.split())}" if comment else text


def source_lines(table: str, preview: Preview, columns: Mapping[str, str | None], format: str = "") -> list[str]:
    """The lines of the section `input.<table>`.

    `columns` gives the header for each of our names, or None where the user must fill it in.
    """
    lines = ["", f"[input.{table}]", line("path", preview.paths[0] if len(preview.paths) == 1 else preview.paths)]
    format = format or preview.format
    if format != "events":
        lines.append(line("format", format))
    lines += [line(key, value, _REASONS.get(key, "")) for key, value in preview.keys.items()]
    lines += [line(key, BLANK, reason) for key, reason in preview.settings.items()]
    unused = [header for header in preview.columns if header not in columns.values()][:30]
    if "header" in preview.keys:
        unused = [f"{header} ({', '.join(preview.columns[header].values[:2])})" for header in unused]
    renamed = []
    for ours, header in columns.items():
        if not header:
            renamed.append(line(ours, BLANK, f"one of: {', '.join(unused)}"))
        elif header in preview.renamed:
            renamed.append(line(ours, [header, *preview.renamed[header]], "each row takes the first that it has"))
        elif header != ours or ours == "event_id":  # a column of that name is used only if the job says so
            renamed.append(line(ours, header))
    if renamed:
        lines += ["", f"[input.{table}.columns]  # our name = the file's", *renamed]
    return lines


def blanks(keys: object, place: str = "") -> Iterator[str]:
    """The dotted names of the keys still to be filled in."""
    if isinstance(keys, Mapping):
        for name, value in keys.items():
            yield from blanks(value, f"{place}.{name}" if place else name)
    elif keys == BLANK or (isinstance(keys, list) and BLANK in keys):
        yield place
    elif isinstance(keys, list):
        for position, value in enumerate(keys):
            yield from blanks(value, f"{place}[{position}]")
