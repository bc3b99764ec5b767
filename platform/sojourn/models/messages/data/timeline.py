"""Each customer's sends in time, and the adstock covariates of equation (3) that follow from them."""

import math
from dataclasses import dataclass
from datetime import timedelta
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.messages.memory import NEVER, adstock, find_first_affected
from sojourn.models.messages.inputs.campaign import Campaign, SendTimes, send_times
from sojourn.schemas.messages import MessagesSpec
from sojourn.statistics.arrays import Floats, Integers

CARRY_OVER = "carry_over"  # η
ENGAGEMENT = "engagement"  # ζ
EARLIER_PURCHASE = "earlier_purchase"  # κ


@dataclass(frozen=True)
class Timeline:
    """Sends in order of customer and time."""

    bounds: Integers  # the first send of each customer, and the end
    time: Integers  # microseconds
    period: float  # the unit of decay, in microseconds
    first_affected: dict[str, NDArray[np.int32]]  # by covariate, the first later send that each send counts in, or -1

    @classmethod
    def of(cls, spec: MessagesSpec, customer: Integers, depth: Integers, times: SendTimes) -> Self:
        """From arrays over sends, which must be in order of customer and time."""
        bounds = np.searchsorted(customer, np.arange(customer.max(initial=0) + 2))
        time = times.sent.copy()
        known_from = {
            CARRY_OVER: time,
            ENGAGEMENT: np.where(depth > 0, times.opened, NEVER),
            EARLIER_PURCHASE: np.where(depth == len(spec.stages), times.bought, NEVER),
        }
        first_affected = {}
        for name, known in known_from.items():
            first_affected[name] = np.empty(len(time), np.int32)
            find_first_affected(bounds, time, known, first_affected[name])
        return cls(bounds, time, spec.decay.period / timedelta(microseconds=1), first_affected)

    @classmethod
    def of_campaign(cls, campaign: Campaign) -> Self:
        """The timeline of a campaign's sends."""
        return cls.of(campaign.spec, campaign.customer, campaign.depth, send_times(campaign.spec, campaign.sends))

    def covariate(self, name: str, rate: float) -> Floats:
        """η, ζ or κ at each send. A send one period ago counts 1 in η, and its open counts `rate` in ζ."""
        values = np.zeros(len(self.time))
        adstock(self.bounds, self.time, self.first_affected[name], math.log(rate) / self.period, values)
        if name == CARRY_OVER:
            return values / rate
        if name == EARLIER_PURCHASE:
            return np.minimum(values, 1)
        return values
