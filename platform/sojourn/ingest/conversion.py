"""Convert the raw columns of a chunk into typed columns under Sojourn's names."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.currencies import UNSTATED, USD, currencies, is_money
from sojourn.ingest.decisions import Decisions
from sojourn.ingest.formats.chunks import (
    Chunk,
    excerpt,
)
from sojourn.ingest.placeholders import ROLES, placeholder_ids
from sojourn.ingest.plan import Plan
from sojourn.ingest.read_stats import ReadStats, TypeCounts, number_column
from sojourn.ingest.values.ambiguity import EvidenceRecorder, Example, FormatEvidence
from sojourn.ingest.values.arrays import Mask, factorize, mask, null_where, try_cast
from sojourn.ingest.values.numbers import finite, is_numeric, read_flags, read_numbers, stored_numbers
from sojourn.ingest.values.text import (
    as_paths,
    as_text,
    fold,
    loose,
    without_gaps,
    without_missing_ids,
    without_rounded,
)
from sojourn.ingest.values.times import read_times, stored_times
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import EVENTS, LOGIN, ORDER
from sojourn.schemas.tables import ARROW_TYPES, Kind

_SCREENS = ("screen", "screenview", "screenviewed")
_MAX_EVENT_NAMES = 1000


class TypedColumn(NamedTuple):
    """One column before and after conversion."""

    given: pa.Array  # missing only where the file has no value
    values: pa.Array  # missing also where that value cannot be read

    @property
    def unread(self) -> Mask:
        """Whether each row has a value that could not be converted."""
        return mask(pc.and_(self.given.is_valid(), self.values.is_null()))


@dataclass(frozen=True)
class Converter:
    """Converts the columns of one file, and records what it finds in `stats`."""

    plan: Plan
    file: str
    decisions: Decisions
    stats: ReadStats
    with_examples: bool

    def find(self, name: str, chunk: Chunk) -> list[int]:
        """The positions of the chunk's columns that supply our column `name`. Repeated headers are an error."""
        for header in self.plan.headers(name):
            same = [position for position in chunk.matches(header) if fold(chunk.columns[position][0]) == fold(header)]
            if len(same) > 1:
                raise InputError(f'{self.file} has {len(same)} columns called "{header}". Rename all but one.')
        if found := chunk.find(self.plan.headers(name)):
            self.stats.found.setdefault(name, chunk.columns[found[0]][0])
        return found

    def typed(self, name: str, positions: list[int], chunk: Chunk) -> TypedColumn:
        """Our column `name`, converted to its kind from the chunk's columns at `positions`."""
        kind = self.plan.columns[name].kind
        if not positions:
            return _all_missing(len(chunk.lines), ARROW_TYPES.get(kind, pa.string()))
        raw = self._coalesced(name, kind, [chunk.columns[position][1] for position in positions])
        if name == "url" and any(loose(event) in _SCREENS for event in self.stats.events):
            raw = self._with_screens_as_paths(as_text(raw), chunk)
        typed = self._convert(name, kind, raw, chunk)
        has_value = typed.values.null_count < len(raw)
        if self.with_examples and has_value and name not in self.stats.first_values:
            row = int(mask(typed.values.is_valid()).argmax()) if typed.values.null_count else 0
            self.stats.first_values[name] = _example(raw, row, chunk)
        return typed

    def order(self, chunk: Chunk) -> TypedColumn:
        """The numbers that order events of one time, from a column of numbers or of times.

        A column that only happens to be called `order` may hold anything, so its other values are a fault only if the
        job names it.
        """
        headers = self.plan.auxiliary_headers("order")
        found = chunk.find(headers)
        if not found:
            return _all_missing(len(chunk.lines), pa.float64())
        self.stats.found.setdefault(ORDER, chunk.columns[found[0]][0])
        text = without_gaps(chunk.text(headers))
        numbers = try_cast(text, pa.float64())
        if numbers is None:
            numbers = read_numbers(EvidenceRecorder(FormatEvidence("decimal", "order"), text, chunk.lines))
            times = read_times(EvidenceRecorder(FormatEvidence("date_order", "order"), text, chunk.lines), "UTC", None)
            numbers = pc.coalesce(numbers, times.view(pa.int64()).cast(pa.float64(), safe=False))
        numbers = finite(numbers)
        return TypedColumn(text if "order" in self.plan.source.columns else numbers, numbers)

    def numbers_of_auto(self, name: str, positions: list[int], text: pa.Array, chunk: Chunk) -> pa.Array:
        """An `auto` column read as numbers. Its numbers, words and codes are counted, to decide its kind later."""
        if not positions:
            return pa.nulls(len(text), pa.float64())
        raw = chunk.columns[positions[0]][1] if len(positions) == 1 else text
        typed = self._convert(name, "number", raw, chunk)
        counts = self.stats.tallies.setdefault(name, TypeCounts())
        counts.numbers += len(typed.values) - typed.values.null_count
        if not is_numeric(raw.type):
            counts.codes += pc.match_substring_regex(text, r"^0\d+$").true_count
        if words := typed.values.null_count - typed.given.null_count:
            counts.words += words
            counts.first_word = counts.first_word or _example(text, int(typed.unread.argmax()), chunk)
        return typed.values

    def currencies(
        self, chunk: Chunk, positions: dict[str, list[int]], columns: dict[str, pa.Array]
    ) -> dict[str, pa.Array]:
        """For each column of money, the currency of every amount.

        If the table's prices are to be in US dollars, this also replaces them in `columns`.
        """
        found = {}
        for name, column in self.plan.columns.items():
            if column.kind not in ("number", "auto") or not positions[name]:
                continue
            header, raw = chunk.columns[positions[name][0]]
            if not is_money(name, header):
                continue
            stored = number_column(name) if column.kind == "auto" else name
            names = currencies(self.plan, chunk, raw)
            in_usd = self.plan.auxiliary_headers("price_in_usd") if name == "price" else ()
            self.stats.convertible |= bool(chunk.find(in_usd))
            if name == "price" and self.decisions.conventions.in_usd:
                evidence = FormatEvidence("decimal", header, self.plan.source.decimal)
                dollars = read_numbers(EvidenceRecorder(evidence, without_gaps(chunk.text(in_usd)), chunk.lines))
                columns[stored] = pc.coalesce(dollars, columns[stored])
                local = UNSTATED if names is None else names.fill_null(UNSTATED)
                names = pc.if_else(dollars.is_valid(), USD, local)
            if names is not None:
                found[name] = null_where(names, columns[stored].is_null())
        return found

    def _coalesced(self, name: str, kind: Kind, found: list[pa.Array]) -> pa.Array:
        """Each row's first value among the columns found. A marker such as `NA` or a placeholder id is no value."""
        if name in ROLES:
            placeholders = placeholder_ids(self.plan, name, self.decisions.conventions)
            real_ids = [null_where(ids, pc.is_in(ids, placeholders)) for ids in map(as_text, found)]
            return pc.coalesce(*map(without_missing_ids, real_ids))
        if len(found) == 1:
            return found[0]
        if len({one.type for one in found}) == 1 and not pa.types.is_string(found[0].type):
            return pc.coalesce(*found) if pa.types.is_primitive(found[0].type) else pc.coalesce(*map(as_text, found))
        texts = [as_text(one) for one in found]
        preferred = texts if kind in ("text", "event") else map(without_gaps, texts)
        return pc.coalesce(*preferred, *texts)

    def _with_screens_as_paths(self, urls: pa.Array, chunk: Chunk) -> pa.Array:
        events, codes = factorize(chunk.text(self.plan.headers("event")))
        is_screen = np.array([*(loose(event) in _SCREENS for event in events.to_pylist()), False])[codes]
        return pc.if_else(is_screen, as_paths(urls), urls)

    def _convert(self, name: str, kind: Kind, raw: pa.Array, chunk: Chunk) -> TypedColumn:
        zone = self.plan.vocabulary.timezone or self.plan.timezone
        if kind == "number" and is_numeric(raw.type):
            numbers = stored_numbers(raw)
            return TypedColumn(numbers, finite(numbers))
        if kind == "time" and (pa.types.is_timestamp(raw.type) or pa.types.is_date(raw.type)):
            return TypedColumn(raw, stored_times(raw, zone))
        text = as_text(raw)
        if kind == "event":
            return TypedColumn(text, self._events(text, chunk))
        if kind in ("text", "auto"):
            is_id = name in ("customer", "product", LOGIN) or name in self.plan.table.keys
            return TypedColumn(text, without_rounded(text) if is_id else text)
        text = without_gaps(text)
        if kind == "flag":
            return TypedColumn(text, read_flags(text))
        if kind == "time":
            recorder = self._recorder(name, "date_order", text, chunk)
            return TypedColumn(text, read_times(recorder, zone, self.plan.source.time_unit))
        return TypedColumn(text, read_numbers(self._recorder(name, "decimal", text, chunk)))

    def _recorder(self, name: str, setting: str, text: pa.Array, chunk: Chunk) -> EvidenceRecorder:
        """A recorder that adds to this file's evidence on a column's decimal mark or date order."""
        blank = FormatEvidence(
            setting,
            header=self.stats.found[name],
            stated=getattr(self.plan.source, setting),
            settled=self.decisions.answers.get(name),
            customary=chunk.decimal,
        )
        return EvidenceRecorder(self.stats.questions.setdefault(name, blank), text, chunk.lines)

    def _events(self, text: pa.Array, chunk: Chunk) -> pa.Array:
        """Our name for each row's event. The site's own names are counted in `stats.events`."""
        spellings, codes = factorize(text)
        names = spellings.to_pylist()
        ours = [self.plan.event_names.get(fold(name), "other") for name in names]
        by_name = pa.array([*ours, None], pa.string()).take(codes)
        events = by_name
        for event in chunk.marks.keys() & set(EVENTS):
            events = pc.if_else(chunk.marks[event], event, events)

        # A row that was made another event, such as an impression listed in a click's row, does not count for its name.
        counts = np.bincount(codes[mask(pc.equal(events, by_name))], minlength=len(names))
        for name, count in zip(names, counts.tolist(), strict=True):
            if name in self.stats.events or len(self.stats.events) < _MAX_EVENT_NAMES:
                self.stats.events[name] += count
        return events


def _all_missing(rows: int, arrow_type: pa.DataType) -> TypedColumn:
    nulls = pa.nulls(rows, arrow_type)
    return TypedColumn(nulls, nulls)


def _example(values: pa.Array, row: int, chunk: Chunk) -> Example:
    return Example(int(chunk.lines[row]), excerpt(str(values[row])))
