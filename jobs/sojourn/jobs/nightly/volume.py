"""Whether the new data have as much of each kind of event as usual. A quiet day, with less of all, is fine."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from sojourn.ingest.time_outliers import DAY
from sojourn.modelling.shards import Partition, Shards
from sojourn.schemas.registry import Check
from sojourn.schemas.tables import NEW
from sojourn.schemas.times import micros

HISTORY_DAYS = 28
QUIET = 0.1  # the quantile of past days that counts as a quiet one
FLUKE = 1e-4  # a shortfall that chance would give more often than this is no fault
ROWS = "rows"
Counts = dict[tuple[int, str], int]  # (day, kind) -> how many. Day 0 begins where the old data end


def check_log(
    shards: Shards[Partition], old_end: int, span: tuple[int, int], floor: float
) -> tuple[Check, pd.DataFrame | None]:
    """The check that a log's new days have enough events of each kind, and the table behind it."""
    days = _by_day(shards.total(partial(_count_events, old_end)))
    covered = pd.Series(np.minimum((span[1] - old_end) / DAY - days.index, 1), days.index)
    old = days[(days.index < 0) & (days.index * DAY >= span[0] - old_end)].tail(HISTORY_DAYS)
    new = days[days.index >= 0]
    if old.empty or new.empty:
        why = (
            "No event is later than those of the run in use."
            if new.empty
            else "The log has no whole day to compare with."
        )
        return Check(name="volume", passed=None, detail=why), None

    faults = []
    shares = old.div(old[ROWS], axis=0).quantile(QUIET)
    for day in new.index:
        when = f"in the day from {pd.Timestamp(old_end + day * DAY, unit='us'):%Y-%m-%d %H:%M} UTC"
        # Traffic is uneven within a day, so a part of one is judged by its mix alone.
        expected = (shares * new.loc[day, ROWS]).drop(ROWS).to_dict()
        expected[ROWS] = old[ROWS].quantile(QUIET) * (covered[day] > 0.9)
        faults += [
            _shortfall(f"{kind} {when}", new.loc[day].to_dict()[kind], usual, floor) for kind, usual in expected.items()
        ]
    table = {
        "kind": days.columns,
        "a day before": old.mean().round(),
        "a day now": (new.sum() / max(covered[new.index].sum(), 1)).round(),
    }
    return _verdict(faults, int(new[ROWS].sum())), pd.DataFrame(table)


def check_tables(
    marked: Shards[Partition], outcomes: Mapping[str, Sequence[str]], floor: float
) -> tuple[Check, pd.DataFrame | None]:
    """The check that the new rows of plain tables have enough of each outcome, and the table behind it."""
    counts = _by_day(marked.total(partial(_count_outcomes, outcomes))).reindex([-1, 0], fill_value=0)
    faults, rates = [], []
    for table, columns in outcomes.items():
        old, new = counts[table].tolist()
        for kind in (f"{table}.{column}" for column in columns if old and new):
            before, now = counts[kind].tolist()
            faults.append(_shortfall(f"new rows with {kind}", now, before / old * new, floor))
            rates.append((kind, before / old, now / new))
    if not rates:
        return Check(name="volume", passed=None, detail="No table has both old and new outcomes to compare."), None
    new_rows = int(counts[list(outcomes)].iloc[1].sum())
    return _verdict(faults, new_rows), pd.DataFrame(rates, columns=["kind", "share of old rows", "share of new rows"])


def _shortfall(what: str, found: int, usual: float, floor: float) -> str:
    if found >= floor * usual or stats.poisson.cdf(found, usual) > FLUKE:
        return ""
    return f"There are {found:,} {what}, where at least {usual:,.0f} are usual."


def _verdict(faults: list[str], rows: int) -> Check:
    found = list(filter(None, faults))
    detail = " ".join(found[:3]) or f"The {rows:,} new rows have the usual kinds of event."
    return Check(name="volume", passed=not found, detail=detail)


def _by_day(counts: Counts) -> pd.DataFrame:
    days = pd.Series(counts).unstack(fill_value=0)
    return days.reindex(range(days.index.min(), days.index.max() + 1), fill_value=0)


def _count_events(old_end: int, rows: Partition) -> Counts:
    events = rows["events"]
    day = (micros(events["time"]) - old_end - 1) // DAY
    kinds = {ROWS: np.ones(len(day), bool)}
    kinds |= {
        f"{flag} rows": events[flag].eq(True).fillna(False).to_numpy(bool)
        for flag in ("clicked", "purchased")
        if flag in events
    }
    if "event" in events:
        kinds |= {f"{name} events": (events["event"] == name).to_numpy() for name in events["event"].unique()}
    return {
        (int(one), kind): int(n)
        for kind, has in kinds.items()
        for one, n in zip(*np.unique(day[has], return_counts=True), strict=True)
    }


def _count_outcomes(outcomes: Mapping[str, Sequence[str]], rows: Partition) -> Counts:
    counts = {}
    for table, columns in outcomes.items():
        for day, part in ((-1, rows[table][~rows[table][NEW]]), (0, rows[table][rows[table][NEW]])):
            counts[day, table] = len(part)
            counts |= {(day, f"{table}.{column}"): int((part[column].astype(float) > 0).sum()) for column in columns}
    return counts
