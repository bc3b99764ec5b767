"""The truncated Pitman-Yor process: V_c ~ Beta(1 - d, a + c d), with the last stick taking what is left."""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from sojourn.kernels.jit import inline, kernel
from sojourn.kernels.journey.layout import Floats

STRENGTH_PRIOR = (1.0, 0.1)  # Gamma(shape, rate)
DISCOUNT_PRIOR = (0.5, 5.0)  # Beta
MIN_SHARE = 1e-30


@inline
def _log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


@inline
def _log_chance(counts: Floats, order: NDArray[np.int64], strength: float, discount: float) -> float:
    """Of the journeys' contexts, with the sticks integrated out."""
    total, later = 0.0, counts.sum()
    for place in range(len(counts) - 1):
        count = counts[order[place]]
        later -= count
        rest = strength + (place + 1) * discount
        total += _log_beta(1 - discount + count, rest + later) - _log_beta(1 - discount, rest)
    return total


@inline
def _log_prior(strength: float, discount: float) -> float:
    """On the scale of log a and logit d."""
    of_strength = STRENGTH_PRIOR[0] * math.log(strength) - STRENGTH_PRIOR[1] * strength
    return of_strength + DISCOUNT_PRIOR[0] * math.log(discount) + DISCOUNT_PRIOR[1] * math.log1p(-discount)


@kernel
def draw_shares(
    counts: Floats, order: NDArray[np.int64], strength: float, discount: float, rng: Generator
) -> tuple[Floats, NDArray[np.int64], float, float]:
    """Shares π, the order of the contexts along the stick, a and d. Reordering the stick leaves the labels alone."""
    order = order.copy()
    present = _log_chance(counts, order, strength, discount)
    for place in range(len(counts) - 1):
        order[place], order[place + 1] = order[place + 1], order[place]
        proposed = _log_chance(counts, order, strength, discount)
        if rng.standard_exponential() > present - proposed and rng.random() < 0.9:  # sure swaps would cycle
            present = proposed
        else:
            order[place], order[place + 1] = order[place + 1], order[place]
    for _ in range(4):
        new_strength = strength * math.exp(0.6 * rng.standard_normal())
        new_discount = 1 / (1 + (1 / discount - 1) * math.exp(1.2 * rng.standard_normal()))
        proposed = _log_chance(counts, order, new_strength, new_discount)
        loss = present + _log_prior(strength, discount) - proposed - _log_prior(new_strength, new_discount)
        if rng.standard_exponential() > loss:
            present, strength, discount = proposed, new_strength, new_discount

    shares, left, later = np.empty(len(counts)), 1.0, counts.sum()
    for place in range(len(counts) - 1):
        count = counts[order[place]]
        later -= count
        stick = rng.beta(1 - discount + count, strength + (place + 1) * discount + later)
        shares[order[place]] = max(left * stick, MIN_SHARE)
        left *= 1 - stick
    shares[order[-1]] = max(left, MIN_SHARE)
    return shares, order, strength, discount
