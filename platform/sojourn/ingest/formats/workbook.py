"""Read one sheet of an xlsx workbook."""

import itertools
import re
import warnings
from collections.abc import Iterator
from contextlib import closing
from typing import IO, TYPE_CHECKING

import numpy as np
import pyarrow as pa

from sojourn.ingest.formats.chunks import Chunk, check_width
from sojourn.ingest.formats.headers import SEARCHED_ROWS, Header, find_header, names_without_header
from sojourn.ingest.plan import Plan
from sojourn.schemas.errors import InputError, quoted, suggest

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

BATCH_ROWS = 10_000
_EXACT_DIGITS = 15  # a spreadsheet rounds longer numbers


def read_workbook(stream: IO[bytes], name: str, plan: Plan) -> Iterator[Chunk]:
    """The rows of the job's sheet, or of the one that has the wanted columns, as chunks of text."""
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    with closing(book):
        sheet, header = _choose_sheet(book, name, plan)
        rows: Iterator[tuple[int, list[str]]] = enumerate(_rows(sheet), 1)
        if (names := names_without_header(_first_rows(sheet), header, plan, name)) is None:
            rows = itertools.islice(rows, header.position, None)
            _, cells = next(rows, (0, list[str]()))
            names = [cell.strip() for cell in cells]
        check_width(len(names), name)
        filled = ((line, row) for line, row in rows if any(map(str.strip, row)) and row != names)
        while True:
            batch = list(itertools.islice(filled, BATCH_ROWS))
            columns = [
                (title, pa.array([row[position] if position < len(row) else "" for _, row in batch], pa.string()))
                for position, title in enumerate(names)
            ]
            lines = np.array([line for line, _ in batch], np.int64)
            yield Chunk(columns, lines, f'workbook sheet "{sheet.title}"', decimal=None)
            if len(batch) < BATCH_ROWS:
                return


def _choose_sheet(book: "Workbook", name: str, plan: Plan) -> tuple["ReadOnlyWorksheet", Header]:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    key = f"input.{plan.name}.sheet"
    stated = plan.source.sheet
    if stated is not None and stated not in sheets:
        raise InputError(f'{key} is "{stated}", which {name} does not have. {suggest(stated, sheets)}')
    headers = {
        title: find_header(_first_rows(sheets[title]), plan.wanted) for title in ([stated] if stated else sheets)
    }
    best = max(headers, key=headers.__getitem__)
    equally_good = [title for title, header in headers.items() if header.matches == headers[best].matches > 0]
    if len(equally_good) > 1:
        raise InputError(f"{name} has the columns on several sheets: {quoted(equally_good)}. Set {key} to one of them.")
    return sheets[best], headers[best]


def _first_rows(sheet: "ReadOnlyWorksheet") -> list[list[str]]:
    rows = list(itertools.islice(_rows(sheet), SEARCHED_ROWS))
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


def _rows(sheet: "ReadOnlyWorksheet") -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs state a size that leaves rows out
    return ([_text(cell) for cell in row] for row in sheet.iter_rows())


def _text(cell: "ReadOnlyCell") -> str:
    """A cell's value as it would stand in a CSV file."""
    value = cell.value
    if type(value) not in (int, float):
        return "" if value is None else str(value)
    if value != int(value):
        # A fourth decimal keeps a stored 1.234 from being taken for thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    digits = str(int(value))
    if isinstance(value, float) and len(digits) > _EXACT_DIGITS:
        return repr(value)
    return digits.zfill(len(cell.number_format)) if re.fullmatch("0+", cell.number_format or "") else digits
