"""Exact purchase probabilities, when each product is considered only with some chance.

An alternative's utility has a CDF F: 1 - g + g Φ(u - v) for a product. It is bought with chance ∫₀^∞ (F'/F) ΠF du, and
nothing is bought with chance ΠF(0).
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
CROWD = 40.0  # with more alternatives than this the best one's utility is sharply peaked, so panels are halved
_PER_UNIT = 32
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def _taylor_pieces() -> Floats:
    """Quintics of Φ around knots. Φ and φ are both good to 2e-11."""
    knots = np.arange(-REACH * _PER_UNIT, REACH * _PER_UNIT + 1) / _PER_UNIT
    density = np.exp(-0.5 * knots**2) / math.sqrt(2 * math.pi)
    slopes = [(-1) ** n * special.eval_hermitenorm(n, knots) * density / math.factorial(n + 1) for n in range(5)]
    return np.column_stack([special.ndtr(knots), *slopes])


_PIECES = _taylor_pieces()


class Decisions(NamedTuple):
    """Purchase decisions under several draws of the preferences. The *pool* is the products that are yet to be seen."""

    offsets: NDArray[np.int64]  # of each journey's products
    utility: Floats  # (products, draws)
    considered: Floats  # (products, draws) g
    other: Floats  # (journeys, draws) the utility of buying a product never clicked, or -inf
    pool_utility: Floats  # (journeys, draws)
    pool_sd: float  # of a pool product's utility, noise included
    pool_sizes: Floats  # (journeys, draws, sizes) the chances that 0, 1, 2, 4, 8 ... of them will be considered
    weights: Floats  # (journeys, draws)


@inline
def _cdf_and_density(x: float) -> tuple[float, float]:
    if not abs(x) < REACH:
        return (1.0 if x > 0 else 0.0), 0.0
    piece = at((x + REACH) * _PER_UNIT + 0.5)
    t = x + REACH - float(piece) / _PER_UNIT
    b, c, d, e, f = _PIECES[piece, 1], _PIECES[piece, 2], _PIECES[piece, 3], _PIECES[piece, 4], _PIECES[piece, 5]
    cdf = _PIECES[piece, 0] + t * (b + t * (c + t * (d + t * (e + t * f))))
    return cdf, b + t * (2 * c + t * (3 * d + t * (4 * e + t * 5 * f)))


@inline
def _all_below(u: float, given: Decisions, j: int, draw: int, hazards: Floats) -> float:
    """ΠF(u). `hazards` gets F'/F of the other product, of the pool, and then of each product."""
    total, density = _cdf_and_density(u - given.other[j, draw])
    hazards[0] = density / max(total, 1e-300)

    cdf, density = _cdf_and_density((u - given.pool_utility[j, draw]) / given.pool_sd)
    pool, power, rise = given.pool_sizes[j, draw, 0], cdf, 1.0
    slope = 0.0
    for size in range(1, given.pool_sizes.shape[2]):
        pool += given.pool_sizes[j, draw, size] * power
        slope += given.pool_sizes[j, draw, size] * rise
        power, rise = power * power, 2 * power * rise
    hazards[1] = slope * density / given.pool_sd / max(pool, 1e-300)
    total *= pool

    for k in members(given.offsets, j):
        g = given.considered[k, draw]
        cdf, density = _cdf_and_density(u - given.utility[k, draw])
        cdf = 1.0 - g + g * cdf
        hazards[2 + k - given.offsets[j]] = g * density / max(cdf, 1e-300)
        total *= cdf
    return float(total)


@kernel
def purchase_chances(given: Decisions) -> tuple[Floats, Floats]:
    """The chance of buying each product; and for each journey, of buying another product, one of the pool, or none."""
    products, rest = np.zeros(len(given.utility)), np.zeros((len(given.other), 3))
    hazards = np.empty(2 + len(products))
    for j in range(len(rest)):
        for draw in range(given.other.shape[1]):
            top = max(0.0, given.other[j, draw] + REACH)
            crowd = 2.0 ** (given.pool_sizes.shape[2] - 2)
            if given.pool_sizes[j, draw, 0] < 1.0:
                top = max(top, given.pool_utility[j, draw] + REACH * given.pool_sd)
            for k in members(given.offsets, j):
                if given.considered[k, draw] > 0.0:
                    top, crowd = max(top, given.utility[k, draw] + REACH), crowd + given.considered[k, draw]
            panels = math.ceil(top / PANEL * (2 if crowd > CROWD else 1))

            rest[j, 2] += given.weights[j, draw] * _all_below(0.0, given, j, draw, hazards)
            for panel in range(panels):
                for node in range(len(_NODES)):
                    u = (panel + 0.5 + 0.5 * _NODES[node]) * top / panels
                    mass = _all_below(u, given, j, draw, hazards) * _WEIGHTS[node] * 0.5 * top / panels
                    mass *= given.weights[j, draw]
                    rest[j, 0] += mass * hazards[0]
                    rest[j, 1] += mass * hazards[1]
                    for k in members(given.offsets, j):
                        products[k] += mass * hazards[2 + k - given.offsets[j]]
    return products, rest
