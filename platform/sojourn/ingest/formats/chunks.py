"""What every format gives the reader, and the limits that all observe."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from sojourn.ingest.values.arrays import Integers, plain
from sojourn.ingest.values.hashes import Hashes
from sojourn.schemas.errors import InputError

LONGEST_LINE = 4 * 2**20  # bytes; also of a row that spans lines
MOST_COLUMNS = 5000
DEEPEST_NESTING = 32


class Fault(NamedTuple):
    """Why a row cannot be used."""

    line: int
    reason: str  # its key in the summary
    detail: str


@dataclass(frozen=True)
class Chunk:
    """Some rows as the file has them."""

    columns: list[tuple[str, pa.Array]]
    lines: Integers
    form: str  # how the file was understood, such as "CSV with semicolons"
    faults: Sequence[Fault] = ()  # rows that are not among these
    notes: dict[str, str] = field(default_factory=dict)  # topic -> warning
    hashes: Hashes | None = None  # of each row, where `columns` do not hold all of it just once
    all_columns: bool = True  # false where a later chunk may bring others
    decimal: str | None = "."  # the customary mark in such a file


def columns_of(table: pa.Table | pa.RecordBatch) -> list[tuple[str, pa.Array]]:
    return list(zip(table.schema.names, map(plain, table.columns), strict=True))


def flattened(columns: Sequence[tuple[str, pa.Array]], prefix: str = "") -> Iterator[tuple[str, pa.Array]]:
    """Each field of a nested record as a column of its own, such as `device.category`."""
    for name, values in columns:
        if pa.types.is_struct(values.type):
            yield from flattened(list(zip(values.type.names, values.flatten(), strict=True)), f"{prefix}{name}.")
        else:
            yield prefix + name, values


def check_width(columns: int, file: str) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"{file} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "Export only the columns that the job uses, and put ids in values rather than in names."
        )


def too_deep(place: str) -> InputError:
    return InputError(f"{place} nests values more than {DEEPEST_NESTING} deep, which is the limit. Flatten them.")


def excerpt(text: str | bytes) -> str:
    """The start of a value or line, safe to print."""
    text = (text[:400].decode(errors="replace") if isinstance(text, bytes) else text).rstrip("\n")
    if not (shown := text[:120]).isprintable():
        shown = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in shown)
    return shown if len(text) <= 120 else f"{shown}..."
