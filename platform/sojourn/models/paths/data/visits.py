"""One shard's visits: runs of page views on the site, with the covariates that the path so far gives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from sojourn.modelling.design import as_array
from sojourn.modelling.formulas import parse
from sojourn.modelling.shards import Partition
from sojourn.models.paths.data.pages import COMPETITOR, categorise
from sojourn.schemas.events import ORDER, SESSION
from sojourn.schemas.paths import PathsJob, PathsSpec
from sojourn.schemas.tables import Column
from sojourn.schemas.times import micros
from sojourn.statistics.arrays import Array, Arrays, Flags, Integers
from sojourn.statistics.grouping import run_starts
from sojourn.statistics.streams import hash_uniform

# The job's keys for the two formulas.
COVARIATES = "spec.covariates"
DEMOGRAPHICS = "spec.demographics"
BUILT_IN = (
    "depth",
    "seconds_since_view",
    "weekend",
    "earlier_sessions",
    "bought_last_session",
    "other_site_views",
    "competitor_views",
)


@dataclass(frozen=True)
class Visits:
    """Views of the site, in order of customer and time. All arrays but `ids` have an entry for each view."""

    ids: Array  # of customers
    names: list[str]  # of categories, which may repeat
    customer: Integers  # position in `ids`
    category: Integers  # position in `names`
    time: Integers  # microseconds
    is_open: Flags  # the last view of a visit that may yet go on
    is_tied: Flags  # nothing tells whether it came before or after the previous view
    columns: Arrays  # the built-in covariates, and the log's columns that the formulas use

    @classmethod
    def of(cls, job: PathsJob, log_end: int | None, rows: Partition) -> Self:
        """The visits in a shard's events. `log_end` is in microseconds; with none, each latest visit is open."""
        events = rows["events"]
        timeout = micros(job.sessions.timeout)
        pages = categorise(job.pages, events)
        time = micros(events["time"])
        customer, ids = pd.factorize(events["customer"])

        # These have an entry for each event. A live customer's events come as one session, however long the pauses.
        after_pause = np.diff(time, prepend=0) > timeout
        starts_session = run_starts(customer) | run_starts(events[SESSION].to_numpy(np.int64)) | after_pause
        session = starts_session.cumsum() - 1
        views_elsewhere = running_total(pages.is_elsewhere, starts_session)
        conversion_codes = np.flatnonzero([name == job.pages.conversion for name in pages.names])
        is_purchase = np.isin(pages.codes, conversion_codes)
        if "event" in events:
            is_purchase |= events["event"].eq("purchase").to_numpy(bool)

        # These have an entry for each view of the site.
        view = np.flatnonzero(pages.is_on_site)
        is_first = run_starts(customer[view])
        first_in_session = run_starts(session[view])
        is_landing = first_in_session | run_starts(views_elsewhere[view])
        earlier_sessions = running_total(first_in_session, is_first) - 1
        session_bought = np.bincount(session, is_purchase)[session[view][first_in_session]] > 0
        last_session_bought = np.roll(session_bought, 1)[first_in_session.cumsum() - 1]
        local_time = pd.DatetimeIndex(time[view].view("datetime64[us]"), tz="UTC").tz_convert(job.timezone)
        built_in = {
            "depth": running_total(np.ones(len(view), bool), is_landing),
            "seconds_since_view": np.where(is_landing, 0, np.diff(time[view], prepend=0) / 1e6),
            "weekend": local_time.day_of_week.to_numpy() >= 5,
            "earlier_sessions": earlier_sessions,
            "bought_last_session": last_session_bought & (earlier_sessions > 0),
            "other_site_views": views_elsewhere[view],
            "competitor_views": running_total(pages.codes == COMPETITOR, starts_session)[view],
        }
        columns = {name: values.astype(float) for name, values in built_in.items()}
        columns |= {name: as_array(events[name].take(view)) for name in input_columns(job.spec)}

        is_open = np.roll(is_first, -1)
        if log_end is not None:
            session_end = np.flatnonzero(np.roll(starts_session, -1))[session[view]]  # its last event
            is_open &= log_end - time[session_end] <= timeout
            is_open &= views_elsewhere[session_end] == views_elsewhere[view]
        is_tied = ~run_starts(time[view]) & ~is_landing
        if ORDER in events:
            is_tied &= ~run_starts(np.nan_to_num(events[ORDER].to_numpy(float)[view], nan=np.inf))
        return cls(
            ids=ids.to_numpy(object),
            names=pages.names,
            customer=customer[view],
            category=pages.codes[view],
            time=time[view],
            is_open=is_open,
            is_tied=is_tied,
            columns=columns,
        )

    def __len__(self) -> int:
        return len(self.time)

    def of_customers(self, wanted: Flags) -> Self:
        """The views of those `ids` that are wanted."""
        return self.only(wanted[self.customer])

    def sample(self, share: float) -> Self:
        """The views of about this share of the customers, who are the same in every run."""
        return self.of_customers(hash_uniform(self.ids, 0, "sample") < share)

    def only(self, kept: Flags) -> Self:
        """The views that are flagged."""
        arrays = {name: getattr(self, name)[kept] for name in ("customer", "category", "time", "is_open", "is_tied")}
        return replace(self, **arrays, columns=self.columns_at(kept))

    def columns_at(self, views: Flags) -> Arrays:
        """The formulas' columns at the views that are flagged."""
        return {name: values[views] for name, values in self.columns.items()}

    @cached_property
    def is_first(self) -> Flags:
        """Whether each view is its customer's first."""
        return run_starts(self.customer)

    @cached_property
    def is_landing(self) -> Flags:
        """Whether each view is its visit's first."""
        return np.asarray(self.columns["depth"] == 1)

    @property
    def is_last(self) -> Flags:
        """Whether each view is its visit's last."""
        return np.roll(self.is_landing, -1)

    @property
    def customers(self) -> Array:
        """The ids of the customers who have a view here."""
        return self.ids[self.customer[self.is_first]]


def input_columns(spec: PathsSpec) -> dict[str, Column]:
    """The columns that the formulas need of the events or the customers: all that are not built in."""
    columns = parse(spec.demographics, DEMOGRAPHICS).columns() | parse(spec.covariates, COVARIATES).columns()
    return {name: column for name, column in columns.items() if name not in BUILT_IN}


def running_total(flags: Flags, restarts: Flags) -> Integers:
    """How many flags are set from the latest restart up to each position."""
    totals = flags.cumsum()
    before_restart = (totals - flags)[restarts]
    counts: Integers = totals - before_restart[restarts.cumsum() - 1]
    return counts
