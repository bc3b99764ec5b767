"""Find days that lie far from the rest of a log, as when a device's clock is wrong. One would move the log's end."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from sojourn.ingest.values.arrays import Integers

STRAY_TIME, AFTER_UNTIL = "stray_time", "after_until"
DAY = 86_400 * 10**6  # microseconds; days are counted from 1970 in UTC

_FEW, _SOME = 0.01, 0.1  # shares of all rows
_THIN, _NEARLY_EMPTY = 0.05, 0.001  # shares of a typical day's rows
_HANDFUL = 3  # rows
_YEAR = 365


@dataclass(frozen=True)
class Period:
    """The first and last day of a log without its outliers, counted from 1970 in UTC."""

    first: int
    last: int
    doubtful: int | None = None  # the day after which a few late rows are kept, for want of evidence

    @staticmethod
    def of(rows_by_day: Mapping[int, int]) -> "Period":
        """Find the period from the rows on each day. docs/input.md gives the rules, under "The end of a log"."""
        days = np.array(sorted(rows_by_day))
        rows = np.array([rows_by_day[day] for day in days.tolist()])
        by_size = np.sort(rows)
        typical = by_size[np.searchsorted(by_size.cumsum(), rows.sum() / 2)]  # the day of the median row
        share = rows.cumsum() / rows.sum()
        central = days[np.searchsorted(share, _SOME) : np.searchsorted(share, 1 - _SOME - 1e-9) + 1]

        # Each of these has an entry for each possible cut, between one day with rows and the next.
        day_before, day_after = days[:-1], days[1:]
        gap = day_after - day_before
        share_before = share[:-1]
        few_after = 1 - share_before <= _FEW + 1e-9
        some_after = 1 - share_before <= _SOME + 1e-9
        busiest_after = np.maximum.accumulate(rows[::-1])[::-1][1:]
        is_thin = busiest_after <= max(_HANDFUL, _THIN * typical)
        is_apart = gap > 3 * np.diff(central).max(initial=1)
        is_remote = is_apart & (gap > max(_YEAR, central[-1] - central[0]))

        first = day_after[is_remote & (share_before <= _FEW)].max(initial=days[0])
        is_end = (is_apart & is_thin & few_after) | (is_remote & some_after)
        last = day_before[is_end].min(initial=days[-1])
        # In a large log, wrong clocks leave no gap. Its last day may have only just begun.
        full = days[(rows > _NEARLY_EMPTY * typical) & (days <= last)]
        if len(full):
            trailing = rows[(days > full[-1] + 1) & (days <= last)]
            if trailing.sum() <= _FEW * rows.sum():
                last = min(last, full[-1] + 1)
        doubtful = day_before[is_apart & (gap > 7) & is_thin & some_after & (day_after <= last)]
        return Period(int(first), int(last), int(doubtful[0]) if len(doubtful) else None)

    def outlier_days(self, rows_by_day: Mapping[int, int]) -> tuple[int, ...]:
        """Those of the days that lie outside the period, in order."""
        return tuple(sorted(day for day in rows_by_day if not self.first <= day <= self.last))


def days_of(times: pa.Array) -> Integers:
    """The day of each time, counted from 1970 in UTC. A missing time gives day 0."""
    return np.asarray(times.view(pa.int64()).fill_null(0).to_numpy() // DAY)


def count_days(times: pa.Array) -> Counter[int]:
    """How many of the times fall on each day."""
    days = days_of(times.drop_null())
    first = int(days.min()) if len(days) else 0
    counts = np.bincount(days - first)
    return Counter({first + int(day): int(counts[day]) for day in np.flatnonzero(counts)})


def date_of(day: int) -> date:
    """The date of a day that is counted from 1970."""
    return date(1970, 1, 1) + timedelta(day)


def end_of(day: date, zone: str) -> int:
    """The first microsecond after a day in a time zone, counted from 1970."""
    next_day = min(day, date(9000, 1, 1)) + timedelta(1)
    return int(datetime.combine(next_day, time(), ZoneInfo(zone)).timestamp()) * 10**6
