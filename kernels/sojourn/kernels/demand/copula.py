"""A Gaussian copula over ragged vectors: the flights of one departure day, seen on one booking day.

Two flights in slots h and g have correlation ω[h, g], also when h = g. A vector with c[h] flights in slot h then falls
into independent parts: the slots' sums over √c, with covariance I + A∘ω, where A is √(c[h]·c[g]) off its diagonal and
c[h] − 1 on it; and in each slot c[h] − 1 contrasts with variance 1 − ω[h, h]. Vectors of one stratum with the same
c share a pattern, which needs one inverse and one scatter matrix, of the slots' size however many the flights.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.demand.layout import Floats, Integers
from sojourn.kernels.demand.tails import draw_below
from sojourn.kernels.jit import at, inline, kernel, members


class Vectors(NamedTuple):
    """The vectors of one shard, sorted by pattern, with the bounds that their counts put on the latent values."""

    stratum: Integers  # (patterns,)
    counts: Integers  # (patterns, slots) c
    patterns: Integers  # (patterns + 1,) the first vector of each
    offsets: Integers  # (vectors + 1,) the first value of each
    slot: Integers  # (values,)
    lower: Floats  # (values,) a latent value lies above this
    upper: Floats  # (values,) and not above this


class Latent(NamedTuple):
    """The latent normal values of one shard, with their sufficient statistics for each pattern."""

    values: Floats  # (values,) y*
    scatter: Floats  # (patterns, slots, slots) products of the slots' sums
    squares: Floats  # (patterns, slots) sums of squared values


@inline
def draw_between(lower: float, upper: float, rng: Generator) -> float:
    """A standard normal draw, given that it lies between the bounds."""
    sign = 1.0
    if lower > -upper:  # mirror, so that the interval leans left
        sign = -1.0
        lower, upper = -upper, -lower
    nearest = min(upper, 0.0)
    if (upper - lower) * (0.5 - nearest) < 1.1:
        while True:
            draw = lower + (upper - lower) * rng.random()
            if 2.0 * rng.standard_exponential() >= draw * draw - nearest * nearest:
                return sign * draw
    while True:
        draw = draw_below(upper, rng)
        if not draw < lower:
            return sign * draw


@kernel
def draw_latent(vectors: Vectors, correlation: Floats, latent: Latent, rng: Generator) -> None:
    """A Gibbs sweep (the paper's step 1): redraw each value given the others of its vector, and sum them afresh."""
    slots = correlation.shape[1]
    values = latent.values
    coupling = np.empty((slots, slots))
    sums = np.empty(slots)
    own_precision = np.empty(slots)
    variance = np.empty(slots)
    inverse_sd = np.empty(slots)
    for pattern in range(len(vectors.stratum)):
        omega = correlation[vectors.stratum[pattern]]
        counts = vectors.counts[pattern]
        scatter = latent.scatter[pattern]
        squares = latent.squares[pattern]
        # The precision of values i and j, in slots h and g, is coupling[h, g], plus own_precision[h] if i = j.
        _invert(omega, counts, coupling)
        for h in range(slots):
            for g in range(slots):
                coupling[h, g] /= math.sqrt(max(counts[h], 1) * max(counts[g], 1))
                scatter[h, g] = 0.0
            own_precision[h] = 1 / (1 - omega[h, h])
            squares[h] = 0.0
            coupling[h, h] -= own_precision[h] / max(counts[h], 1)
            variance[h] = 1 / (own_precision[h] + coupling[h, h])
            inverse_sd[h] = math.sqrt(own_precision[h] + coupling[h, h])
        for vector in members(vectors.patterns, pattern):
            for h in range(slots):
                sums[h] = 0.0
            for i in members(vectors.offsets, vector):
                sums[at(vectors.slot[at(i)])] += values[at(i)]
            for i in members(vectors.offsets, vector):
                slot = at(vectors.slot[at(i)])
                old = values[at(i)]
                precision_product = own_precision[slot] * old
                for g in range(slots):
                    precision_product += coupling[slot, g] * sums[g]
                mean = old - precision_product * variance[slot]
                lower = (vectors.lower[at(i)] - mean) * inverse_sd[slot]
                upper = (vectors.upper[at(i)] - mean) * inverse_sd[slot]
                new = mean + draw_between(lower, upper, rng) * inverse_sd[slot] * variance[slot]
                values[at(i)] = new
                sums[slot] += new - old
                squares[slot] += new * new
            for h in range(slots):
                for g in range(slots):
                    scatter[h, g] += sums[h] * sums[g]


@kernel
def log_density(vectors: Vectors, correlation: Floats, latent: Latent, value: Floats, gradient: Floats) -> None:
    """Add each stratum's log density of the latent values, less a constant, to `value`, and its gradient to `gradient`.

    The gradient is in ω[h, g] for g ≤ h. The log density is −∞ if a vector's covariance is not positive definite.
    """
    slots = correlation.shape[1]
    inverse = np.empty((slots, slots))
    product = np.empty((slots, slots))
    scale = np.empty(slots)
    for pattern in range(len(vectors.stratum)):
        stratum = vectors.stratum[pattern]
        counts = vectors.counts[pattern]
        scatter = latent.scatter[pattern]
        omega = correlation[stratum]
        size = vectors.patterns[pattern + 1] - vectors.patterns[pattern]
        log_determinant = _invert(omega, counts, inverse)
        if not math.isfinite(log_determinant):
            value[stratum] = -np.inf
            continue
        value[stratum] -= size * log_determinant / 2
        for h in range(slots):
            scale[h] = 1 / math.sqrt(max(counts[h], 1))
        for h in range(slots):
            for g in range(slots):
                total = 0.0
                for j in range(slots):
                    total += inverse[h, j] * scale[j] * scatter[g, j]
                product[h, g] = total * scale[g]
            value[stratum] -= product[h, h] / 2
        for h in range(slots):
            for g in range(h + 1):
                total = -size * inverse[h, g]
                for j in range(slots):
                    total += product[h, j] * inverse[g, j]
                gradient[stratum, h, g] += total * _loading(counts, h, g) * (0.5 if h == g else 1.0)
            if counts[h] > 1:
                contrasts = size * (counts[h] - 1)
                contrast_variance = 1 - omega[h, h]
                within = latent.squares[pattern, h] - scatter[h, h] / counts[h]
                value[stratum] -= (contrasts * math.log(contrast_variance) + within / contrast_variance) / 2
                gradient[stratum, h, h] += (contrasts - within / contrast_variance) / contrast_variance / 2


@inline
def _loading(counts: Integers, h: int, g: int) -> float:
    """A[h, g], the multiple of ω[h, g] in the covariance of the slots' scaled sums."""
    return max(counts[h] - 1.0, 0.0) if h == g else math.sqrt(counts[h] * counts[g])


@inline
def _invert(omega: Floats, counts: Integers, inverse: Floats) -> float:
    """(I + A∘ω)⁻¹ by Gauss-Jordan elimination. Returns the log determinant, or NaN if no vector could have this ω."""
    slots = len(counts)
    for h in range(slots):
        for g in range(slots):
            inverse[h, g] = (h == g) + _loading(counts, h, g) * omega[h, g]
    log_determinant = 0.0
    for h in range(slots):
        pivot = inverse[h, h]
        if not (pivot > 0 and omega[h, h] < 1):
            return np.nan
        log_determinant += math.log(pivot)
        inverse[h, h] = 1.0
        for g in range(slots):
            inverse[h, g] /= pivot
        for other in range(slots):
            if other != h:
                factor = inverse[other, h]
                inverse[other, h] = 0.0
                for g in range(slots):
                    inverse[other, g] -= factor * inverse[h, g]
    return log_determinant
