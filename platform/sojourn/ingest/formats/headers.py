"""Find the header among the first rows of a sheet, below any title, or find that there is none."""

import re
from collections import Counter
from collections.abc import Sequence, Set
from typing import NamedTuple

from sojourn.ingest.plan import Plan, unnamed
from sojourn.ingest.values.text import loose
from sojourn.schemas.errors import InputError

SEARCHED_ROWS = 50
# A number, or the start of a date or of a URL.
_VALUE = re.compile(r"[-+]?\d[\d.,]*$|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?!\d)|(?:https?:/)?/")


class Header(NamedTuple):
    """A row that may be the header. Of two such tuples, the greater is the likelier."""

    matches: int  # names that the job reads
    agreement: int  # rows as wide as it
    width: int
    position: int


def find_header(rows: Sequence[Sequence[str]], wanted: Set[str]) -> Header:
    """The row with the most wanted names, or else the first that is about as full as the rows of data."""
    if not rows:
        return Header(0, 0, 0, 0)
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    widths = Counter(len(row) for row, count in zip(rows, filled, strict=True) if count > 1)
    matches = [len(wanted & {loose(cell) for cell in row if len(cell) < 500}) for row in rows]
    if any(matches):
        position = max(range(len(rows)), key=lambda row: (matches[row], filled[row]))
    else:
        usual = max(widths, key=widths.__getitem__, default=0)
        has_usual_width = [not usual or usual - 1 <= len(row) <= usual for row in rows]
        counts = [count if fits else 0 for count, fits in zip(filled, has_usual_width, strict=True)]
        position = next((row for row, count in enumerate(counts) if count > 0.7 * max(counts)), 0)
    return Header(matches[position], widths[len(rows[position])], filled[position], position)


def names_without_header(rows: Sequence[Sequence[str]], header: Header, plan: Plan, file: str) -> list[str] | None:
    """The names of the columns if the rows have no header, from the job or else numbered. None if they have one."""
    if not rows:
        return None
    best = rows[header.position]
    stated = plan.source.header
    if not stated:
        below = [row for row in rows[header.position + 1 :] if len(row) == len(best)]
        return [unnamed(position) for position in range(len(best))] if _is_data(best, below) else None
    if [loose(cell) for cell in best] == [loose(name) for name in stated]:
        return None
    if all(len(row) == len(stated) + 1 and not row[-1].strip() for row in rows[:-1] or rows):
        return [*stated, ""]  # the rows end in a delimiter
    if not any(len(row) == len(stated) for row in rows):
        raise InputError(
            f"input.{plan.name}.header names {len(stated)} columns, and the rows of {file} have {len(best)}. "
            "Give a name for each."
        )
    return stated


def _is_data(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether the row has numbers, dates and URLs wherever the rows below it do, as no header has."""
    like_values = []
    for position, cell in enumerate(row):
        cells = [other[position].strip() for other in below or [row] if other[position].strip()]
        if cell.strip() and cells and all(map(_VALUE.match, cells)):
            like_values.append(bool(_VALUE.match(cell.strip())))
    return sum(like_values) > len(like_values) / 2
