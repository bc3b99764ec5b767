"""The little that is kept of every journey through a fit, so that the log need not be read again."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sojourn.models.journey.log import PURCHASE, Index, Log, Mask, run_starts


@dataclass(frozen=True)
class Roster:
    """Journeys in the order of their `Log`."""

    names: NDArray[Any]  # of their customers
    began: Index
    over: Index
    bought: Mask

    @classmethod
    def of(cls, gap: timedelta, log: Log) -> Self:
        return cls(log.names, log.began, log.over(gap), log.has(PURCHASE))

    def only(self, journeys: Mask) -> Self:
        return type(self)(*(column[journeys] for column in vars(self).values()))

    @property
    def firsts(self) -> Index:
        """Each customer's first journey."""
        return np.flatnonzero(run_starts(self.names))

    def of_customers_with(self, journeys: Mask) -> Mask:
        """All journeys of the customers who have one of these."""
        customer = np.cumsum(run_starts(self.names)) - 1
        return np.isin(customer, customer[journeys])
