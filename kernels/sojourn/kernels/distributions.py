"""Random numbers and the normal distribution for lanes, with no branch. Results are good to about six digits."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import special

from sojourn.kernels.lanes import (
    WIDTH,
    Lanes,
    as_real,
    bits_of,
    fill,
    from_bits,
    lanewise,
    maximum,
    minimum,
    sqrt,
    truncated,
    where,
)

Stream = NDArray[np.uint32]  # (4, WIDTH) the state of a generator for each lane

FAR = 11.0  # standard deviations; further out, probabilities would leave the range of single precision
_LOW, _HIGH = -5.0, 5.5  # log Φ is taken as a parabola below the first, and as flat above the second
_ROOT_HALF = int(np.float32(math.sqrt(0.5)).view(np.uint32))


def _fitted(
    function: Callable[[NDArray[np.float64]], NDArray[np.float64]], low: float, high: float, degree: int
) -> tuple[float, ...]:
    """The middle of the range, then a polynomial about it from its highest power down."""
    middle = (low + high) / 2
    series = Chebyshev.interpolate(lambda x: function(x + middle), degree, (low - middle, high - middle))
    return middle, *series.convert(kind=Polynomial).coef[::-1].tolist()


_POWER_OF_TWO = _fitted(np.exp2, 0, 1, 5)
_LOG_RATIO = _fitted(lambda m: np.log(m) / (m - 1), math.sqrt(0.5), math.sqrt(2), 7)
_SCALED_TAIL = _fitted(lambda t: special.erfcx((3 / t - 3) / math.sqrt(2)) / (2 * t), 3 / (3 + FAR), 1, 7)
_QUANTILE = _fitted(lambda r: special.ndtri_exp(-(r**4)), math.log(2) ** 0.25, 84**0.25, 9)


def _log_cdf_root() -> tuple[float, ...]:
    """The polynomial whose 16th power is −log Φ. It is closest where most utilities fall."""
    x = (_LOW + _HIGH + (_LOW - _HIGH) * np.cos(np.pi * (np.arange(400) + 0.5) / 400)) / 2
    loss = -special.log_ndtr(x)
    root = loss ** (1 / 16)
    return 0.0, *Polynomial.fit(x, root, 12, w=(loss + 1e-4) / root / (1 + 3 * loss**2)).convert().coef[::-1].tolist()


_LOG_CDF = _log_cdf_root()
_LOG_CDF_DERIVATIVE = 0.0, *(-16 * np.polyder(_LOG_CDF[1:])).tolist()
_LOW_DERIVATIVE = math.exp(-0.5 * _LOW**2 - special.log_ndtr(_LOW)) / math.sqrt(2 * math.pi)


@lanewise
def _evaluate(polynomial: tuple[float, ...], x: Lanes) -> Lanes:
    x, value = x - polynomial[0], fill(polynomial[1])
    for power in range(2, len(polynomial)):
        value = value * x + polynomial[power]
    return value


@lanewise
def exp(x: Lanes) -> Lanes:
    """The exponential, for x up to 88. It never falls below exp(−80)."""
    power = maximum(x, -80.0) * math.log2(math.e)
    exponent = truncated(power + 127.0)
    return from_bits(exponent << 23) * _evaluate(_POWER_OF_TWO, power - as_real(exponent - 127))


@lanewise
def log(x: Lanes) -> Lanes:
    """The natural logarithm, for x above 0."""
    shifted = bits_of(x) + (0x3F800000 - _ROOT_HALF)
    mantissa = from_bits((shifted & 0x7FFFFF) + _ROOT_HALF)  # from √½ to √2
    return as_real((shifted >> 23) - 127) * math.log(2) + (mantissa - 1.0) * _evaluate(_LOG_RATIO, mantissa)


@lanewise
def cdf(x: Lanes) -> Lanes:
    """Φ(x), with x taken no further out than `FAR`."""
    distance = minimum(abs(x), FAR)
    t = 3.0 / (3.0 + distance)
    tail = exp(-0.5 * distance * distance) * t * _evaluate(_SCALED_TAIL, t)
    return where(x < 0.0, tail, 1.0 - tail)


@lanewise
def log_cdf_terms(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log Φ(x), within 2e-6 above x = 1 and 1e-4 of its size below; its derivative; and its negated curvature."""
    within, beyond = maximum(minimum(x, _HIGH), _LOW), minimum(x - _LOW, 0.0)
    root = _evaluate(_LOG_CDF, within)
    second = root * root
    fourth = second * second
    eighth = fourth * fourth
    derivative = _evaluate(_LOG_CDF_DERIVATIVE, within) * (root * second) * (fourth * eighth)
    curvature = minimum(maximum(derivative * (derivative + within), 0.0), 1.0)
    return beyond * (_LOW_DERIVATIVE - 0.49 * beyond) - eighth * eighth, derivative - 0.98 * beyond, curvature


@lanewise
def log_cdf(x: Lanes) -> Lanes:
    """log Φ(x), as accurate as `log_cdf_terms`."""
    return log_cdf_terms(x)[0]


@lanewise
def quantile(probability: Lanes) -> Lanes:
    """The standard normal quantile, Φ⁻¹."""
    lower = _evaluate(_QUANTILE, sqrt(sqrt(-log(maximum(minimum(probability, 1.0 - probability), 1e-36)))))
    return where(probability < 0.5, lower, -lower)


def new_stream(rng: Generator) -> Stream:
    """A random generator for each lane, seeded from `rng`."""
    return rng.integers(1, 2**32, (4, WIDTH), np.uint32)


@lanewise
def uniform(stream: Lanes) -> Lanes:
    """A uniform draw strictly between 0 and 1, from Blackman and Vigna's xoshiro128++."""
    a, b, c, d = stream[0], stream[1], stream[2] ^ stream[0], stream[3] ^ stream[1]
    mixed = a + stream[3]
    stream[0], stream[1], stream[2], stream[3] = a ^ d, b ^ c, c ^ (b << 9), (d << 11) | (d >> 21)
    return as_real(((((mixed << 7) | (mixed >> 25)) + a) >> 8) | 1) * 2.0**-24


@lanewise
def normal(stream: Lanes) -> Lanes:
    """A standard normal draw."""
    return quantile(uniform(stream))


@lanewise
def below(bound: Lanes, stream: Lanes) -> tuple[Lanes, Lanes]:
    """A standard normal draw, given that it is below `bound`, and the probability of that."""
    probability = cdf(bound)
    draw = quantile(probability * uniform(stream))
    # Beyond FAR the tail is all but exponential, with a scale of 1 / |bound|.
    return minimum(where(bound < -FAR, bound - (draw + FAR) * FAR / bound, draw), bound), probability


@lanewise
def pick(weight: Lanes, stream: Lanes) -> Lanes:
    """A categorical draw: a position, with probabilities in proportion to the weights."""
    mass, position = fill(0.0), fill(0.0)
    for s in range(len(weight)):
        mass += weight[s]
    left = mass * uniform(stream)
    for s in range(len(weight)):
        position = where((left >= 0.0) & (weight[s] > 0.0), s, position)
        left -= weight[s]
    return position
