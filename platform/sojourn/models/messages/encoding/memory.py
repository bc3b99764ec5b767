"""The memory terms of equation (3), at a decay rate and on a scale: carry-over η, engagement ζ, earlier purchase κ."""

import math
from functools import partial

import numpy as np
from pydantic import BaseModel

from sojourn.modelling.shards import Shards
from sojourn.models.messages.data.timeline import CARRY_OVER, EARLIER_PURCHASE, ENGAGEMENT, Timeline
from sojourn.schemas.messages import MessagesSpec
from sojourn.statistics.arrays import Floats

MEMORY_NAMES = (CARRY_OVER, ENGAGEMENT, EARLIER_PURCHASE)
MIN_SD = 1e-6  # a standard deviation below this is what rounding, or a very long pause, leaves


class MemoryTerm(BaseModel, frozen=True):
    """One covariate made from earlier sends, at one decay rate. Its field names are those of memory.json.

    Centring and scaling let the fit at one rate start the fit at another.
    """

    name: str
    rate: float  # ρ, the share of an effect that is left after one period
    centre: float
    scale: float
    is_offset: bool  # whether its coefficient is fixed at 1


Memory = tuple[MemoryTerm, ...]  # the memory terms of one model
Candidates = list[list[MemoryTerm]]  # for each covariate, its term at every rate to try


def with_coefficients(memory: Memory) -> list[MemoryTerm]:
    """The terms whose coefficients are estimated."""
    return [term for term in memory if not term.is_offset]


def at_middle_rates(candidates: Candidates) -> Memory:
    """Each covariate at the middle one of its rates."""
    return tuple(terms[len(terms) // 2] for terms in candidates)


def memory_columns(memory: Memory, timeline: Timeline) -> tuple[Floats, Floats]:
    """The scaled columns that get coefficients, with shape (columns, sends), and each send's offset."""
    columns = []
    offset = np.zeros(len(timeline.time))
    for term in memory:
        values = (timeline.covariate(term.name, term.rate) - term.centre) / term.scale
        if term.is_offset:
            offset += values
        else:
            columns.append(values)
    return np.reshape(columns, (len(columns), len(offset))), offset


def fix_memory(spec: MessagesSpec, timelines: Shards[Timeline]) -> tuple[Candidates, list[str]]:
    """The candidates for each covariate that the job wants, and a warning of those that never vary."""
    rates_of = {}
    if spec.carry_over:
        rates_of[CARRY_OVER] = spec.decay.carry_over
    if spec.engagement:
        rates_of[ENGAGEMENT] = spec.decay.engagement
    if spec.earlier_purchase:
        rates_of[EARLIER_PURCHASE] = [1.0]
    sums = timelines.total(partial(_power_sums, rates_of))

    candidates = []
    constant = []
    for name, rates in rates_of.items():
        is_offset = name == ENGAGEMENT and spec.engagement == "offset"
        terms = []
        for rate in rates:
            count, total, squares = sums[name, rate]
            mean = total / count
            sd = math.sqrt(max(squares / count - mean**2, 0))
            scale = 1.0 if is_offset or name == EARLIER_PURCHASE else 2 * sd
            if sd > MIN_SD:
                terms.append(MemoryTerm(name=name, rate=rate, centre=mean, scale=scale, is_offset=is_offset))
        if terms:
            candidates.append(terms)
        else:
            constant.append(name)
    return candidates, _constant_term_warnings(constant)


def _power_sums(rates_of: dict[str, list[float]], timeline: Timeline) -> dict[tuple[str, float], Floats]:
    """The count, sum and sum of squares of each covariate at each rate."""
    sums = {}
    for name, rates in rates_of.items():
        for rate in rates:
            values = timeline.covariate(name, rate)
            sums[name, rate] = np.array([len(values), values.sum(), values @ values])
    return sums


def _constant_term_warnings(names: list[str]) -> list[str]:
    if not names:
        return []
    words = {CARRY_OVER: "carry-over", ENGAGEMENT: "recent engagement", EARLIER_PURCHASE: "earlier purchase"}
    causes = {CARRY_OVER: "another send", ENGAGEMENT: "a response", EARLIER_PURCHASE: "a purchase"}
    return [
        f"No customer was sent a message soon after {causes[names[0]]}, so these cannot be estimated and are left out: "
        f"{', '.join(words[name] for name in names)}. If sends are far apart, lengthen spec.decay.period."
    ]
