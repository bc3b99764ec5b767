"""Find the lists in a file's rows, of events as in OTTO's sessions or of products, and explode them into rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import EMPTY_LIST, Chunk, check_width, flattened
from sojourn.ingest.formats.items import is_event
from sojourn.ingest.formats.jsonlines import column_of, json_or_none
from sojourn.ingest.formats.list_cells import (
    SEPARATORS,
    ParallelLists,
    align_lists,
    as_lists,
    count_containing,
    detect_separator,
    parse_list,
)
from sojourn.ingest.formats.product_lists import explode_products
from sojourn.ingest.formats.segment import with_named_calls
from sojourn.ingest.plan import Plan
from sojourn.ingest.values.arrays import (
    Integers,
    elements,
    group_starts,
    is_list,
    is_text,
    positions_within,
)
from sojourn.ingest.values.hashes import row_hashes
from sojourn.ingest.values.text import holds_any, loose
from sojourn.schemas.events import LOGIN

_TIMES = ("ts", "time", "timestamp", "eventtime", "eventtimestamp", "datetime", "createdat", "occurredat")
_OF_THE_EVENT = ("customer", "time", "event", LOGIN)


@dataclass
class ListExploder:
    """Gives each listed event and product of one file a row. It remembers the separator from chunk to chunk."""

    plan: Plan
    file: str
    separator: str | None  # None until it is detected; "" if the job says that there is none

    def explode(self, chunk: Chunk) -> Chunk:
        """The chunk with nested fields as columns, and a row for each listed event and product."""
        chunk = self._with_nested_fields(chunk)
        if (lead := self._find_event_list(chunk)) is not None:
            chunk = self._with_nested_fields(self._explode_events(chunk, lead))
        check_width(len(chunk.columns), self.file)
        chunk = with_named_calls(chunk)
        return self._explode_products(chunk) if self.plan.table.events else chunk

    def _with_nested_fields(self, chunk: Chunk) -> Chunk:
        return replace(chunk, columns=list(self._unnested(chunk.columns))) if self.plan.reads_nested else chunk

    def _unnested(self, columns: Sequence[tuple[str, pa.Array]]) -> Iterator[tuple[str, pa.Array]]:
        """The columns, with the fields of JSON in a cell, and with a list of records as a list for each field."""
        for header, values in columns:
            if not self.plan.wants_within(header):
                yield header, values
                continue
            if not _is_list_of_records(values.type):
                yield header, values
            if is_text(values.type) and pc.match_substring_regex(values, r"^\s*(\[\s*)?\{").true_count:
                values = _decoded(values, self.file)
            if pa.types.is_struct(values.type):
                yield from self._unnested(list(flattened([(header, values)])))
            elif _is_list_of_records(values.type):
                records, counts = elements(values)
                for name, field in flattened([(header, records)]):
                    yield name, _grouped(field, counts)

    def _find_event_list(self, chunk: Chunk) -> int | None:
        """The position of a column whose lists have an element for each event of a row, if there is one."""
        plan = self.plan
        headers = [header for header, _ in chunk.columns]
        if not plan.columns:  # a preview
            candidates = [at for at, header in enumerate(headers) if loose(header).rpartition(".")[2] in _TIMES]
        elif plan.table.events:
            candidates = chunk.find([*plan.headers("time"), *plan.headers("event")])
        else:  # a list that was asked for whole stays one value
            wanted = chunk.find([header for name in plan.columns for header in plan.headers(name)])
            candidates = [at for at in wanted if "." in headers[at]]
        separator = self.separator if self.separator in tuple(SEPARATORS) else None  # any other may be part of a time
        for position in candidates:
            _, values = chunk.columns[position]
            if is_list(values.type) or (separator and is_text(values.type) and count_containing(values, separator)):
                return position
        return None

    def _explode_events(self, chunk: Chunk, lead: int) -> Chunk:
        """A row for each listed event. A row whose list is empty stays, marked to be set aside."""
        chunk, listed, counts = self._parallel_lists(chunk, lead, range(len(chunk.columns)))
        copies = np.maximum(counts, 1)
        row = np.repeat(np.arange(len(counts)), copies)
        is_empty = counts[row] == 0
        element = pa.array(group_starts(counts)[row] + positions_within(copies), mask=is_empty)
        shared = [column for position, column in enumerate(chunk.columns) if position not in listed]
        own = [(chunk.columns[position][0], values.take(element)) for position, values in listed.items()]
        events = replace(chunk, columns=shared).take(row)
        return replace(events, columns=events.columns + own, marks={EMPTY_LIST: is_empty})

    def _explode_products(self, chunk: Chunk) -> Chunk:
        """A row for each listed product, if the model reads products and the chunk lists any."""
        plan = self.plan
        if "product" not in plan.columns:
            return replace(chunk, columns=[(name, self._first_record(name, values)) for name, values in chunk.columns])
        lead = next((at for at in chunk.find(plan.headers("product")) if self._lists_products(chunk, at)), None)
        if lead is None:
            notes = self._separator_warning(chunk)
            return replace(chunk, notes=chunk.notes | notes) if notes else chunk

        headers = [header for name in plan.columns if name not in _OF_THE_EVENT for header in plan.headers(name)]
        attributes = chunk.find([*headers, *plan.auxiliary_headers("currency")])
        chunk = replace(chunk, hashes=row_hashes(len(chunk.lines), (), chunk.columns))
        header, _ = chunk.columns[lead]
        return explode_products(self._parallel_lists(chunk, lead, attributes), plan, header)

    def _first_record(self, header: str, values: pa.Array) -> pa.Array:
        """For a model that reads no product, a field of a list of records is that of the first record."""
        if not (is_list(values.type) and "." in header and self.plan.wants(header)):
            return values
        inner, counts = elements(values)
        return inner.take(pa.array(group_starts(counts), mask=counts == 0))

    def _lists_products(self, chunk: Chunk, position: int) -> bool:
        """Whether the column of products at this position holds lists. This may detect the separator."""
        _, values = chunk.columns[position]
        if not is_text(values.type):
            return is_list(values.type)
        if self.separator:
            return True
        text = values.cast(pa.string())
        if not holds_any(text, b"[" + SEPARATORS.encode()):
            return False
        bracketed = text.filter(pc.starts_with(text, "[")).slice(0, 100)
        if any(parse_list(cell) is not None for cell in bracketed.to_pylist()):
            return True
        if self.separator is None:
            others = [other for at, (_, other) in enumerate(chunk.columns) if at != position]
            self.separator = detect_separator(text, others)
        return bool(self.separator)

    def _separator_warning(self, chunk: Chunk) -> dict[str, str]:
        """A note if most impressions look like lists, though nothing proves that they are."""
        if self.separator is not None:
            return {}
        for position in chunk.find(self.plan.headers("product")):
            header, values = chunk.columns[position]
            if is_text(values.type) and holds_any(values.cast(pa.string()), b"|"):
                shown = values.filter(is_event(chunk, self.plan, ["impression"]))
                if count_containing(shown, "|") > len(shown) / 2:
                    return {
                        "lists": f'most impressions have "|" in column "{header}", and each is read as one product. '
                        f'If they are lists, set input.{self.plan.name}.list_separator = "|"; if not, set it to "".'
                    }
        return {}

    def _parallel_lists(self, chunk: Chunk, lead: int, others: Sequence[int]) -> ParallelLists:
        """The lists at `lead`, and those among the columns at `others` that run parallel to them."""
        lists = {}
        for position in {lead, *others}:
            _, values = chunk.columns[position]
            found = as_lists(values, self.file, self.separator, always_split=self.plan.table.events)
            if found is not None:
                lists[position] = found
        return align_lists(chunk, lists, lead)


def _is_list_of_records(kind: pa.DataType) -> bool:
    return is_list(kind) and bool(pa.types.is_struct(kind.value_type))


def _grouped(values: pa.Array, counts: Integers) -> pa.Array:
    """The values as lists of these lengths."""
    return pa.ListArray.from_arrays(np.append(0, np.cumsum(counts)).astype(np.int32), values)


def _decoded(text: pa.Array, file: str) -> pa.Array:
    """Cells of JSON as nested values. A cell that is not of the commoner kind, object or array, is missing."""
    cells = [json_or_none(one) for one in text.to_pylist()]
    kind = max((dict, list), key=lambda kind: sum(isinstance(cell, kind) for cell in cells))
    return column_of([cell if isinstance(cell, kind) else None for cell in cells], file, 1)
