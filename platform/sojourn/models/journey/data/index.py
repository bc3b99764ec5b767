"""A small index of the journeys, kept through a fit so that the log need not be read again."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Self

import numpy as np

from sojourn.models.journey.data.log import PURCHASE, Log
from sojourn.statistics.arrays import Array, Flags, Integers
from sojourn.statistics.grouping import run_starts


@dataclass(frozen=True)
class JourneyIndex:
    """The customer, times and outcome of each journey, in the order of their `Log`."""

    customer_ids: Array
    began: Integers  # microseconds
    finished_at: Integers  # see `Log.finished_at`
    bought: Flags

    @classmethod
    def of(cls, gap: timedelta, log: Log) -> Self:
        """The index of a log whose journeys end after a pause of `gap`."""
        return cls(log.customer_ids, log.began, log.finished_at(gap), log.has(PURCHASE))

    def only(self, journeys: Flags) -> Self:
        """The journeys whose flag is set."""
        return type(self)(
            self.customer_ids[journeys], self.began[journeys], self.finished_at[journeys], self.bought[journeys]
        )

    @property
    def first_journeys(self) -> Integers:
        """The position of each customer's first journey."""
        return np.flatnonzero(run_starts(self.customer_ids))

    def of_customers_with(self, journeys: Flags) -> Flags:
        """Whether each journey's customer has one of the flagged journeys."""
        customer = np.cumsum(run_starts(self.customer_ids)) - 1
        return np.isin(customer, customer[journeys])
