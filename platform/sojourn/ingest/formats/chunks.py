"""The chunk of raw rows that every parser gives the reader, and the limits that all parsers observe."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.values.arrays import Integers, Mask, plain
from sojourn.ingest.values.hashes import Hashes
from sojourn.ingest.values.text import as_text, fold, loose
from sojourn.schemas.errors import InputError

LONGEST_LINE = 4 * 2**20  # bytes; also of a row that spans lines
MAX_COLUMNS = 5000
DEEPEST_NESTING = 32

# Reasons to set a row aside that are no fault of the file.
BOT, ANONYMOUS, CONSENT_DENIED, EMPTY_LIST = "bot", "anonymous", "consent_denied", "empty_list"
# What else a format may know of a row.
FROM_SERVER, ID_OPTIONAL = "from_server", "id_optional"


class Fault(NamedTuple):
    """Why a row cannot be used."""

    line: int
    reason: str  # its key in the summary
    detail: str


@dataclass(frozen=True)
class Chunk:
    """A batch of rows as the file has them. `columns` pairs each header with its values; headers may repeat."""

    columns: list[tuple[str, pa.Array]]
    lines: Integers
    form: str  # how the file was understood, such as "CSV with semicolons"
    faults: Sequence[Fault] = ()  # rows that are not among these
    notes: dict[str, str] = field(default_factory=dict)  # topic -> warning
    hashes: Hashes | None = None  # of each row, where `columns` do not hold all of it just once
    all_columns: bool = True  # false where a later chunk may bring others
    decimal: str | None = "."  # the customary mark in such a file
    marks: Mapping[str, Mask] = field(default_factory=dict)  # by reason, by what else is known, or by our event
    identities: Hashes | None = None  # equal for copies of one event, where the format says what makes them so
    item: Integers | None = None  # each row's position among the products of its event
    unlisted: "UnlistedRows | None" = None  # in an exploded chunk, the rows to which `hashes` does not apply

    def take(self, rows: Integers) -> "Chunk":
        """The chunk with these rows, which may repeat."""
        assert self.unlisted is None  # its positions would be wrong
        return replace(
            self,
            columns=[(header, values.take(rows)) for header, values in self.columns],
            lines=self.lines[rows],
            hashes=None if self.hashes is None else self.hashes[rows],
            marks={name: flags[rows] for name, flags in self.marks.items()},
            identities=None if self.identities is None else self.identities[rows],
            item=None if self.item is None else self.item[rows],
        )

    def marked(self, name: str) -> Mask:
        """Whether each row has this mark."""
        return self.marks.get(name, np.zeros(len(self.lines), bool))

    def matches(self, header: str) -> list[int]:
        """The positions of the columns that a header names.

        The closest spelling wins. Where rows may differ in their keys, as in JSON, other spellings follow it.
        """
        near = self._by_loose_name.get(loose(header), [])
        if len(near) < 2:
            return near
        exact = [position for position in near if self.columns[position][0] == header]
        best = exact or [position for position in near if fold(self.columns[position][0]) == fold(header)]
        if self.all_columns:
            return best or near
        return best + [position for position in near if fold(self.columns[position][0]) != fold(header)]

    def find(self, headers: Sequence[str]) -> list[int]:
        """The positions of the columns that any of these headers names, in the order of the headers."""
        if len(headers) == 1:
            return list(self.matches(headers[0]))
        return list(dict.fromkeys(position for header in headers for position in self.matches(header)))

    def text(self, headers: Sequence[str]) -> pa.Array:
        """For each row, the first value that one of these columns has."""
        found = [as_text(self.columns[position][1]) for position in self.find(headers)]
        return pc.coalesce(*found) if found else pa.nulls(len(self.lines), pa.string())

    @cached_property
    def _by_loose_name(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, (header, _) in enumerate(self.columns):
            positions.setdefault(loose(header), []).append(position)
        return positions


class UnlistedRows(NamedTuple):
    """The rows of an exploded chunk that listed one product or none.

    A copy of such a row may lie in a chunk that has no list and is not exploded. So that both get one hash, the reader
    hashes them as it would there.
    """

    positions: Integers  # in the exploded chunk
    chunk: Chunk  # the same rows before the explosion


def columns_of(table: pa.Table | pa.RecordBatch) -> list[tuple[str, pa.Array]]:
    """The columns of an Arrow table as a chunk holds them."""
    return list(zip(table.schema.names, map(plain, table.columns), strict=True))


def flattened(columns: Sequence[tuple[str, pa.Array]], prefix: str = "") -> Iterator[tuple[str, pa.Array]]:
    """Each field of a nested record as a column of its own, such as `device.category`."""
    for name, values in columns:
        if pa.types.is_struct(values.type):
            yield from flattened(list(zip(values.type.names, values.flatten(), strict=True)), f"{prefix}{name}.")
        else:
            yield prefix + name, values


def check_width(columns: int, file: str) -> None:
    """Refuse a file with more than `MAX_COLUMNS` columns."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{file} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Export only the columns that the job uses, and put ids in values rather than in names."
        )


def too_deep(place: str) -> InputError:
    """The error for values that are nested deeper than `DEEPEST_NESTING`."""
    return InputError(f"{place} nests values more than {DEEPEST_NESTING} deep, which is the limit. Flatten them.")


def excerpt(text: str | bytes) -> str:
    """The start of a value or line, safe to print."""
    if isinstance(text, bytes):
        text = text[:400].decode(errors="replace")
    text = text.rstrip("\n")
    shown = text[:120]
    if not shown.isprintable():
        shown = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in shown)
    return shown if len(text) <= 120 else f"{shown}..."
