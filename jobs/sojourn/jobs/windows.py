"""Rows by their time: a rolling window back from the newest one, or a log as it stood earlier."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from functools import partial

import numpy as np

from sojourn.ingest.decisions import rows_by_day
from sojourn.ingest.tables import LandedTable
from sojourn.ingest.time_outliers import DAY, Period, date_of
from sojourn.modelling.shards import Partition, Shards
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import JOURNEY, SESSION
from sojourn.schemas.times import micros

OUTSIDE = "outside_window"
_NEVER = 2**62


@dataclass(frozen=True)
class Window:
    """The rows from `start` on."""

    clocks: dict[str, str]  # table -> its column of times
    start: int = 0  # microseconds
    warnings: tuple[str, ...] = ()

    @staticmethod
    def of(length: timedelta, tables: Mapping[str, LandedTable], shards: Shards[Partition]) -> "Window":
        """The window of this length that ends at the newest row."""
        clocks = {
            name: column
            for name, table in tables.items()
            for column in [column for column, kind in table.kinds.items() if kind == "time"][:1]
            if table.plan.table.events or table.plan.table.split_by
        }
        if not clocks:
            raise InputError(
                "nightly.window needs a column of times, and this job reads none. Name the wanted files in `path`."
            )
        limits, warnings = dict.fromkeys(clocks, _NEVER), []
        for name, column in clocks.items():  # a log has lost its stray times already
            if not tables[name].plan.table.events and (days := rows_by_day(tables[name].file_stats, column)):
                last = Period.of(days).last
                limits[name] = (last + 1) * DAY
                if late := sum(rows for day, rows in days.items() if day > last):
                    warnings.append(
                        f'In {late:,} of the rows of {name}, "{column}" is far later than in all others. '
                        f"The window is counted back from {date_of(last)}."
                    )
        return Window(clocks, max(shards.map(partial(Window(clocks).newest, limits))) - micros(length), tuple(warnings))

    def newest(self, limits: Mapping[str, int], rows: Partition) -> int:
        """The latest time in a shard that is below its table's limit."""
        times = {name: micros(rows[name][column]) for name, column in self.clocks.items()}
        return max(int(own[own < limits[name]].max(initial=-_NEVER)) for name, own in times.items())

    def inside(self, rows: Partition) -> Partition:
        """A shard's rows in the window, or with no time. A session or journey is kept whole if it began there."""
        kept = dict(rows)
        for name, column in self.clocks.items():
            table = rows[name]
            began = (
                table[JOURNEY].fillna(table[SESSION]).to_numpy(np.int64) if SESSION in table else micros(table[column])
            )
            kept[name] = table[(began >= self.start) | table[column].isna()].reset_index(drop=True)
        return kept

    def dropped(self, rows: Partition) -> int:
        """The number of a shard's rows that lie before the window."""
        return sum(len(rows[name]) - len(kept) for name, kept in self.inside(rows).items())


def until(end: int, rows: Partition) -> Partition:
    """A shard whose log ends at this time, in microseconds."""
    return {
        name: table[micros(table["time"]) <= end].reset_index(drop=True) if SESSION in table else table
        for name, table in rows.items()
    }
