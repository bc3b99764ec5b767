"""Turn the raw chunks of one file into the rows that can be used, and account for the others."""

from collections import Counter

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
from sojourn.ingest.values.arrays import mask
from sojourn.ingest.values.hashes import row_hashes
from sojourn.schemas.events import IDENTITY, LOGIN, ORDER, ROW_HASH
from sojourn.schemas.tables import LINE, RESERVED


class Reader:
    """Reads one file, chunk by chunk, and keeps its receipt."""

    def __init__(self, plan: Plan, file: str, decisions: Decisions, with_examples: bool = False) -> None:
        self.plan, self.file, self.decisions, self.stats = plan, file, decisions, ReadStats()
        self.converter = Converter(plan, file, decisions, self.stats, with_examples)

    def read(self, chunk: Chunk) -> tuple[pa.Table, list[Fault]]:
        """The usable rows, always with every column of the plan, and the faults of the others."""
        plan, stats, count = self.plan, self.stats, len(chunk.lines)
        stats.form, stats.notes = chunk.form, chunk.notes | stats.notes
        stats.headers = list(dict.fromkeys([*stats.headers, *(header for header, _ in chunk.columns)]))
        positions = {name: self.converter.find(name, chunk) for name in plan.columns}
        if ID_OPTIONAL in chunk.marks and "customer" in positions:  # JSON leaves out what no row has
            stats.found.setdefault("customer", plan.headers("customer")[0])
        if chunk.all_columns:
            self.require_columns()

        typed = {name: self.converter.typed(name, found, chunk) for name, found in positions.items()}
        if LOGIN in typed:
            typed["customer"] = TypedColumn(*map(pc.coalesce, typed["customer"], typed[LOGIN]))
        columns = {name: column.values for name, column in typed.items()}
        for name in [name for name, column in plan.columns.items() if column.kind == "auto"]:
            columns[number_column(name)] = self.converter.numbers_of_auto(name, positions[name], columns[name], chunk)
        if (hashes := chunk.hashes) is None:
            used = {position for found in positions.values() for position in found}
            others = [pair for position, pair in enumerate(chunk.columns) if position not in used]
            hashes = row_hashes(count, self._understood(typed, columns), others)
        money = self.converter.currencies(chunk, positions, columns)
        if plan.table.events:
            typed[ORDER] = self.converter.order(chunk)
            is_purchase = mask(pc.equal(columns["event"], "purchase")) if "event" in columns else np.zeros(count, bool)
            columns |= {ORDER: typed[ORDER].values, IDENTITY: identities(plan, chunk, columns, is_purchase)}
        elif plan.table.distinct and "event_id" in plan.source.columns:
            own = identities(plan, chunk, columns, np.zeros(count, bool))
            hashes = np.where(mask(own.is_valid()), own.fill_null(0).to_numpy().view(np.uint64), hashes)

        usable = np.ones(count, bool)
        for reason, rows in expected_exclusions(plan, self.decisions, chunk, columns):
            stats.set_aside += Counter({reason: int((rows & usable).sum())})
            usable &= ~rows
        faults = [*chunk.faults, *value_faults(plan, stats.found, typed, chunk, usable)]
        if days := self.decisions.stray_days:
            faults += time_outlier_faults(days, stats.found.get("time", "time"), columns["time"], chunk, usable)
        faults.sort()
        stats.rows_read += count + len(chunk.faults)
        for fault in faults:
            stats.set_aside[fault.reason] += 1
            stats.first_faults.setdefault(fault.reason, fault)
        for name, names in money.items():
            stats.currencies.setdefault(name, Counter()).update(count_currencies(names.filter(usable)))
        table = pa.table(columns | {ROW_HASH: hashes.view(np.int64), LINE: chunk.lines})
        return (table if usable.all() else table.filter(usable)), faults

    def require_columns(self) -> None:
        """Refuse a file that lacks a column without which no row can be used."""
        for name in self.plan.columns:
            if self.plan.is_filled(name) and name not in self.stats.found and self.stats.headers:
                raise self.plan.lacks(name, self.file, self.stats.headers)

    def _understood(self, typed: dict[str, TypedColumn], columns: dict[str, pa.Array]) -> list[tuple[str, pa.Array]]:
        """What makes two rows the same: their values as understood, and the site's own name for the event."""
        parts = []
        for name, (given, values) in typed.items():
            if self.plan.columns[name].kind == "event":
                values = pc.utf8_lower(given)
            elif (numbers := columns.get(number_column(name))) is not None:
                parts.append((number_column(name), numbers))
                is_code = pc.and_(pc.starts_with(values, "0"), pc.ascii_is_decimal(values))
                values = pc.if_else(pc.or_(numbers.is_null(), is_code), values, None)
            parts.append((name, values))
        # The hash breaks ties in time, so a change to the names in it would change results.
        return [(name.replace(RESERVED, "_", 1), values) for name, values in parts]
