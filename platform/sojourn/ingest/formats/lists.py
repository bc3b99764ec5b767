"""Rows that hold lists: of events, as in OTTO's sessions, or of products, as in Segment's or in `a|b|c`."""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import EMPTY_LIST, Chunk, Fault, check_width, flattened
from sojourn.ingest.formats.items import explode_items, is_event
from sojourn.ingest.formats.jsonlines import column_of, json_or_none
from sojourn.ingest.formats.segment import with_named_calls
from sojourn.ingest.plan import Plan
from sojourn.ingest.values.arrays import (
    Integers,
    Mask,
    elements,
    factorize,
    is_list,
    is_text,
    mask,
    null_where,
    positions_within,
)
from sojourn.ingest.values.hashes import mix64, row_hashes
from sojourn.ingest.values.text import as_text, holds_any, loose
from sojourn.schemas.events import LOGIN

SEPARATORS = "|;"  # a comma may be a decimal mark, so the job must name it
_TIMES = ("ts", "time", "timestamp", "eventtime", "eventtimestamp", "datetime", "createdat", "occurredat")
_OF_THE_EVENT = ("customer", "time", "event", LOGIN)


@dataclass
class ListExploder:
    """Gives each listed event and product of one file a row. It remembers the separator from chunk to chunk."""

    plan: Plan
    file: str
    separator: str | None

    def explode(self, chunk: Chunk) -> Chunk:
        chunk = self._with_opened(chunk)
        if (times := self._times(chunk)) is not None:
            chunk = self._with_opened(self._with_events(chunk, times))
        check_width(len(chunk.columns), self.file)
        chunk = with_named_calls(chunk)
        return self._with_products(chunk) if self.plan.table.events else chunk

    def _with_opened(self, chunk: Chunk) -> Chunk:
        return replace(chunk, columns=list(self._opened(chunk.columns))) if self.plan.reads_nested else chunk

    def _opened(self, columns: Sequence[tuple[str, pa.Array]]) -> Iterator[tuple[str, pa.Array]]:
        """JSON in a cell as nested values, and a list of records as a list for each of their fields."""
        for header, values in columns:
            if not self.plan.wants_within(header):
                yield header, values
                continue
            if is_text(values.type) and pc.match_substring_regex(values, r"^\s*(\[\s*)?\{").true_count:
                yield header, values
                values = _decoded(values, self.file)
            elif not (is_list(values.type) and pa.types.is_struct(values.type.value_type)):
                yield header, values
            if pa.types.is_struct(values.type):
                yield from self._opened(list(flattened([(header, values)])))
            elif is_list(values.type) and pa.types.is_struct(values.type.value_type):
                records, counts = elements(values)
                yield from ((name, _lists(field, counts)) for name, field in flattened([(header, records)]))

    def _times(self, chunk: Chunk) -> int | None:
        """The column that has a list with an element for each event of a row, if there is one."""
        if not self.plan.columns:
            named = [at for at, (name, _) in enumerate(chunk.columns) if loose(name).rpartition(".")[2] in _TIMES]
        else:
            names = ("time", "event") if self.plan.table.events else self.plan.columns
            named = chunk.find([header for name in names for header in self.plan.headers(name)])
        if not self.plan.table.events and self.plan.columns:  # a list that was asked for whole stays one value
            named = [at for at in named if "." in chunk.columns[at][0]]
        for position in named:
            values = chunk.columns[position][1]
            separates = self.separator in tuple(SEPARATORS) and is_text(values.type)  # any other may be part of a time
            if is_list(values.type) or (separates and _holds(values, self.separator or "")):
                return position
        return None

    def _with_events(self, chunk: Chunk, times: int) -> Chunk:
        chunk, parallel, counts = self._parallel(chunk, times, range(len(chunk.columns)))
        copies = np.maximum(counts, 1)
        row = np.repeat(np.arange(len(counts)), copies)
        element = pa.array((np.cumsum(counts) - counts)[row] + positions_within(copies), mask=counts[row] == 0)
        shared = [pair for position, pair in enumerate(chunk.columns) if position not in parallel]
        own = [(chunk.columns[position][0], values.take(element)) for position, values in parallel.items()]
        events = replace(chunk, columns=shared).take(row)
        return replace(events, columns=events.columns + own, marks={EMPTY_LIST: counts[row] == 0})

    def _with_products(self, chunk: Chunk) -> Chunk:
        plan = self.plan
        if "product" not in plan.columns:
            return replace(chunk, columns=[(name, self._first(name, values)) for name, values in chunk.columns])
        headers = [header for name in plan.columns if name not in _OF_THE_EVENT for header in plan.headers(name)]
        attributes = chunk.find([*headers, *plan.auxiliary_headers("currency")])
        products = next((at for at in chunk.find(plan.headers("product")) if self._is_listed(chunk, at)), None)
        if products is None:
            return replace(chunk, notes=chunk.notes | doubt) if (doubt := self._doubt(chunk)) else chunk

        chunk = replace(chunk, hashes=row_hashes(len(chunk.lines), (), chunk.columns))
        chunk, parallel, counts = self._parallel(chunk, products, attributes)
        header, chosen = chunk.columns[products][0], self._chosen(chunk)
        items = {chunk.columns[position][0]: values for position, values in parallel.items()}
        if "rank" in plan.columns and "rank" not in plan.source.columns and not chunk.find(["rank"]):
            listed = np.repeat(
                is_event(chunk, plan, ["impression"]) | (counts > 1) | ("event" not in plan.columns), counts
            )
            items["rank"] = pa.array(positions_within(counts) + 1, mask=~listed)
        # An event that is not about products keeps a lone item's values.
        lone = pa.array(np.cumsum(counts) - 1, mask=counts != 1)
        columns = [
            (name, _unlisted(items[name].take(lone), values, counts) if name in items else values)
            for name, values in chunk.columns
        ]
        columns = [(name, values) for name, values in columns if not is_list(values.type) or plan.wants(name)]
        chunk = replace(chunk, columns=columns)
        if chosen is not None and "event" in plan.columns:
            return _with_choices(chunk, plan, items, counts, header, chosen)
        return explode_items(chunk, plan, list(items.items()), counts)

    def _first(self, header: str, values: pa.Array) -> pa.Array:
        """For a model that reads no product, a field of a list of records is that of the first."""
        if not (is_list(values.type) and "." in header and self.plan.wants(header)):
            return values
        inner, counts = elements(values)
        return inner.take(pa.array(np.cumsum(counts) - counts, mask=counts == 0))

    def _is_listed(self, chunk: Chunk, products: int) -> bool:
        """Names may hold a separator too, so one is believed only beside a list of as many numbers."""
        values = chunk.columns[products][1]
        if is_list(values.type) or not is_text(values.type):
            return is_list(values.type)
        if self.separator:
            return True
        if not holds_any(values := values.cast(pa.string()), b"[" + SEPARATORS.encode()):
            return False
        if any(map(_literal, values.filter(pc.starts_with(values, "[")).slice(0, 100).to_pylist())):
            return True
        for separator in SEPARATORS if self.separator is None else "":
            sizes = pc.count_substring(values, separator)
            pattern = rf"^[^\pL{separator}]+(?:\{separator}[^\pL{separator}]*)+$"
            for position, (_, other) in enumerate(chunk.columns):
                if position != products and is_text(other.type) and _holds(other, separator):
                    same = pc.and_(pc.equal(sizes, pc.count_substring(other, separator)), pc.greater(sizes, 0))
                    if (
                        pc.and_(same, pc.match_substring_regex(other, pattern)).true_count
                        > _holds(values, separator) / 2
                    ):
                        self.separator = separator
                        return True
        return False

    def _doubt(self, chunk: Chunk) -> dict[str, str]:
        for position in chunk.find(self.plan.headers("product")) if self.separator is None else []:
            header, values = chunk.columns[position]
            if is_text(values.type) and holds_any(values.cast(pa.string()), b"|"):
                shown = values.filter(is_event(chunk, self.plan, ["impression"]))
                if _holds(shown, "|") > len(shown) / 2:
                    return {
                        "lists": f'most impressions have "|" in column "{header}", and each is read as one product. '
                        f'If they are lists, set input.{self.plan.name}.list_separator = "|"; if not, set it to "".'
                    }
        return {}

    def _chosen(self, chunk: Chunk) -> pa.Array | None:
        """The product that was clicked in each row's list. A column called `product` beside the list holds that."""
        headers = list(self.plan.auxiliary_headers("clicked_product"))
        if "clicked_product" not in self.plan.source.columns and not set(chunk.find(["product"])) & set(
            chunk.find(self.plan.headers("product"))
        ):
            headers.append("product")
        return chunk.text(headers) if chunk.find(headers) else None

    def _parallel(self, chunk: Chunk, lead: int, others: Sequence[int]) -> tuple[Chunk, dict[int, pa.Array], Integers]:
        """The rows whose lists agree in length, the elements of the columns that run beside `lead`, and how many."""
        lists = {at: found for at in {lead, *others} if (found := self.as_lists(chunk.columns[at][1])) is not None}
        sizes = {position: elements(values)[1] for position, values in lists.items()}
        counts, ragged = sizes[lead], np.zeros(len(chunk.lines), bool)
        faults, parallel = list(chunk.faults), []
        for position, own in sorted(sizes.items()):
            telling = (counts > 1) & (own > 0)
            if (own == counts)[telling].sum() < telling.sum() / 2 or (not telling.any() and (own > 1).any()):
                continue
            parallel.append(position)
            for bad in np.flatnonzero((own != counts) & (own > 0) & (counts > 0) & ~ragged).tolist():
                first, second = chunk.columns[lead][0], chunk.columns[position][0]
                detail = f'column "{first}" lists {counts[bad]} values, and "{second}" lists {own[bad]}'
                faults.append(Fault(int(chunk.lines[bad]), "wrong_list_length", detail))
                ragged[bad] = True
        kept = np.flatnonzero(~ragged)
        row, number = np.repeat(kept, counts[kept]), positions_within(counts[kept])
        flat = {}
        for position in parallel:
            inner, own = elements(lists[position])
            flat[position] = inner.take(pa.array((np.cumsum(own) - own)[row] + number, mask=own[row] == 0))
        return replace(chunk.take(kept) if ragged.any() else chunk, faults=faults), flat, counts[kept]

    def as_lists(self, values: pa.Array) -> pa.Array | None:
        """None for a column in which no cell is a list."""
        if is_list(values.type) or not is_text(values.type):
            return values if is_list(values.type) else None
        text = as_text(values)
        if pc.starts_with(text, "[").true_count:
            spellings, codes = factorize(text)
            cells = [_literal(one) if one != "[]" else [] for one in spellings.to_pylist()]
            if any(cell is not None for cell in cells):
                cells = [
                    [one] if cell is None else cell for one, cell in zip(spellings.to_pylist(), cells, strict=True)
                ]
                return column_of([*cells, None], self.file, 1).take(codes)
        if self.separator and (_holds(text, self.separator) or self.plan.table.events):
            return pc.split_pattern(text, self.separator)
        return None


