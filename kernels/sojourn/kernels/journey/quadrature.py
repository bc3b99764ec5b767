"""Exact purchase probabilities, when each product is considered only with some probability g (Appendix E.2).

An alternative's utility has a CDF F: 1 - g + g Φ(u - v) for a product. It is bought with probability
∫₀^∞ (F'/F) ΠF du, and nothing is bought with probability ΠF(0).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sojourn.kernels.jit import at, inline, kernel, members
from sojourn.kernels.journey.layout import Floats

REACH = 7.5  # standard deviations; the tail beyond holds 3e-14
PANEL = 4.0  # the widest stretch of one Gauss-Legendre rule
MANY_ALTERNATIVES = 40.0  # with more, the best one's utility is sharply peaked, so panels are halved
_PER_UNIT = 32
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def _taylor_pieces() -> Floats:
    """Quintics of Φ around knots. Φ and φ are both good to 2e-11."""
    knots = np.arange(-REACH * _PER_UNIT, REACH * _PER_UNIT + 1) / _PER_UNIT
    density = np.exp(-0.5 * knots**2) / math.sqrt(2 * math.pi)
    derivatives = [(-1) ** n * special.eval_hermitenorm(n, knots) * density / math.factorial(n + 1) for n in range(5)]
    return np.column_stack([special.ndtr(knots), *derivatives])


_PIECES = _taylor_pieces()


class Decisions(NamedTuple):
    """Purchase decisions under several draws of the preferences. The *pool* is the products that are yet to be seen."""

    offsets: NDArray[np.int64]  # of each journey's products
    utility: Floats  # (products, draws)
    considered: Floats  # (products, draws) g
    other: Floats  # (journeys, draws) the utility of buying a product never clicked, or -inf
    pool_utility: Floats  # (journeys, draws)
    pool_sd: float  # of a pool product's utility, noise included
    pool_sizes: Floats  # (journeys, draws, sizes) the probabilities that 0, 1, 2, 4, 8 ... are considered
    weights: Floats  # (journeys, draws)


@inline
def _cdf_and_density(x: float) -> tuple[float, float]:
    """Φ(x) and φ(x)."""
    if not abs(x) < REACH:
        return (1.0 if x > 0 else 0.0), 0.0
    piece = at((x + REACH) * _PER_UNIT + 0.5)
    t = x + REACH - float(piece) / _PER_UNIT
    b = _PIECES[piece, 1]
    c = _PIECES[piece, 2]
    d = _PIECES[piece, 3]
    e = _PIECES[piece, 4]
    f = _PIECES[piece, 5]
    cdf = _PIECES[piece, 0] + t * (b + t * (c + t * (d + t * (e + t * f))))
    return cdf, b + t * (2 * c + t * (3 * d + t * (4 * e + t * 5 * f)))


@inline
def _all_below(u: float, decisions: Decisions, j: int, draw: int, hazards: Floats) -> float:
    """ΠF(u). `hazards` gets F'/F of the other product, of the pool, and then of each product."""
    total, density = _cdf_and_density(u - decisions.other[j, draw])
    hazards[0] = density / max(total, 1e-300)

    cdf, density = _cdf_and_density((u - decisions.pool_utility[j, draw]) / decisions.pool_sd)
    pool = decisions.pool_sizes[j, draw, 0]
    power = cdf
    power_derivative = 1.0
    pool_derivative = 0.0
    for size in range(1, decisions.pool_sizes.shape[2]):
        pool += decisions.pool_sizes[j, draw, size] * power
        pool_derivative += decisions.pool_sizes[j, draw, size] * power_derivative
        power, power_derivative = power * power, 2 * power * power_derivative
    hazards[1] = pool_derivative * density / decisions.pool_sd / max(pool, 1e-300)
    total *= pool

    for k in members(decisions.offsets, j):
        g = decisions.considered[k, draw]
        cdf, density = _cdf_and_density(u - decisions.utility[k, draw])
        cdf = 1.0 - g + g * cdf
        hazards[2 + k - decisions.offsets[j]] = g * density / max(cdf, 1e-300)
        total *= cdf
    return float(total)


@kernel
def purchase_probabilities(decisions: Decisions) -> tuple[Floats, Floats]:
    """The probability of buying each product, and those of each journey's other outcomes.

    The second array has shape (journeys, 3): buying a product never clicked, one of the pool, or nothing.
    """
    products = np.zeros(len(decisions.utility))
    rest = np.zeros((len(decisions.other), 3))
    hazards = np.empty(2 + len(products))
    for j in range(len(rest)):
        for draw in range(decisions.other.shape[1]):
            upper_limit = max(0.0, decisions.other[j, draw] + REACH)
            alternatives = 2.0 ** (decisions.pool_sizes.shape[2] - 2)
            if decisions.pool_sizes[j, draw, 0] < 1.0:
                upper_limit = max(upper_limit, decisions.pool_utility[j, draw] + REACH * decisions.pool_sd)
            for k in members(decisions.offsets, j):
                if decisions.considered[k, draw] > 0.0:
                    upper_limit = max(upper_limit, decisions.utility[k, draw] + REACH)
                    alternatives = alternatives + decisions.considered[k, draw]
            panels = math.ceil(upper_limit / PANEL * (2 if alternatives > MANY_ALTERNATIVES else 1))

            rest[j, 2] += decisions.weights[j, draw] * _all_below(0.0, decisions, j, draw, hazards)
            for panel in range(panels):
                for node in range(len(_NODES)):
                    u = (panel + 0.5 + 0.5 * _NODES[node]) * upper_limit / panels
                    mass = _all_below(u, decisions, j, draw, hazards) * _WEIGHTS[node] * 0.5 * upper_limit / panels
                    mass *= decisions.weights[j, draw]
                    rest[j, 0] += mass * hazards[0]
                    rest[j, 1] += mass * hazards[1]
                    for k in members(decisions.offsets, j):
                        products[k] += mass * hazards[2 + k - decisions.offsets[j]]
    return products, rest
