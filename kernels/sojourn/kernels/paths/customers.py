"""Each customer's deviations from the population's coefficients: the paper's steps 3 and 4."""

from typing import NamedTuple

from sojourn.kernels.distributions import Stream, normal
from sojourn.kernels.jit import at, kernel, members
from sojourn.kernels.lanes import (
    Lanes,
    allocating,
    any_of,
    clear,
    fill,
    lanes,
    lanewise,
    routine,
    where,
    zeros,
)
from sojourn.kernels.matrices import factor, solve_backward, solve_forward
from sojourn.kernels.paths.layout import FRESH, Population, Singles, Tiles
from sojourn.kernels.paths.means import expected_coefficients, set_means, set_row

# The lags' deviations η have a spectral norm below REACH·√categories, which lets the global step vouch for the
# stationarity of every customer's Φ. A standard normal matrix passes about 9 times in 10.
REACH = 2.0


class Workspace(NamedTuple):
    shift: Lanes  # (categories, varying) A·η
    rest: Lanes  # (categories, varying) the evidence that other blocks leave unexplained
    draw: Lanes  # (categories, varying) Q'η
    matrix: Lanes


@allocating
def workspace(categories: int, varying: int) -> Workspace:
    shape = (categories, varying)
    return Workspace(zeros(shape), zeros(shape), zeros(shape), zeros((varying, varying)))


@kernel
def draw_deviations(
    tiles: Tiles, population: Population, utilities: Singles, states: Singles, deviations: Singles, seeds: Stream
) -> None:
    """η given the utilities and the states."""
    link, page, landing, x = lanes(tiles.link), lanes(tiles.page), lanes(tiles.landing), lanes(tiles.x)
    demographics, utility, state, own = lanes(tiles.demographics), lanes(utilities), lanes(states), lanes(deviations)
    count, categories, regressors = population.coefficients.shape
    varying, stream = own.shape[3], lanes(seeds)
    expected, row, mean = zeros((count, categories, regressors)), zeros((regressors + 1,)), zeros((categories,))
    evidence, work = zeros((count, varying + categories, varying)), workspace(categories, varying)
    for tile in range(len(own)):
        expected_coefficients(population, demographics[tile], expected)
        clear(evidence)
        for t in members(tiles.slots, tile):
            set_row(population.lags, x[t], utility[t - 1], landing[t], page[t], row)
            set_means(population, expected, state[t], row, mean)
            add_evidence(where(link[t] >= FRESH, state[t], -1.0), row, utility[t], mean, evidence)
        redraw(population, evidence, own[tile], work, stream)


@lanewise
def add_evidence(state: Lanes, row: Lanes, utility: Lanes, expected: Lanes, evidence: Lanes) -> None:
    """For each state, `evidence` holds the lower triangle of the varying regressors' X'X, and below it r'X.

    The residual r is from the mean that is `expected` of a customer with no deviations.
    """
    varying = evidence.shape[2]
    for s in range(len(evidence)):
        for j in range(varying + len(utility) if any_of(state == s) else 0):
            value = row[j] if j < varying else utility[j - varying] - expected[j - varying]
            value, line = where(state == s, value, 0.0), evidence[s, j]
            for k in range(min(j + 1, varying)):
                line[k] += value * row[k]


@routine
def redraw(population: Population, evidence: Lanes, deviations: Lanes, work: Workspace, stream: Lanes) -> None:
    """Each block given the others. Turned by Q, the categories of a block are independent regressions."""
    blocks, (shift, rest, draw, matrix) = population.blocks, work
    count, categories, varying = deviations.shape
    for s in range(count):
        own, products = deviations[s], evidence[s]
        for b in range(1, len(blocks) - 1):
            _multiply(population.loadings[s, b], own, blocks[b], blocks[b + 1], shift)
        for b in range(len(blocks) - 1):
            low, high = blocks[b], blocks[b + 1]
            for c in range(categories):
                for j in range(low, high):
                    value = products[varying + c, j]
                    for k in range(low):
                        value -= shift[c, k] * products[j, k]
                    for k in range(high, varying):
                        value -= shift[c, at(k)] * products[at(k), j]
                    rest[c, j] = value
            _multiply(population.gain[s, b], rest, low, high, draw)
            for c in range(categories):
                for j in range(low, high):
                    for k in range(low, j + 1):
                        matrix[j, k] = population.strength[s, b, c] * products[j, k] + (1.0 if j == k else 0.0)
                factor(matrix, low, high)
                solve_forward(matrix, low, high, draw[c])
                for j in range(low, high):
                    draw[c, j] += normal(stream)
                solve_backward(matrix, low, high, draw[c])
            room = _room(draw, low, high, matrix) if population.lags and high == varying else fill(1.0)
            _multiply(population.turn[s, b], draw, low, high, rest)
            for c in range(categories):
                for j in range(low, high):
                    own[c, j] = where(room > 0.0, rest[c, j], own[c, j])
            _multiply(population.loadings[s, b], own, low, high, shift)


@routine
def draw_from_prior(population: Population, deviations: Lanes, work: Workspace, stream: Lanes) -> None:
    count, categories, varying = deviations.shape
    first_lag = varying - population.lags if varying else 0
    for s in range(count):
        waiting, first = fill(1.0), 0
        while any_of(waiting > 0.0):
            for c in range(categories):
                for j in range(first, varying):
                    deviations[s, c, j] = where(waiting > 0.0, normal(stream), deviations[s, c, j])
            waiting, first = where(_room(deviations[s], first_lag, varying, work.matrix) > 0.0, 0.0, 1.0), first_lag


@routine
def _multiply(matrix: Singles, columns: Lanes, low: int, high: int, out: Lanes) -> None:
    for c in range(len(matrix)):
        for j in range(low, high):
            value = fill(0.0)
            for d in range(len(matrix)):
                value += matrix[c, d] * columns[d, at(j)]
            out[c, at(j)] = value


@lanewise
def _room(draw: Lanes, low: int, high: int, matrix: Lanes) -> Lanes:
    """Positive where the spectral norm is within reach, which is where reach² − η'η is positive definite."""
    for j in range(low, high):
        for k in range(low, j + 1):
            value = fill(REACH**2 * len(draw) if j == k else 0.0)
            for c in range(len(draw)):
                value -= draw[c, at(j)] * draw[c, at(k)]
            matrix[j, k] = value
    return factor(matrix, low, high)