def _with_choices(
    chunk: Chunk, plan: Plan, items: dict[str, pa.Array], counts: Integers, header: str, chosen: pa.Array
) -> Chunk:
    """A row with a list and a chosen product is the list's impressions and then a click, or a purchase of the one."""
    has_choice, browses = mask(chosen.is_valid()), is_event(chunk, plan, ["impression", "click"])
    shows = (counts > 0) & (browses | ~has_choice)
    row = np.repeat(np.arange(len(counts)), 1 + (shows & has_choice))
    is_choice: Mask = has_choice[row] & (np.diff(row, append=-1) != 0)
    chunk = chunk.take(row)
    assert chunk.hashes is not None
    columns = [
        (name, null_where(values, pa.array(is_choice)) if name in items else values) for name, values in chunk.columns
    ]
    columns = [
        (name, pc.if_else(is_choice, chosen.take(row), as_text(values)) if name == header else values)
        for name, values in columns
    ]
    marks = {"click": is_choice & browses[row], "impression": ~is_choice & has_choice[row]}
    hashes = np.where(is_choice, mix64(chunk.hashes), chunk.hashes)
    chunk = replace(chunk, columns=columns, hashes=hashes, marks={**chunk.marks, **marks})
    kept = np.repeat(shows, counts)
    return explode_items(
        chunk, plan, [(name, one.filter(kept)) for name, one in items.items()], counts[row] * ~is_choice
    )


