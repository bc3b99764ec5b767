"""The standard normal distribution: its log CDF, and draws from its tails."""

import math

import numpy as np
from numpy.random import Generator
from scipy import special

from sojourn.kernels.jit import at, inline

_LIMIT = 8.5
_PER_UNIT = 64


def _cubic_pieces() -> np.ndarray:
    """Hermite cubics of log Φ between knots, good to 1e-11."""
    knots = np.arange(-_LIMIT * _PER_UNIT, _LIMIT * _PER_UNIT + 2) / _PER_UNIT
    value = special.log_ndtr(knots)
    slope = np.exp(-0.5 * knots**2 - value) / math.sqrt(2 * math.pi) / _PER_UNIT
    rise = np.diff(value)
    return np.column_stack(
        [value[:-1], slope[:-1], 3 * rise - 2 * slope[:-1] - slope[1:], slope[:-1] + slope[1:] - 2 * rise]
    )


_PIECES = _cubic_pieces()


@inline
def _far_tail(x: float) -> tuple[float, float, float]:
    """From Laplace's continued fraction for φ/Φ."""
    slope, depth = -x, 3.0 + 100.0 // -x
    while depth > 0.0:
        slope, depth = -x + depth / slope, depth - 1.0
    return -0.5 * x * x - 0.5 * math.log(2 * math.pi) - math.log(slope), slope, min(slope * (slope + x), 1.0)


@inline
def log_cdf_terms(x: float) -> tuple[float, float, float]:
    """log Φ(x), its slope and its negated curvature. The last is good to about 1e-5, which serves for proposals."""
    if not x > -_LIMIT:  # or NaN
        return _far_tail(x)
    position = (min(x, _LIMIT) + _LIMIT) * _PER_UNIT
    piece = at(position)
    t = position - float(piece)
    a, b, c, d = _PIECES[piece, 0], _PIECES[piece, 1], _PIECES[piece, 2], _PIECES[piece, 3]
    return (
        a + t * (b + t * (c + t * d)),
        _PER_UNIT * (b + t * (2 * c + 3 * t * d)),
        -(_PER_UNIT**2) * (2 * c + 6 * t * d),
    )


@inline
def log_cdf(x: float) -> float:
    """log Φ(x)."""
    return log_cdf_terms(x)[0]


@inline
def draw_below(bound: float, rng: Generator) -> float:
    """A standard normal draw, given that it is below `bound`."""
    if bound > 0.0:
        while True:
            draw = rng.standard_normal()
            if draw < bound:
                return draw
    if bound > -0.6:
        while True:
            draw = -abs(rng.standard_normal())
            if draw < bound:
                return draw
    if not bound > -1e100:
        return bound  # NaN would never be accepted
    # Robert (1995): an exponential proposal at its best rate.
    rate = 0.5 * (math.sqrt(bound * bound + 4.0) - bound)
    while True:
        draw = bound - rng.standard_exponential() / rate
        if 2.0 * rng.standard_exponential() >= (draw + rate) ** 2:
            return draw


@inline
def draw_above(bound: float, rng: Generator) -> float:
    """A standard normal draw, given that it is above `bound`."""
    return -draw_below(-bound, rng)
