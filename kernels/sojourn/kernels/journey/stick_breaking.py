"""The truncated Pitman-Yor process: V_c ~ Beta(1 - d, a + c d), with the last stick taking what is left."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from sojourn.kernels.jit import inline, kernel
from sojourn.kernels.journey.layout import Floats

MIN_SHARE = 1e-30
HYPERPARAMETER_STEPS = 4  # Metropolis steps of (a, d) in a sweep


class PitmanYorPrior(NamedTuple):
    """The prior of the strength a and the discount d."""

    strength: tuple[float, float]  # Gamma(shape, rate)
    discount: tuple[float, float]  # Beta


class StickDraw(NamedTuple):
    """The result of `draw_shares`."""

    shares: Floats  # π
    order: NDArray[np.int64]  # the context at each place on the stick
    strength: float  # a
    discount: float  # d
    swap_acceptance: float  # the share of the proposed swaps of neighbours on the stick that was accepted
    hyperparameter_acceptance: float  # the same for (a, d)


@inline
def _log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


@inline
def _log_partition_probability(counts: Floats, order: NDArray[np.int64], strength: float, discount: float) -> float:
    """The log probability of the journeys' contexts, with the sticks integrated out."""
    total = 0.0
    later_counts = counts.sum()
    for place in range(len(counts) - 1):
        count = counts[order[place]]
        later_counts -= count
        rest = strength + (place + 1) * discount
        total += _log_beta(1 - discount + count, rest + later_counts) - _log_beta(1 - discount, rest)
    return total


@inline
def _log_prior(prior: PitmanYorPrior, strength: float, discount: float) -> float:
    """The log prior density of (log a, logit d), less a constant."""
    of_strength = prior.strength[0] * math.log(strength) - prior.strength[1] * strength
    return of_strength + prior.discount[0] * math.log(discount) + prior.discount[1] * math.log1p(-discount)


@kernel
def draw_shares(
    counts: Floats, order: NDArray[np.int64], strength: float, discount: float, prior: PitmanYorPrior, rng: Generator
) -> StickDraw:
    """Draw the order of the contexts along the stick, then a and d, then the shares π (steps 12 to 14 of Appendix C).

    `counts` has the journeys in each context. Reordering the stick leaves the contexts' labels alone.
    """
    order = order.copy()
    swaps = 0
    moves = 0
    present = _log_partition_probability(counts, order, strength, discount)
    for place in range(len(counts) - 1):
        order[place], order[place + 1] = order[place + 1], order[place]
        proposed = _log_partition_probability(counts, order, strength, discount)
        if rng.standard_exponential() > present - proposed and rng.random() < 0.9:  # sure swaps would cycle
            present = proposed
            swaps += 1
        else:
            order[place], order[place + 1] = order[place + 1], order[place]
    for _ in range(HYPERPARAMETER_STEPS):
        new_strength = strength * math.exp(0.6 * rng.standard_normal())
        new_discount = 1 / (1 + (1 / discount - 1) * math.exp(1.2 * rng.standard_normal()))
        proposed = _log_partition_probability(counts, order, new_strength, new_discount)
        loss = (
            present + _log_prior(prior, strength, discount) - proposed - _log_prior(prior, new_strength, new_discount)
        )
        if rng.standard_exponential() > loss:
            present = proposed
            strength = new_strength
            discount = new_discount
            moves += 1

    shares = np.empty(len(counts))
    remaining = 1.0
    later_counts = counts.sum()
    for place in range(len(counts) - 1):
        count = counts[order[place]]
        later_counts -= count
        stick = rng.beta(1 - discount + count, strength + (place + 1) * discount + later_counts)
        shares[order[place]] = max(remaining * stick, MIN_SHARE)
        remaining *= 1 - stick
    shares[order[-1]] = max(remaining, MIN_SHARE)
    return StickDraw(shares, order, strength, discount, swaps / max(len(counts) - 1, 1), moves / HYPERPARAMETER_STEPS)
