"""The normal distribution on `Lanes`, by polynomials fitted at import, to the limits of single precision."""

import math

import numpy as np
from scipy import special

from sojourn.kernels.jit import inline
from sojourn.kernels.journey.lanes import Lanes, exponent, if_less, mantissa, polynomial, root
from sojourn.kernels.journey.layout import Floats

LIMIT = 8.5  # Φ is taken as flat beyond this many standard deviations
FLOOR = 1e-20  # of a running product of chances. One more factor then cannot make it subnormal, which is slow
_CHEBYSHEV = -np.cos(np.pi * (np.arange(200) + 0.5) / 200)


def _fit(values: Floats, degree: int) -> tuple[np.float32, ...]:
    return tuple(np.polyfit(_CHEBYSHEV, values, degree, w=1 / np.abs(values)).astype(np.float32))


def _tail_polynomial() -> tuple[np.float32, ...]:
    """p such that Φ(-a) = p(a)⁻¹⁶. It is in a itself, not a centred a, to be exact where the tail is large."""
    a = LIMIT * (1 + _CHEBYSHEV) / 2
    values = np.exp(-special.log_ndtr(-a) / 16)
    return tuple(np.polyfit(a, values, 10, w=1 / values / (1 + a**3)).astype(np.float32))


def _quantile_polynomial() -> tuple[np.float32, ...]:
    """Φ⁻¹(p) / (2p - 1), in the fourth root of 1 - ¼ log 4p(1 - p), which runs from 1 to 2."""
    product = np.exp(4 - 4 * (1.5 + _CHEBYSHEV / 2) ** 4)
    distance = np.sqrt(1 - product)
    return _fit(-special.ndtri(product / (2 + 2 * distance)) / distance, 16)


_TAIL, _QUANTILE = _tail_polynomial(), _quantile_polynomial()
_TAIL_SLOPE = tuple((16 * np.polyder(_TAIL)).astype(np.float32))


@inline
def at_least(values: Lanes, bound: Lanes) -> Lanes:
    return if_less(bound, values, values, bound)


@inline
def at_most(values: Lanes, bound: Lanes) -> Lanes:
    return if_less(values, bound, values, bound)


@inline
def log(values: Lanes) -> Lanes:
    m = mantissa(values)
    t = (m - 1) / (m + 1)
    square = t * t
    return exponent(values) * math.log(2) + t * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


@inline
def cdf_and_density(x: Lanes) -> tuple[Lanes, Lanes]:
    a = at_most(at_least(x, 0 - x), LIMIT)
    tail = inverse = 1 / polynomial(_TAIL, a)
    for _ in range(4):
        tail *= tail
    return if_less(x, 0, tail, 1 - tail), polynomial(_TAIL_SLOPE, a) * inverse * tail


@inline
def cdf(x: Lanes) -> Lanes:
    return cdf_and_density(x)[0]


@inline
def quantile(p: Lanes) -> Lanes:
    t = 2 * root(root(1 - 0.25 * log(at_least(4 * p * (1 - p), 1e-26)))) - 3
    return (2 * p - 1) * polynomial(_QUANTILE, t)
