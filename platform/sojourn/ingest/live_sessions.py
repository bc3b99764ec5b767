"""One customer's sessions and journeys, cut in this process by the rules of `ingest.sessions`.

Spark would take seconds over a live visit. A test holds the two to the same result.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sojourn.schemas.events import JOURNEY, ORDER, OUTSIDE_JOURNEYS, ROW_HASH, SESSION, EventJob
from sojourn.schemas.tables import LINE
from sojourn.schemas.times import micros

Times = NDArray[np.int64]  # microseconds
Mask = NDArray[np.bool_]


def sessionize(events: pd.DataFrame, job: EventJob) -> pd.DataFrame:
    """The typed events in order, each with the beginning of its session and of its journey."""
    times = micros(events["time"])
    order = events[ORDER].to_numpy(float) if ORDER in events else np.full(len(events), np.nan)
    rows = np.lexsort([events[ROW_HASH].to_numpy(), order, times])
    events, times, order = events.take(rows), times[rows], order[rows]

    timed_out = np.diff(times, prepend=times[:1]) > micros(job.sessions.timeout)
    cut = events.drop(columns=LINE).reset_index(drop=True)
    cut[SESSION] = _beginnings(times, timed_out)
    cut[JOURNEY] = _journeys(events, times, order, job)
    return cut


def _journeys(events: pd.DataFrame, times: Times, order: NDArray[np.float64], job: EventJob) -> pd.arrays.IntegerArray:
    """When each event's journey began; missing for an event that belongs to none."""
    in_journey, buys = np.ones(len(events), bool), np.zeros(len(events), bool)
    if "event" in events:
        names = events["event"].to_numpy(object)
        in_journey, buys = ~np.isin(names, OUTSIDE_JOURNEYS), names == "purchase"
    elif "purchased" in events:
        buys = events["purchased"].eq(True).to_numpy(bool)

    rows = np.flatnonzero(in_journey)
    is_ordered = ORDER in events and "event" in events
    if is_ordered:
        rows = rows[np.lexsort([buys[rows], order[rows], times[rows]])]
    waited = np.diff(times[rows], prepend=times[rows[:1]])
    if is_ordered:
        just_bought = np.append(False, buys[rows])[:-1]
        follows_purchase = just_bought & ((waited > 0) | (~buys[rows] & ~np.isnan(order[rows])))
    else:
        follows_purchase = (waited > 0) & np.isin(times[rows] - waited, times[buys])

    began = np.zeros(len(times), np.int64)
    began[rows] = _beginnings(times[rows], follows_purchase | (waited > micros(job.journeys.gap)))
    return pd.arrays.IntegerArray(began, ~in_journey)


def _beginnings(times: Times, begins: Mask) -> Times:
    """For each time, when its stretch began. Stretches that begin at one time are told apart by a microsecond each."""
    number = np.cumsum(begins)
    return np.maximum.accumulate(np.where(begins, times - number, times[:1])) + number