def _unlisted(lone: pa.Array, cells: pa.Array, counts: Integers) -> pa.Array:
    """A row that lists no product keeps its cell, unless that is a list."""
    if not is_text(cells.type):
        return lone
    text = as_text(cells)
    return pc.if_else((counts == 0) & ~mask(pc.match_substring_regex(text, r"^\[|\|")), text, as_text(lone))


def _holds(text: pa.Array, separator: str) -> int:
    """How many values hold it."""
    return int(pc.match_substring(text, separator).true_count)


def _lists(values: pa.Array, counts: Integers) -> pa.Array:
    return pa.ListArray.from_arrays(np.append(0, np.cumsum(counts)).astype(np.int32), values)


def _decoded(text: pa.Array, file: str) -> pa.Array:
    """A cell that is not JSON of the commoner kind, object or array, is missing."""
    cells = [json_or_none(one) for one in text.to_pylist()]
    kind = max((dict, list), key=lambda kind: sum(isinstance(cell, kind) for cell in cells))
    return column_of([cell if isinstance(cell, kind) else None for cell in cells], file, 1)


def _literal(text: str) -> list[Any] | None:
    """A list as JSON or as pandas writes it."""
    if not (text.startswith("[") and text.endswith("]")):
        return None
    if isinstance(found := json_or_none(text), list):
        return found
    try:
        found = ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return None
    return [None if one is None else str(one) for one in found] if isinstance(found, list) else None
