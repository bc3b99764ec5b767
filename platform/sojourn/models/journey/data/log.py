"""One shard's events as sorted arrays, journey by journey."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sojourn.modelling.design import as_array
from sojourn.modelling.shards import Partition
from sojourn.schemas.events import EVENTS, JOURNEY, JOURNEY_KEY, ORDER, ROW_HASH
from sojourn.schemas.times import micros
from sojourn.statistics.arrays import Array, Flags, Integers
from sojourn.statistics.grouping import run_starts

FILTER, IMPRESSION, CLICK, PURCHASE = (EVENTS.index(name) for name in ("filter", "impression", "click", "purchase"))


def as_times(microseconds: Integers) -> pd.DatetimeIndex:
    """Microseconds since 1970 as UTC times."""
    return pd.DatetimeIndex(microseconds.view("datetime64[us]"), tz="UTC")


def offsets(group: Array, groups: int) -> Integers:
    """The position at which each group begins, for items in order of group. The last entry is the end."""
    return np.concatenate([[0], np.cumsum(np.bincount(group, minlength=groups))])


@dataclass(frozen=True)
class Log:
    """A shard's events in order of customer, journey and time. Every journey has an impression."""

    columns: dict[str, Array]  # the input's own
    customer: Integers  # codes, here and below; -1 for none
    journey: Integers  # 0, 1, 2, ...
    time: Integers  # microseconds
    showing: Integers  # equal for a journey's impressions that were shown together
    event: Integers  # position in EVENTS
    product: Integers
    page: Integers

    @staticmethod
    def of(partition: Partition) -> "Log":
        """The log of a shard's rows. Rows outside journeys, and journeys with no impression, are left out."""
        frame = partition["events"]
        frame = frame[frame[JOURNEY].notna()] if frame[JOURNEY].hasnans else frame
        if "catalogue" in partition:
            frame = _with_known_attributes(frame, partition["catalogue"])
        rows, event = _events(frame)
        absent = np.full(len(frame), -1)

        def codes(name: str) -> Integers:
            return pd.factorize(frame[name], sort=True)[0][rows] if name in frame else absent[rows]

        def integers(name: str) -> Integers:
            return frame[name].to_numpy(np.int64)[rows] if name in frame else absent[rows]

        customer = codes("customer")
        product = codes("product")
        page = codes("page")
        began = integers(JOURNEY)
        key = integers(JOURNEY_KEY)
        time = micros(frame["time"])[rows]
        rank = (as_array(frame["rank"]) if "rank" in frame else absent)[rows]
        sequence = frame[ORDER].to_numpy(float)[rows] if ORDER in frame and "event" in frame else None
        moment = [time] if sequence is None else [sequence, time]
        order = np.lexsort([integers(ROW_HASH), product, rank, page, event, *moment, key, began, customer])

        time = time[order]
        event = event[order]
        sorted_rows = rows[order]
        skipped = ("time", "event", JOURNEY, JOURNEY_KEY, ORDER, ROW_HASH)
        log = Log(
            columns={name: as_array(frame[name])[sorted_rows] for name in frame.columns if name not in skipped},
            customer=customer[order],
            journey=np.cumsum(run_starts(customer[order], began[order], key[order])) - 1,
            time=time,
            showing=time if sequence is None else _showings(time, sequence[order], event, rank[order]),
            event=event,
            product=product[order],
            page=page[order],
        )
        return log.only(log.has(IMPRESSION))

    @property
    def journeys(self) -> int:
        """The number of journeys."""
        return int(self.journey[-1]) + 1 if len(self.journey) else 0

    @property
    def first_rows(self) -> Integers:
        """The first row of each journey."""
        return np.flatnonzero(run_starts(self.journey))

    @property
    def began(self) -> Integers:
        """The time of each journey's first event, in microseconds."""
        return self.time[self.first_rows]

    @property
    def customer_ids(self) -> Array:
        """The identifier of each journey's customer."""
        return self.columns["customer"].take(self.first_rows)

    def has(self, event: int) -> Flags:
        """For each journey, whether it has this event."""
        return np.bincount(self.journey[self.event == event], minlength=self.journeys) > 0

    def finished_at(self, gap: timedelta) -> Integers:
        """For each journey, when it is known to be finished: at its purchase, or `gap` after its last event."""
        last_event = self.time[offsets(self.journey, self.journeys)[1:] - 1]
        return np.where(self.has(PURCHASE), last_event, last_event + micros(gap))

    def is_open(self, log_end: int, gap: timedelta) -> Flags:
        """For each journey, whether it may still go on."""
        return self.finished_at(gap) > log_end

    def first_values(self, name: str) -> Array:
        """For each journey, the column's first value that is not missing."""
        column = self.columns[name]
        rows = np.flatnonzero(~pd.isna(column))
        rows = rows[run_starts(self.journey[rows])]
        values = np.full(self.journeys, None if column.dtype == object else np.nan, column.dtype)
        values[self.journey[rows]] = column[rows]
        return values

    def only(self, journeys: Flags) -> "Log":
        """The rows of the journeys whose flag is set."""
        return self if journeys.all() else self.take(np.flatnonzero(journeys[self.journey]))

    def take(self, rows: Integers) -> "Log":
        """These rows, with their journeys numbered afresh."""
        return Log(
            columns={name: column[rows] for name, column in self.columns.items()},
            customer=self.customer[rows],
            journey=np.cumsum(run_starts(self.journey[rows])) - 1,
            time=self.time[rows],
            showing=self.showing[rows],
            event=self.event[rows],
            product=self.product[rows],
            page=self.page[rows],
        )

    def data(self, rows: Integers, names: Iterable[str]) -> dict[str, Array]:
        """The named input columns at these rows."""
        return {name: self.columns[name][rows] for name in names}


def _events(frame: pd.DataFrame) -> tuple[Integers, Integers]:
    """(row, event) pairs. A row of a results table is an impression, and a click and a purchase if so flagged."""
    if "event" in frame:
        return np.arange(len(frame)), pd.Index(EVENTS).get_indexer(pd.Index(frame["event"]))
    rows = {IMPRESSION: np.arange(len(frame))}
    for event, flag in ((CLICK, "clicked"), (PURCHASE, "purchased")):
        if flag in frame:
            rows[event] = np.flatnonzero(frame[flag].eq(True).fillna(False))
    return np.concatenate(list(rows.values())), np.repeat(list(rows), [len(part) for part in rows.values()])


def _showings(time: Integers, order: NDArray[np.float64], event: Integers, rank: Array) -> Integers:
    """Impressions of one time are one list, unless their order puts an event between them or restarts the ranks."""
    shown = np.flatnonzero(event == IMPRESSION)
    earlier = shown[:-1]
    later = shown[1:]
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
