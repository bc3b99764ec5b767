"""Draws from a normal tail, one at a time and in double precision, which the lanes of `kernels.distributions` lack."""

import math

from numpy.random import Generator

from sojourn.kernels.jit import inline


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
