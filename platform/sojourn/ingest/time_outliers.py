"""Rows whose time lies far from all others, as from a device whose clock is wrong. One would move the log's end."""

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
    """The first and last day of a log proper."""

    first: int
    last: int
    doubtful: int | None = None  # the day after which a few late rows are kept, for want of evidence

    @staticmethod
    def of(rows_by_day: Mapping[int, int]) -> "Period":
        days = np.array(sorted(rows_by_day))
        rows = np.array([rows_by_day[day] for day in days.tolist()])
        by_size = np.sort(rows)
        typical = by_size[np.searchsorted(by_size.cumsum(), rows.sum() / 2)]  # the day of the median row
        share = rows.cumsum() / rows.sum()
        central = days[np.searchsorted(share, _SOME) : np.searchsorted(share, 1 - _SOME - 1e-9) + 1]

        # Each of these is for a cut after a day: the gap to the next day with rows, and what would lie beyond.
        gap, later = np.diff(days), 1 - share[:-1]
        is_thin = np.maximum.accumulate(rows[::-1])[::-1][1:] <= max(_HANDFUL, _THIN * typical)
        is_apart = gap > 3 * np.diff(central).max(initial=1)
        is_remote = is_apart & (gap > max(_YEAR, central[-1] - central[0]))
        is_late = (is_apart & is_thin & (later <= _FEW + 1e-9)) | (is_remote & (later <= _SOME + 1e-9))
        last = days[:-1][is_late].min(initial=days[-1])
        # In a large log, wrong clocks leave no gap. Its last day may have only just begun.
        full = days[(rows > _NEARLY_EMPTY * typical) & (days <= last)]
        if len(full) and rows[(days > full[-1] + 1) & (days <= last)].sum() <= _FEW * rows.sum():
            last = min(last, full[-1] + 1)
        first = days[1:][is_remote & (share[:-1] <= _FEW)].max(initial=days[0])
        doubtful = days[:-1][is_apart & (gap > 7) & is_thin & (later <= _SOME + 1e-9) & (days[1:] <= last)]
        return Period(int(first), int(last), int(doubtful[0]) if len(doubtful) else None)

    def outlier_days(self, rows_by_day: Mapping[int, int]) -> tuple[int, ...]:
        return tuple(sorted(day for day in rows_by_day if not self.first <= day <= self.last))


def days_of(times: pa.Array) -> Integers:
    """A missing time gives day 0."""
    return np.asarray(times.view(pa.int64()).fill_null(0).to_numpy() // DAY)


def count_days(times: pa.Array) -> Counter[int]:
    days = days_of(times.drop_null())
    first = int(days.min()) if len(days) else 0
    counts = np.bincount(days - first)
    return Counter({first + int(day): int(counts[day]) for day in np.flatnonzero(counts)})


def date_of(day: int) -> date:
    return date(1970, 1, 1) + timedelta(day)


def end_of(day: date, zone: str) -> int:
    """The first microsecond after a day."""
    return int(datetime.combine(min(day, date(9000, 1, 1)) + timedelta(1), time(), ZoneInfo(zone)).timestamp()) * 10**6
