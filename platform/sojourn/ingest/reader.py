"""Turn the raw chunks of one file into typed rows under our column names."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.bots import is_crawler
from sojourn.ingest.formats.chunks import Chunk, Fault, excerpt
from sojourn.ingest.plan import USER_AGENT, Plan
from sojourn.ingest.receipts import BOT, Receipt, Tally, as_number
from sojourn.ingest.values.arrays import Mask, distinct, mask
from sojourn.ingest.values.hashes import row_hashes
from sojourn.ingest.values.numbers import finite, is_numeric, read_flags, read_numbers, stored_numbers
from sojourn.ingest.values.questions import Example, Question, Witness
from sojourn.ingest.values.text import as_text, fold, without_gaps, without_placeholders, without_rounded
from sojourn.ingest.values.times import read_times, stored_times
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import LOGIN, ROW_HASH
from sojourn.schemas.tables import ARROW_TYPES, LINE, Kind

_MOST_EVENT_NAMES = 1000
_EXPECTED: dict[Kind, str] = {
    "number": "a number",
    "time": "a date or time",
    "flag": "true or false",
    "text": "an id: it was rounded on its way here, so export it as text",
}


class Typed(NamedTuple):
    given: pa.Array  # missing only where the file has no value
    values: pa.Array  # missing also where that value cannot be read


class Reader:
    """Reads one file, chunk by chunk, and keeps its receipt."""

    def __init__(self, plan: Plan, file: str, answers: Mapping[str, str] | None = None, examples: bool = False) -> None:
        self.plan, self.file, self.answers = plan, file, answers or {}
        self.examples = examples  # note each column's first value, to be shown
        self.receipt = Receipt()

    def read(self, chunk: Chunk) -> tuple[pa.Table, list[Fault]]:
        """The usable rows, always with every column of the plan, and why the others are not."""
        plan, receipt, count = self.plan, self.receipt, len(chunk.lines)
        receipt.form, receipt.notes = chunk.form, chunk.notes | receipt.notes
        receipt.headers = list(dict.fromkeys([*receipt.headers, *(header for header, _ in chunk.columns)]))
        by_folded: dict[str, list[int]] = {}
        for position, (header, _) in enumerate(chunk.columns):
            by_folded.setdefault(fold(header), []).append(position)
        positions = {name: self._find(name, chunk, by_folded) for name in plan.columns}
        if chunk.all_columns:
            self.require_columns()

        typed = {name: self._typed(name, found, chunk) for name, found in positions.items()}
        if LOGIN in typed:
            typed["customer"] = Typed(*map(pc.coalesce, typed["customer"], typed[LOGIN]))
        columns = {name: column.values for name, column in typed.items()}
        hashes = chunk.hashes
        for name in [name for name, column in plan.columns.items() if column.kind == "auto"]:
            columns[as_number(name)] = self._numbers_of_auto(name, positions[name], columns[name], chunk)
        if hashes is None:
            used = {position for found in positions.values() for position in found}
            others = [pair for position, pair in enumerate(chunk.columns) if position not in used]
            hashes = row_hashes(count, self._identity(typed, columns), others)

        usable = np.ones(count, bool)
        if plan.bots and (agents := self._find(USER_AGENT, chunk, by_folded)):
            usable = ~is_crawler(as_text(chunk.columns[agents[0]][1]))
            receipt.set_aside[BOT] += count - int(usable.sum())
        faults = sorted([*chunk.faults, *self._unusable(typed, chunk, usable)])
        receipt.rows_read += count + len(chunk.faults)
        for fault in faults:
            receipt.set_aside[fault.reason] += 1
            receipt.first_faults.setdefault(fault.reason, fault)
        rows = pa.table(columns | {ROW_HASH: hashes.view(np.int64), LINE: chunk.lines})
        return rows if usable.all() else rows.filter(usable), faults

    def require_columns(self) -> None:
        """Refuse a file that lacks a column without which no row can be used."""
        for name in self.plan.columns:
            if self.plan.is_filled(name) and name not in self.receipt.found and self.receipt.headers:
                raise self.plan.lacks(name, self.file, self.receipt.headers)

    def _find(self, name: str, chunk: Chunk, by_folded: dict[str, list[int]]) -> list[int]:
        found = []
        for header in self.plan.headers(name):
            near = by_folded.get(fold(header), [])
            exact = [position for position in near if chunk.columns[position][0] == header]
            if len(exact or near) > 1:
                raise InputError(f'{self.file} has {len(exact or near)} columns called "{header}". Rename all but one.')
            found += exact or near
        if found:
            self.receipt.found.setdefault(name, chunk.columns[found[0]][0])
        return found

    def _typed(self, name: str, positions: list[int], chunk: Chunk) -> Typed:
        kind = self.plan.columns[name].kind
        if not positions:
            return Typed(*[pa.nulls(len(chunk.lines), ARROW_TYPES.get(kind, pa.string()))] * 2)
        raw = chunk.columns[positions[0]][1]
        if len(positions) > 1:
            raw = pc.coalesce(*(as_text(chunk.columns[position][1]) for position in positions))
        typed = self._convert(name, kind, raw, chunk)
        if self.examples and name not in self.receipt.first_values and typed.values.null_count < len(raw):
            row = int(mask(typed.values.is_valid()).argmax()) if typed.values.null_count else 0
            self.receipt.first_values[name] = Example(int(chunk.lines[row]), _spelling(raw, row))
        return typed

    def _convert(self, name: str, kind: Kind, raw: pa.Array, chunk: Chunk) -> Typed:
        zone = self.plan.vocabulary.timezone or self.plan.timezone
        if kind == "number" and is_numeric(raw.type):
            numbers = stored_numbers(raw)
            return Typed(numbers, finite(numbers))
        if kind == "time" and (pa.types.is_timestamp(raw.type) or pa.types.is_date(raw.type)):
            return Typed(raw, stored_times(raw, zone))
        text = as_text(raw)
        if name in ("customer", LOGIN):
            text = without_placeholders(text)
        if kind == "event":
            return Typed(text, self._events(text))
        if kind in ("text", "auto"):
            is_id = name in ("customer", "product", LOGIN) or name in self.plan.table.keys
            return Typed(text, without_rounded(text) if is_id else text)
        text = without_gaps(text)
        if kind == "flag":
            return Typed(text, read_flags(text))
        if kind == "time":
            witness = self._witness(name, "date_order", text, chunk)
            return Typed(text, read_times(witness, zone, self.plan.source.time_unit))
        return Typed(text, read_numbers(self._witness(name, "decimal", text, chunk)))

    def _witness(self, name: str, setting: str, text: pa.Array, chunk: Chunk) -> Witness:
        stated, header = getattr(self.plan.source, setting), self.receipt.found[name]
        question = Question(setting, header, stated, self.answers.get(name), chunk.decimal)
        return Witness(self.receipt.questions.setdefault(name, question), text, chunk.lines)

    def _events(self, text: pa.Array) -> pa.Array:
        spellings, codes = distinct(text)
        names, seen = spellings.to_pylist(), self.receipt.events
        for name, count in zip(names, np.bincount(codes).tolist(), strict=False):
            if name in seen or len(seen) < _MOST_EVENT_NAMES:
                seen[name] += count
        ours = [self.plan.event_names.get(fold(name), "other") for name in names]
        return pa.array([*ours, None], pa.string()).take(codes)

    def _numbers_of_auto(self, name: str, positions: list[int], text: pa.Array, chunk: Chunk) -> pa.Array:
        if not positions:
            return pa.nulls(len(text), pa.float64())
        raw = chunk.columns[positions[0]][1] if len(positions) == 1 else text
        given, numbers = self._convert(name, "number", raw, chunk)
        tally = self.receipt.tallies.setdefault(name, Tally())
        tally.numbers += len(numbers) - numbers.null_count
        if not is_numeric(raw.type):
            tally.codes += pc.match_substring_regex(text, r"^0\d+$").true_count
        if words := numbers.null_count - given.null_count:
            row = int(_unread(Typed(given, numbers)).argmax())
            tally.words += words
            tally.first_word = tally.first_word or Example(int(chunk.lines[row]), _spelling(text, row))
        return numbers

    def _identity(self, typed: dict[str, Typed], columns: dict[str, pa.Array]) -> list[tuple[str, pa.Array]]:
        """What makes two rows the same: their values as understood, and the site's own name for the event."""
        parts = []
        for name, (given, values) in typed.items():
            if self.plan.columns[name].kind == "event":
                values = pc.utf8_lower(given)
            elif (numbers := columns.get(as_number(name))) is not None:
                parts.append((as_number(name), numbers))
                is_code = pc.and_(pc.starts_with(values, "0"), pc.ascii_is_decimal(values))
                values = pc.if_else(pc.or_(numbers.is_null(), is_code), values, None)
            parts.append((name, values))
        return parts

    def _unusable(self, typed: dict[str, Typed], chunk: Chunk, usable: Mask) -> list[Fault]:
        """A fault for each row that lacks or garbles a value; those rows leave `usable`."""
        faults = []
        for name, column in self.plan.columns.items():
            given, values = typed[name]
            header, label = self.receipt.found.get(name, name), name.removeprefix("_")
            if values.null_count > given.null_count:
                rows = np.flatnonzero(_unread(typed[name]) & usable)
                for line, value in zip(chunk.lines[rows].tolist(), as_text(given.take(rows)).to_pylist(), strict=True):
                    problem = f'"{excerpt(value)}" in column "{header}" is not {_EXPECTED.get(column.kind, "an id")}'
                    faults.append(Fault(line, f"bad_{label}", problem + self._hint(column.kind, value)))
                usable[rows] = False
            if given.null_count and (self.plan.is_filled(name) or column.filled_for):
                lacking = mask(given.is_null()) & usable
                if not self.plan.is_filled(name):
                    lacking &= mask(pc.is_in(typed["event"].values, pa.array(column.filled_for)))
                problem = f'column "{header}" has no value'
                faults += [Fault(line, f"no_{label}", problem) for line in chunk.lines[lacking].tolist()]
                usable &= ~lacking
        return faults

    def _hint(self, kind: Kind, value: str) -> str:
        if kind == "time" and value.replace(".", "", 1).isdecimal():
            return f" (for a number, set input.{self.plan.name}.time_unit)"
        return ""


def _unread(column: Typed) -> Mask:
    return mask(pc.and_(column.given.is_valid(), column.values.is_null()))


def _spelling(values: pa.Array, row: int) -> str:
    return excerpt(str(values[row]))
