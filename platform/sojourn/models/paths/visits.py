"""One shard's visits: runs of page views on the site, with the covariates that the path so far gives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sojourn.kernels.paths.layout import Index
from sojourn.modelling.design import as_array
from sojourn.modelling.formulas import parse
from sojourn.modelling.shards import Partition
from sojourn.models.paths.pages import COMPETITOR, OTHER_SITE, categorise
from sojourn.schemas.events import ORDER, SESSION
from sojourn.schemas.paths import PathsJob, PathsSpec
from sojourn.schemas.tables import Column
from sojourn.schemas.times import micros

COVARIATES, DEMOGRAPHICS = "spec.covariates", "spec.demographics"
BUILT_IN = (
    "depth",
    "seconds_since_view",
    "weekend",
    "earlier_sessions",
    "bought_last_session",
    "other_site_views",
    "competitor_views",
)

Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Visits:
    """Views of the site, in order of customer and time."""

    ids: NDArray[np.object_]  # of customers
    names: list[str]  # of categories, which may repeat
    owner: Index  # position in `ids`
    category: Index  # position in `names`
    time: Index  # microseconds
    is_open: Flags  # the last view of a visit that may yet go on
    is_tied: Flags  # nothing tells whether it came before or after the previous view
    columns: dict[str, NDArray[Any]]  # the built-in covariates, and the log's columns that the formulas use

    @classmethod
    def of(cls, job: PathsJob, log_end: int | None, rows: Partition) -> Self:
        """With no `log_end`, each customer's latest visit is open."""
        events, timeout = rows["events"], micros(job.sessions.timeout)
        verdicts = categorise(job.pages, events)
        codes, time = verdicts.codes, micros(events["time"])
        owner, ids = pd.factorize(events["customer"])
        # A live customer's events come as one session, however long the pauses.
        begins = changes(owner) | changes(events[SESSION].to_numpy(np.int64)) | (np.diff(time, prepend=0) > timeout)
        session, away = begins.cumsum() - 1, np.isin(codes, (OTHER_SITE, COMPETITOR))

        view = np.flatnonzero(codes >= 0)
        elsewhere = running_total(away, begins)
        landing = changes(session[view]) | changes(elsewhere[view])
        buys = np.isin(codes, np.flatnonzero([name == job.pages.conversion for name in verdicts.names]))
        buys |= events["event"].eq("purchase").to_numpy(bool) if "event" in events else False
        returns, is_new = changes(session[view]), changes(owner[view])
        earlier = running_total(returns, is_new) - 1
        bought = np.bincount(session, buys)[session[view][returns]] > 0
        local = pd.DatetimeIndex(time[view].view("datetime64[us]"), tz="UTC").tz_convert(job.timezone)
        built_in = {
            "depth": running_total(np.ones(len(view), bool), landing),
            "seconds_since_view": np.where(landing, 0, np.diff(time[view], prepend=0) / 1e6),
            "weekend": local.day_of_week.to_numpy() >= 5,
            "earlier_sessions": earlier,
            "bought_last_session": np.roll(bought, 1)[returns.cumsum() - 1] & (earlier > 0),
            "other_site_views": elsewhere[view],
            "competitor_views": running_total(codes == COMPETITOR, begins)[view],
        }
        columns = {name: values.astype(float) for name, values in built_in.items()}
        columns |= {name: as_array(events[name].take(view)) for name in own_columns(job.spec)}

        is_open = np.roll(is_new, -1)
        if log_end is not None:
            closing = np.flatnonzero(np.roll(begins, -1))[session[view]]  # the last event of each view's session
            is_open &= (log_end - time[closing] <= timeout) & (elsewhere[closing] == elsewhere[view])
        is_tied = ~changes(time[view]) & ~landing
        if ORDER in events:
            is_tied &= ~changes(np.nan_to_num(events[ORDER].to_numpy(float)[view], nan=np.inf))
        by_view = (owner[view], codes[view], time[view], is_open, is_tied)
        return cls(ids.to_numpy(object), verdicts.names, *by_view, columns)

    def __len__(self) -> int:
        return len(self.time)

    def of_customers(self, wanted: Flags) -> Self:
        """The views of those `ids` that are wanted."""
        return self.only(wanted[self.owner])

    def only(self, kept: Flags) -> Self:
        arrays = {name: getattr(self, name)[kept] for name in ("owner", "category", "time", "is_open", "is_tied")}
        return replace(self, **arrays, columns={name: values[kept] for name, values in self.columns.items()})

    @cached_property
    def is_first(self) -> Flags:
        """Of a customer's views."""
        return changes(self.owner)

    @cached_property
    def is_landing(self) -> Flags:
        return np.asarray(self.columns["depth"] == 1)

    @property
    def is_last(self) -> Flags:
        """Of a visit's views."""
        return np.roll(self.is_landing, -1)

    @property
    def customers(self) -> NDArray[np.object_]:
        """Those who have a view here."""
        return self.ids[self.owner[self.is_first]]


def own_columns(spec: PathsSpec) -> dict[str, Column]:
    """What the formulas need of the events or the customers."""
    columns = parse(spec.demographics, DEMOGRAPHICS).columns() | parse(spec.covariates, COVARIATES).columns()
    return {name: column for name, column in columns.items() if name not in BUILT_IN}


def changes(values: NDArray[Any]) -> Flags:
    """Where a run of equal values begins."""
    return np.append(np.ones(min(len(values), 1), bool), values[1:] != values[:-1])


def running_total(flags: Flags, restarts: Flags) -> Index:
    """How many flags are set from the latest restart up to each position."""
    totals = flags.cumsum()
    counts: Index = totals - (totals - flags)[restarts][restarts.cumsum() - 1]
    return counts
