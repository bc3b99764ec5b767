"""Find the header among the first rows of a sheet, below any title."""

from collections import Counter
from collections.abc import Sequence, Set
from typing import NamedTuple

from sojourn.ingest.values.text import fold

SEARCHED_ROWS = 50


class Header(NamedTuple):
    """Of two, the greater is the likelier."""

    matches: int  # names that the job reads
    agreement: int  # rows as wide as it
    width: int
    position: int


def find_header(rows: Sequence[Sequence[str]], wanted: Set[str]) -> Header:
    """The row with the most wanted names, or else the first that is about as full as the rows of data."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    widths = Counter(len(row) for row, count in zip(rows, filled, strict=True) if count > 1)
    matches = [len(wanted & {fold(cell) for cell in row if len(cell) < 500}) for row in rows]
    if any(matches):
        position = max(range(len(rows)), key=lambda row: (matches[row], filled[row]))
    else:
        usual = max(widths, key=widths.__getitem__, default=0)
        counts = [
            count * (not usual or usual - 1 <= len(row) <= usual) for row, count in zip(rows, filled, strict=True)
        ]
        position = next((row for row, count in enumerate(counts) if count > 0.7 * max(counts)), 0)
    if not rows:
        return Header(0, 0, 0, 0)
    return Header(matches[position], widths[len(rows[position])], filled[position], position)
