"""The log likelihood given the ranks, and its gradient by reverse-mode differentiation through each history.

A name `d_x` is the derivative of the log likelihood with respect to x.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.distributions import FAR, Stream, exp, log, uniform
from sojourn.kernels.jit import at, kernel, members
from sojourn.kernels.lanes import (
    WIDTH,
    Lanes,
    any_of,
    clear,
    fill,
    lane,
    lanes,
    maximum,
    minimum,
    routine,
    sqrt,
    total,
    where,
    zeros,
)
from sojourn.kernels.paths.layout import FRESH, Population, Singles, Tiles
from sojourn.kernels.paths.means import own_coefficients, set_row
from sojourn.kernels.paths.ranks import BOUND, NOISE, PROBABILITY, set_root, unrank, workspace

_DENSITY_AT_0 = 1 / math.sqrt(2 * math.pi)


class Gradients(NamedTuple):
    """Sums of derivatives. Where the lane is the first axis, a length of 1 takes all lanes together."""

    d_weights: Singles  # (states, categories, columns but for the places' flags, WIDTH)
    d_place_effects: NDArray[np.float64]  # (lanes, states · places, categories)
    d_difference_roots: NDArray[np.float64]  # (lanes, states · choices, the lower triangle by rows)


class _Workspace(NamedTuple):
    """The adjoints of the backward pass."""

    d_own: Lanes  # the tile's customers' coefficients
    d_utility: Lanes  # through later steps
    d_mean: Lanes
    d_root: Lanes


@kernel
def add_gradients(
    tiles: Tiles,
    population: Population,
    ranks: Singles,
    states: Singles,
    deviations: Singles,
    first: int,
    last: int,
    signs: Stream,
    out: Gradients,
) -> float:
    """Add to `out` the gradient of the tiles from `first` up to `last`, and return their log likelihood.

    If `signs` is not empty, each truncation counts with a random sign times the root of its curvature. A lane's
    gradient then has the Gauss-Newton approximation of the Hessian as its covariance.
    """
    link = lanes(tiles.link)
    page = lanes(tiles.page)
    landing = lanes(tiles.landing)
    x = lanes(tiles.x)
    demographics = lanes(tiles.demographics)
    rank = lanes(ranks)
    state = lanes(states)
    own = lanes(deviations)
    choice = lanes(tiles.choice)
    stream = lanes(signs)
    d_weights = lanes(out.d_weights)
    work = workspace(population)
    lags = population.lags
    roots = population.difference_roots
    size = len(work.mean)
    slots = tiles.slots[min(first + 1, last)] - tiles.slots[first]  # the first is the longest
    rows = zeros((slots, len(work.row)))
    traces = zeros((slots, 3, size))
    utility = zeros((size,))
    d_mean = np.zeros((size, WIDTH), np.float32)
    d_root = np.zeros((size * (size + 1) // 2, WIDTH), np.float32)
    back = _Workspace(zeros(work.coefficients.shape), zeros((size,)), lanes(d_mean), lanes(d_root))
    log_likelihood = 0.0
    for tile in range(first, last):
        own_coefficients(population, demographics[tile], own[tile], work.coefficients)
        for n, t in enumerate(members(tiles.slots, tile)):
            set_row(lags, x[t], utility, landing[t], page[t], work.row)
            for j in range(len(work.row)):
                rows[n, j] = work.row[j]
            likelihood = unrank(population, link[t], state[t], choice[t], rank[t], work, traces[n], utility)
            log_likelihood += total(log(likelihood))
        clear(back.d_own)
        clear(back.d_utility)
        for t in range(tiles.slots[tile + 1] - 1, tiles.slots[tile] - 1, -1):
            if any_of(link[t] >= FRESH):
                n = t - tiles.slots[tile]
                set_root(roots, state[t], choice[t], work.root)
                _back_to_means(link[t], choice[t], rank[t], work.root, traces[n], back, stream)
                _add_by_case(state[t] * (size + 1) + choice[t], d_root, out.d_difference_roots)
                _add_by_case(state[t] * (2 * size) + rows[n, -1], d_mean, out.d_place_effects)
                _back_to_coefficients(state[t], rows[n], work.coefficients, x.shape[1], lags, back)
            else:
                clear(back.d_utility)
        _back_to_weights(population, demographics[tile], own[tile], back.d_own, d_weights)
    return log_likelihood


@routine
def _back_to_means(
    link: Lanes, choice: Lanes, rank: Lanes, root: Lanes, trace: Lanes, back: _Workspace, signs: Lanes
) -> None:
    """The adjoint of `unrank`. Until the end, `d_mean` is with respect to the differences' conditional means."""
    _, d_utility, d_mean, d_root = back
    size = len(d_mean)
    is_step = link >= FRESH
    d_all_utilities = fill(0.0)
    d_all_means = fill(0.0)
    for c in range(size):
        d_all_utilities += d_utility[c]
    for c in range(size - 1, -1, -1):
        bound = minimum(trace[BOUND, c], FAR)
        noise = trace[NOISE, c]
        d_difference = where(choice == c, -d_all_utilities, d_utility[c])
        d_noise = d_difference * root[c, c]
        for d in range(c + 1, size):
            d_noise += d_mean[d] * root[d, c]
        direct = _DENSITY_AT_0 * exp(-0.5 * bound * bound) / trace[PROBABILITY, c]
        if len(signs):
            direct = where(uniform(signs) < 0.5, 1.0, -1.0) * sqrt(maximum(direct * (direct + bound), 0.0))
        noise_per_bound = minimum(rank[c] * exp(minimum(0.5 * (noise * noise - bound * bound), 80.0)), 1.0)
        d_limit = (direct + d_noise * noise_per_bound) / root[c, c]  # the limit is bound · root[c, c]
        d_mean[c] = where(is_step, d_difference - d_limit, 0.0)
        d_all_means += d_mean[c]
        line = d_root[c * (c + 1) // 2 :]
        for d in range(c):
            line[d] = d_mean[c] * trace[NOISE, d]
        line[c] = where(is_step, d_difference * noise - d_limit * bound, 0.0)
    for c in range(size):
        d_mean[c] = where(choice == c, -d_all_means, d_mean[c])


@routine
def _add_by_case(case: Lanes, gradients: Singles, out: NDArray[np.float64]) -> None:
    """Add each lane's derivatives to the row of `out` that its `case` names."""
    for i in range(WIDTH):
        line = out[at(min(i, len(out) - 1)), at(lane(case, i))]
        for j in range(len(gradients)):
            line[j] += gradients[j, i]


@routine
def _back_to_coefficients(
    state: Lanes, row: Lanes, coefficients: Lanes, covariates: int, lags: int, back: _Workspace
) -> None:
    """The adjoint of `set_means`: to the customer's coefficients, and to the utilities of the step before."""
    d_own, d_utility, d_mean, _ = back
    clear(d_utility)
    for s in range(len(d_own)):
        if not any_of(state == s):
            continue
        for c in range(len(d_mean)):
            gradient = where(state == s, d_mean[c], 0.0)
            line = d_own[s, c]
            lag = coefficients[s, c, covariates:]
            for j in range(len(line)):
                line[j] += gradient * row[j]
            for d in range(lags):
                d_utility[d] += gradient * lag[d]


@routine
def _back_to_weights(population: Population, demographics: Lanes, deviations: Lanes, d_own: Lanes, out: Lanes) -> None:
    """The adjoint of `own_coefficients`."""
    count, size, regressors = d_own.shape
    covariates = population.demographic.shape[2]
    blocks = population.blocks
    for s in range(count):
        for c in range(size):
            line = out[s, c]
            gradient = d_own[s, c]
            for j in range(regressors):
                line[j] += gradient[j]
            line = line[regressors:]
            for k in range(covariates):
                for d in range(len(demographics)):
                    line[k * len(demographics) + d] += gradient[k] * demographics[d]
            line = line[covariates * len(demographics) :]
            for b in range(len(blocks) - 1):
                for d in range(size):
                    value = line[b * size + d]
                    for j in range(blocks[b], blocks[b + 1]):
                        value += gradient[at(j)] * deviations[s, d, at(j)]
                    line[b * size + d] = value
