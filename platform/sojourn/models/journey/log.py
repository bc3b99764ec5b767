"""One shard's events as sorted arrays, journey by journey."""

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sojourn.modelling.design import as_array
from sojourn.modelling.shards import Partition
from sojourn.schemas.events import EVENTS, JOURNEY, JOURNEY_KEY, ORDER, ROW_HASH
from sojourn.schemas.times import micros

Index = NDArray[np.int64]
Mask = NDArray[np.bool_]

FILTER, IMPRESSION, CLICK, PURCHASE = (EVENTS.index(name) for name in ("filter", "impression", "click", "purchase"))


def as_times(microseconds: Index) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(microseconds.view("datetime64[us]"), tz="UTC")


def run_starts(*keys: NDArray[Any]) -> Mask:
    """Where a run of equal values begins."""
    starts = np.zeros(len(keys[0]), bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def offsets(group: NDArray[Any], groups: int) -> Index:
    """For items in order of group, where each group begins; the last entry is the end."""
    return np.concatenate([[0], np.cumsum(np.bincount(group, minlength=groups))])


@dataclass(frozen=True)
class Log:
    """Rows in order of customer, journey and time. Every journey has an impression."""

    columns: dict[str, NDArray[Any]]  # the input's own
    customer: Index  # codes, here and below; -1 for none
    journey: Index  # 0, 1, 2, ...
    time: Index  # microseconds
    showing: Index  # equal for a journey's impressions that were shown together
    event: Index  # position in EVENTS
    product: Index
    page: Index

    @staticmethod
    def of(partition: Partition) -> "Log":
        frame = partition["events"]
        frame = frame[frame[JOURNEY].notna()] if frame[JOURNEY].hasnans else frame
        if "catalogue" in partition:
            frame = _with_known_attributes(frame, partition["catalogue"])
        rows, event = _events(frame)
        none = np.full(len(frame), -1)
        customer, product, page = (
            pd.factorize(frame[name], sort=True)[0] if name in frame else none
            for name in ("customer", "product", "page")
        )
        began, key, tie = (
            frame[name].to_numpy(np.int64) if name in frame else none for name in (JOURNEY, JOURNEY_KEY, ROW_HASH)
        )
        time, rank = micros(frame["time"]), as_array(frame["rank"]) if "rank" in frame else none
        sequence = frame[ORDER].to_numpy(float) if ORDER in frame and "event" in frame else None
        moment = [time] if sequence is None else [sequence, time]
        order = np.lexsort(
            [
                tie[rows],
                product[rows],
                rank[rows],
                page[rows],
                event,
                *(k[rows] for k in (*moment, key, began, customer)),
            ]
        )
        rows, event = rows[order], event[order]
        journey = np.cumsum(run_starts(customer[rows], began[rows], key[rows])) - 1
        skip = ("time", "event", JOURNEY, JOURNEY_KEY, ORDER, ROW_HASH)
        columns = {name: as_array(frame[name])[rows] for name in frame.columns if name not in skip}
        showing = time[rows] if sequence is None else _showings(time[rows], sequence[rows], event, rank[rows])
        log = Log(columns, customer[rows], journey, time[rows], showing, event, product[rows], page[rows])
        return log.only(log.has(IMPRESSION))

    @property
    def journeys(self) -> int:
        return int(self.journey[-1]) + 1 if len(self.journey) else 0

    @property
    def first_rows(self) -> Index:
        return np.flatnonzero(run_starts(self.journey))

    @property
    def began(self) -> Index:
        return self.time[self.first_rows]

    @property
    def names(self) -> NDArray[Any]:
        """Each journey's customer."""
        return self.columns["customer"].take(self.first_rows)

    def has(self, event: int) -> Mask:
        """For each journey, whether it has this event."""
        return np.bincount(self.journey[self.event == event], minlength=self.journeys) > 0

    def over(self, gap: timedelta) -> Index:
        """For each journey, when it is known to be finished: at its purchase, or `gap` after its last event."""
        over: Index = self.time[offsets(self.journey, self.journeys)[1:] - 1] + micros(gap) * ~self.has(PURCHASE)
        return over

    def is_open(self, log_end: int, gap: timedelta) -> Mask:
        """For each journey, whether it may still go on."""
        return self.over(gap) > log_end

    def first_values(self, name: str) -> NDArray[Any]:
        """For each journey, the column's first value that is not missing."""
        column = self.columns[name]
        rows = np.flatnonzero(~pd.isna(column))
        rows = rows[run_starts(self.journey[rows])]
        values = np.full(self.journeys, None if column.dtype == object else np.nan, column.dtype)
        values[self.journey[rows]] = column[rows]
        return values

    def only(self, journeys: Mask) -> "Log":
        return self if journeys.all() else self.take(np.flatnonzero(journeys[self.journey]))

    def take(self, rows: Index) -> "Log":
        """These rows, with their journeys numbered afresh."""
        taken = {
            name: getattr(self, name)[rows] for name in ("customer", "time", "showing", "event", "product", "page")
        }
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, columns=columns, journey=np.cumsum(run_starts(self.journey[rows])) - 1, **taken)

    def data(self, rows: Index, names: Any) -> dict[str, NDArray[Any]]:
        return {name: self.columns[name][rows] for name in names}


def _events(frame: pd.DataFrame) -> tuple[Index, Index]:
    """(row, event) pairs. A row of a results table is an impression, and a click and a purchase if so flagged."""
    if "event" in frame:
        return np.arange(len(frame)), pd.Index(EVENTS).get_indexer(pd.Index(frame["event"]))
    rows = {IMPRESSION: np.arange(len(frame))}
    for event, flag in ((CLICK, "clicked"), (PURCHASE, "purchased")):
        if flag in frame:
            rows[event] = np.flatnonzero(frame[flag].eq(True).fillna(False))
    return np.concatenate(list(rows.values())), np.repeat(list(rows), [len(part) for part in rows.values()])


def _showings(time: Index, order: NDArray[np.float64], event: Index, rank: NDArray[Any]) -> Index:
    """Impressions of one time are one list, unless their order puts an event between them or restarts the ranks."""
    shown = np.flatnonzero(event == IMPRESSION)
    earlier, later = shown[:-1], shown[1:]
    is_parted = order[later - 1] > order[earlier]
    restarts = (rank[later] <= rank[earlier]) & (rank[later] >= 0)
    begins = np.zeros(len(time), bool)
    begins[later] = (time[later] != time[earlier]) | ((order[later] > order[earlier]) & (is_parted | restarts))
    return np.cumsum(begins)


def _with_known_attributes(frame: pd.DataFrame, catalogue: pd.DataFrame) -> pd.DataFrame:
    """Fill the gaps on each click's row with what its product last had, at or before the click."""
    frame = frame.reset_index(drop=True)
    clicks = frame.loc[frame["event"] == "click", ["product", "time"]].sort_values("time", kind="stable")
    if clicks.empty or catalogue.empty:
        return frame
    known = pd.merge_asof(clicks, catalogue, on="time", by="product").set_axis(clicks.index)
    return frame.assign(**{name: frame[name].fillna(known[name]) for name in known.columns.drop(["product", "time"])})
