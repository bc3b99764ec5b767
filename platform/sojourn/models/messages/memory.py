"""Covariates made from a customer's earlier sends: carry-over η, engagement ζ and earlier purchase κ."""

import math
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from sojourn.kernels.messages.memory import NEVER, decayed, first_to_see
from sojourn.modelling.shards import Shards
from sojourn.schemas.messages import MessagesSpec
from sojourn.statistics.arrays import Floats

Integers = NDArray[np.int64]

TRACES = CARRY_OVER, ENGAGEMENT, EARLIER_PURCHASE = "carry_over", "engagement", "earlier_purchase"
FAINT = 1e-6  # a spread below this is what rounding, or a very long pause, leaves


@dataclass(frozen=True)
class Timeline:
    """Sends in order of customer and time, and for each kind of trace the first later send that feels it."""

    bounds: Integers
    time: Integers  # microseconds
    period: float  # microseconds
    seers: dict[str, NDArray[np.int32]]

    @classmethod
    def of(
        cls, spec: MessagesSpec, who: Integers, depth: Integers, sent: Integers, opened: Integers, bought: Integers
    ) -> Self:
        bounds, time = np.searchsorted(who, np.arange(who.max(initial=0) + 2)), sent.copy()
        known = {
            CARRY_OVER: time,
            ENGAGEMENT: np.where(depth > 0, opened, NEVER),
            EARLIER_PURCHASE: np.where(depth == len(spec.stages), bought, NEVER),
        }
        seers = {name: np.empty(len(time), np.int32) for name in known}
        for name, seer in seers.items():
            first_to_see(bounds, time, known[name], seer)
        return cls(bounds, time, spec.decay.period / timedelta(microseconds=1), seers)

    def trace(self, name: str, rate: float) -> Floats:
        """The covariate at each send. A send one period ago counts 1 in η, and its open counts `rate` in ζ."""
        values = np.zeros(len(self.time))
        decayed(self.bounds, self.time, self.seers[name], math.log(rate) / self.period, values)
        return values / rate if name == CARRY_OVER else np.minimum(values, 1) if name == EARLIER_PURCHASE else values


class Trace(BaseModel, frozen=True):
    """One such covariate at one decay rate. Centring and scaling let a fit at one rate start that at another."""

    name: str
    rate: float
    centre: float
    scale: float
    is_offset: bool


Memory = tuple[Trace, ...]


def fitted_traces(memory: Memory) -> list[Trace]:
    return [trace for trace in memory if not trace.is_offset]


def recall(memory: Memory, timeline: Timeline) -> tuple[Floats, Floats]:
    """The columns that get coefficients, with shape (columns, sends), and the offset."""
    columns, offset = [], np.zeros(len(timeline.time))
    for trace in memory:
        values = (timeline.trace(trace.name, trace.rate) - trace.centre) / trace.scale
        if trace.is_offset:
            offset += values
        else:
            columns.append(values)
    return np.reshape(columns, (len(columns), len(offset))), offset


def survey_traces(spec: MessagesSpec, timelines: Shards[Timeline]) -> tuple[list[list[Trace]], list[str]]:
    """For each covariate that the job wants and the data can inform, its trace at each rate; and warnings."""
    wanted = {
        CARRY_OVER: spec.decay.carry_over if spec.carry_over else [],
        ENGAGEMENT: spec.decay.engagement if spec.engagement else [],
        EARLIER_PURCHASE: [1.0] if spec.earlier_purchase else [],
    }
    sums = timelines.total(partial(_sums, wanted))
    options, flat = [], []
    for name in [name for name, rates in wanted.items() if rates]:
        is_offset, traces = name == ENGAGEMENT and spec.engagement == "offset", []
        for rate in wanted[name]:
            count, total, squares = sums[name, rate]
            deviation = math.sqrt(max(squares / count - (total / count) ** 2, 0))
            scale = 1.0 if is_offset or name == EARLIER_PURCHASE else 2 * deviation
            if deviation > FAINT:
                traces.append(Trace(name=name, rate=rate, centre=total / count, scale=scale, is_offset=is_offset))
        if traces:
            options.append(traces)
        else:
            flat.append(name)
    return options, [_cannot_estimate(flat)] if flat else []


def _sums(wanted: dict[str, list[float]], timeline: Timeline) -> dict[tuple[str, float], Floats]:
    traces = (((name, rate), timeline.trace(name, rate)) for name, rates in wanted.items() for rate in rates)
    return {key: np.array([len(values), values.sum(), values @ values]) for key, values in traces}


def _cannot_estimate(names: list[str]) -> str:
    words = {CARRY_OVER: "carry-over", ENGAGEMENT: "recent engagement", EARLIER_PURCHASE: "earlier purchase"}
    cause = {CARRY_OVER: "another send", ENGAGEMENT: "a response", EARLIER_PURCHASE: "a purchase"}[names[0]]
    return (
        f"No customer was sent a message soon after {cause}, so these cannot be estimated and are left out: "
        f"{', '.join(words[name] for name in names)}. If sends are far apart, lengthen spec.decay.period."
    )
