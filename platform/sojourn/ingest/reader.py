"""Turn the raw chunks of one file into the rows that can be used, and account for the others."""

import copy
from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.conversion import Converter, TypedColumn
from sojourn.ingest.currencies import count_currencies
from sojourn.ingest.decisions import Decisions
from sojourn.ingest.exclusions import expected_exclusions, time_outlier_faults, value_faults
from sojourn.ingest.formats.chunks import (
    ID_OPTIONAL,
    Chunk,
    Fault,
)
from sojourn.ingest.identity import identities
from sojourn.ingest.plan import Plan
from sojourn.ingest.read_stats import ReadStats, number_column
from sojourn.ingest.values.arrays import Mask, mask
from sojourn.ingest.values.hashes import Hashes, row_hashes
from sojourn.schemas.events import IDENTITY, LOGIN, ORDER, ROW_HASH
from sojourn.schemas.tables import LINE, RESERVED


class Reader:
    """Reads one file, chunk by chunk, and keeps its statistics in `stats`."""

    def __init__(self, plan: Plan, file: str, decisions: Decisions, with_examples: bool = False) -> None:
        self.plan = plan
        self.file = file
        self.decisions = decisions
        self.stats = ReadStats()
        self.converter = Converter(plan, file, decisions, self.stats, with_examples)

    def read(self, chunk: Chunk) -> tuple[pa.Table, list[Fault]]:
        """The usable rows, always with every column of the plan, and the faults of the others."""
        plan = self.plan
        count = len(chunk.lines)
        positions = self._find_columns(chunk)
        typed, columns = _convert(self.converter, chunk, positions)
        hashes = _value_hashes(plan, chunk, positions, typed, columns) if chunk.hashes is None else chunk.hashes.copy()
        if chunk.unlisted is not None:
            hashes[chunk.unlisted.positions] = self._unexploded_hashes(chunk.unlisted.chunk)
        currencies = self.converter.currencies(chunk, positions, columns)
        if plan.table.events:
            typed[ORDER] = self.converter.order(chunk)
            is_purchase = mask(pc.equal(columns["event"], "purchase")) if "event" in columns else np.zeros(count, bool)
            columns[ORDER] = typed[ORDER].values
            columns[IDENTITY] = identities(plan, chunk, columns, is_purchase)
        elif plan.table.distinct and "event_id" in plan.source.columns:
            ids = identities(plan, chunk, columns, np.zeros(count, bool))
            hashes = np.where(mask(ids.is_valid()), ids.fill_null(0).to_numpy().view(np.uint64), hashes)

        usable, faults = self._set_aside(chunk, typed, columns)
        for name, codes in currencies.items():
            self.stats.currencies.setdefault(name, Counter()).update(count_currencies(codes.filter(usable)))
        table = pa.table(columns | {ROW_HASH: hashes.view(np.int64), LINE: chunk.lines})
        return (table if usable.all() else table.filter(usable)), faults

    def require_columns(self) -> None:
        """Refuse a file that lacks a column without which no row can be used."""
        for name in self.plan.columns:
            if self.plan.is_filled(name) and name not in self.stats.found and self.stats.headers:
                raise self.plan.missing_column_error(name, self.file, self.stats.headers)

    def _find_columns(self, chunk: Chunk) -> dict[str, list[int]]:
        """For each of our columns, the positions of those that supply it. The chunk's layout is noted in `stats`."""
        stats = self.stats
        stats.form = chunk.form
        stats.notes = chunk.notes | stats.notes
        stats.headers = list(dict.fromkeys([*stats.headers, *(header for header, _ in chunk.columns)]))
        positions = {name: self.converter.find(name, chunk) for name in self.plan.columns}
        if ID_OPTIONAL in chunk.marks and "customer" in positions:  # JSON leaves out what no row has
            stats.found.setdefault("customer", self.plan.headers("customer")[0])
        if chunk.all_columns:
            self.require_columns()
        return positions

    def _unexploded_hashes(self, chunk: Chunk) -> Hashes:
        """The hashes that these rows would have in a chunk of their own. They are not counted in `stats` again."""
        converter = replace(self.converter, stats=copy.deepcopy(self.stats))
        positions = {name: converter.find(name, chunk) for name in self.plan.columns}
        typed, columns = _convert(converter, chunk, positions)
        return _value_hashes(self.plan, chunk, positions, typed, columns)

    def _set_aside(
        self, chunk: Chunk, typed: dict[str, TypedColumn], columns: dict[str, pa.Array]
    ) -> tuple[Mask, list[Fault]]:
        """Whether each row is usable, and the faults in order of line. Every row is counted in `stats`."""
        stats = self.stats
        usable = np.ones(len(chunk.lines), bool)
        for reason, rows in expected_exclusions(self.plan, self.decisions, chunk, columns):
            stats.set_aside += Counter({reason: int((rows & usable).sum())})
            usable &= ~rows
        faults = [*chunk.faults, *value_faults(self.plan, stats.found, typed, chunk, usable)]
        if days := self.decisions.stray_days:
            faults += time_outlier_faults(days, stats.found.get("time", "time"), columns["time"], chunk, usable)
        faults.sort()
        stats.rows_read += len(chunk.lines) + len(chunk.faults)
        for fault in faults:
            stats.set_aside[fault.reason] += 1
            stats.first_faults.setdefault(fault.reason, fault)
        return usable, faults


def _convert(
    converter: Converter, chunk: Chunk, positions: dict[str, list[int]]
) -> tuple[dict[str, TypedColumn], dict[str, pa.Array]]:
    """The plan's columns with their raw values, and the columns to land, in which an `auto` column comes twice."""
    typed = {name: converter.typed(name, found, chunk) for name, found in positions.items()}
    if LOGIN in typed:  # a row with no device's id goes by its login
        device, login = typed["customer"], typed[LOGIN]
        typed["customer"] = TypedColumn(
            pc.coalesce(device.given, login.given), pc.coalesce(device.values, login.values)
        )
    columns = {name: column.values for name, column in typed.items()}
    for name, column in converter.plan.columns.items():
        if column.kind == "auto":
            columns[number_column(name)] = converter.numbers_of_auto(name, positions[name], columns[name], chunk)
    return typed, columns


def _value_hashes(
    plan: Plan,
    chunk: Chunk,
    positions: dict[str, list[int]],
    typed: dict[str, TypedColumn],
    columns: dict[str, pa.Array],
) -> Hashes:
    """Each row's hash: of its values as understood, the site's own name for the event, and the unread columns."""
    understood = []
    for name, (given, values) in typed.items():
        if plan.columns[name].kind == "event":
            values = pc.utf8_lower(given)
        elif (numbers := columns.get(number_column(name))) is not None:
            understood.append((number_column(name), numbers))
            is_code = pc.and_(pc.starts_with(values, "0"), pc.ascii_is_decimal(values))
            values = pc.if_else(pc.or_(numbers.is_null(), is_code), values, None)
        understood.append((name, values))
    # The hash breaks ties in time, so a change to the names in it would change results.
    understood = [(name.replace(RESERVED, "_", 1), values) for name, values in understood]
    used = {position for found in positions.values() for position in found}
    unread = [column for position, column in enumerate(chunk.columns) if position not in used]
    return row_hashes(len(chunk.lines), understood, unread)
