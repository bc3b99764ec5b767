"""The log likelihood given the ranks, and its slopes, by the chain rule run backwards through each history.

A name that starts with `by_` is the slope in what follows.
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
from sojourn.kernels.paths.ranks import BOUND, CHANCE, NOISE, set_root, unrank, workspace

_PEAK = 1 / math.sqrt(2 * math.pi)


class Slopes(NamedTuple):
    """Where the lane is the first axis, a length of 1 takes all lanes together."""

    by_weights: Singles  # (states, categories, columns but for the places' flags, WIDTH)
    by_place_effects: NDArray[np.float64]  # (lanes, states · places, categories)
    by_gap_roots: NDArray[np.float64]  # (lanes, states · choices, the lower triangle by rows)


class _Workspace(NamedTuple):
    by_own: Lanes  # the tile's customers' coefficients
    by_utility: Lanes  # through later steps
    by_mean: Lanes
    by_root: Lanes


@kernel
def add_slopes(
    tiles: Tiles,
    population: Population,
    ranks: Singles,
    states: Singles,
    deviations: Singles,
    first: int,
    last: int,
    signs: Stream,
    out: Slopes,
) -> float:
    """Of the tiles from `first` up to `last`. Returns their log likelihood.

    If `signs` is not empty, each truncation counts with a random sign times the root of its curvature. A lane's slopes
    then have the Gauss-Newton approximation of the Hessian as their covariance.
    """
    link, page, landing, x = lanes(tiles.link), lanes(tiles.page), lanes(tiles.landing), lanes(tiles.x)
    demographics, rank, state, own = lanes(tiles.demographics), lanes(ranks), lanes(states), lanes(deviations)
    choice, stream, by_weights = lanes(tiles.choice), lanes(signs), lanes(out.by_weights)
    work, lags, roots = workspace(population), population.lags, population.gap_roots
    size, slots = len(work.mean), tiles.slots[min(first + 1, last)] - tiles.slots[first]  # the first is the longest
    rows, traces, utility = zeros((slots, len(work.row))), zeros((slots, 3, size)), zeros((size,))
    by_mean, by_root = np.zeros((size, WIDTH), np.float32), np.zeros((size * (size + 1) // 2, WIDTH), np.float32)
    back = _Workspace(zeros(work.coefficients.shape), zeros((size,)), lanes(by_mean), lanes(by_root))
    log_likelihood = 0.0
    for tile in range(first, last):
        own_coefficients(population, demographics[tile], own[tile], work.coefficients)
        for n, t in enumerate(members(tiles.slots, tile)):
            set_row(lags, x[t], utility, landing[t], page[t], work.row)
            for j in range(len(work.row)):
                rows[n, j] = work.row[j]
            log_likelihood += total(
                log(unrank(population, link[t], state[t], choice[t], rank[t], work, traces[n], utility))
            )
        clear(back.by_own)
        clear(back.by_utility)
        for t in range(tiles.slots[tile + 1] - 1, tiles.slots[tile] - 1, -1):
            if any_of(link[t] >= FRESH):
                n = t - tiles.slots[tile]
                set_root(roots, state[t], choice[t], work.root)
                _back_to_means(link[t], choice[t], rank[t], work.root, traces[n], back, stream)
                _add_by_case(state[t] * (size + 1) + choice[t], by_root, out.by_gap_roots)
                _add_by_case(state[t] * (2 * size) + rows[n, -1], by_mean, out.by_place_effects)
                _back_to_coefficients(state[t], rows[n], work.coefficients, x.shape[1], lags, back)
            else:
                clear(back.by_utility)
        _back_to_weights(population, demographics[tile], own[tile], back.by_own, by_weights)
    return log_likelihood


@routine
def _back_to_means(
    link: Lanes, choice: Lanes, rank: Lanes, root: Lanes, trace: Lanes, back: _Workspace, signs: Lanes
) -> None:
    """`unrank`, backwards. `by_mean` holds the slopes in the gaps' conditional means until the end."""
    _, by_utility, by_mean, by_root = back
    size, is_step, by_all_utilities, by_all_means = len(by_mean), link >= FRESH, fill(0.0), fill(0.0)
    for c in range(size):
        by_all_utilities += by_utility[c]
    for c in range(size - 1, -1, -1):
        bound, noise = minimum(trace[BOUND, c], FAR), trace[NOISE, c]
        by_gap = where(choice == c, -by_all_utilities, by_utility[c])
        by_noise = by_gap * root[c, c]
        for d in range(c + 1, size):
            by_noise += by_mean[d] * root[d, c]
        direct = _PEAK * exp(-0.5 * bound * bound) / trace[CHANCE, c]
        if len(signs):
            direct = where(uniform(signs) < 0.5, 1.0, -1.0) * sqrt(maximum(direct * (direct + bound), 0.0))
        noise_per_bound = minimum(rank[c] * exp(minimum(0.5 * (noise * noise - bound * bound), 80.0)), 1.0)
        by_room = (direct + by_noise * noise_per_bound) / root[c, c]  # the room is the bound times root[c, c]
        by_mean[c] = where(is_step, by_gap - by_room, 0.0)
        by_all_means += by_mean[c]
        line = by_root[c * (c + 1) // 2 :]
        for d in range(c):
            line[d] = by_mean[c] * trace[NOISE, d]
        line[c] = where(is_step, by_gap * noise - by_room * bound, 0.0)
    for c in range(size):
        by_mean[c] = where(choice == c, -by_all_means, by_mean[c])


@routine
def _add_by_case(case: Lanes, slopes: Singles, out: NDArray[np.float64]) -> None:
    for i in range(WIDTH):
        line = out[at(min(i, len(out) - 1)), at(lane(case, i))]
        for j in range(len(slopes)):
            line[j] += slopes[j, i]


@routine
def _back_to_coefficients(
    state: Lanes, row: Lanes, coefficients: Lanes, covariates: int, lags: int, back: _Workspace
) -> None:
    """And to the utilities of the step before."""
    by_own, by_utility, by_mean, _ = back
    clear(by_utility)
    for s in range(len(by_own)):
        for c in range(len(by_mean) if any_of(state == s) else 0):
            slope, line, lag = where(state == s, by_mean[c], 0.0), by_own[s, c], coefficients[s, c, covariates:]
            for j in range(len(line)):
                line[j] += slope * row[j]
            for d in range(lags):
                by_utility[d] += slope * lag[d]


@routine
def _back_to_weights(population: Population, demographics: Lanes, deviations: Lanes, by_own: Lanes, out: Lanes) -> None:
    """`own_coefficients`, backwards."""
    count, size, regressors = by_own.shape
    covariates, blocks = population.demographic.shape[2], population.blocks
    for s in range(count):
        for c in range(size):
            line, slope = out[s, c], by_own[s, c]
            for j in range(regressors):
                line[j] += slope[j]
            line = line[regressors:]
            for k in range(covariates):
                for d in range(len(demographics)):
                    line[k * len(demographics) + d] += slope[k] * demographics[d]
            line = line[covariates * len(demographics) :]
            for b in range(len(blocks) - 1):
                for d in range(size):
                    value = line[b * size + d]
                    for j in range(blocks[b], blocks[b + 1]):
                        value += slope[at(j)] * deviations[s, d, at(j)]
                    line[b * size + d] = value
