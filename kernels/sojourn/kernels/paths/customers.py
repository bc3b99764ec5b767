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

# The lags' deviations η have a spectral norm below NORM_BOUND·√categories, so that the global step can ensure
# the stationarity of every customer's Φ. A standard normal matrix passes about 9 times in 10.
NORM_BOUND = 2.0


class Workspace(NamedTuple):
    """Scratch arrays for drawing η. `varying` counts the regressors in which customers differ."""

    shift: Lanes  # (categories, varying) A·η
    residual: Lanes  # (categories, varying) the part of r'X that other blocks leave unexplained
    draw: Lanes  # (categories, varying) Q'η
    matrix: Lanes  # (varying, varying) a precision, and then its Cholesky factor


@allocating
def workspace(categories: int, varying: int) -> Workspace:
    """A new `Workspace`."""
    shape = (categories, varying)
    return Workspace(zeros(shape), zeros(shape), zeros(shape), zeros((varying, varying)))


@kernel
def draw_deviations(
    tiles: Tiles, population: Population, utilities: Singles, states: Singles, deviations: Singles, seeds: Stream
) -> None:
    """Draw every customer's η, in place, given the utilities and the states."""
    link = lanes(tiles.link)
    page = lanes(tiles.page)
    landing = lanes(tiles.landing)
    x = lanes(tiles.x)
    demographics = lanes(tiles.demographics)
    utility = lanes(utilities)
    state = lanes(states)
    own = lanes(deviations)
    count, categories, regressors = population.coefficients.shape
    varying = own.shape[3]
    stream = lanes(seeds)
    expected = zeros((count, categories, regressors))
    row = zeros((regressors + 1,))
    mean = zeros((categories,))
    sufficient = zeros((count, varying + categories, varying))
    work = workspace(categories, varying)
    for tile in range(len(own)):
        expected_coefficients(population, demographics[tile], expected)
        clear(sufficient)
        for t in members(tiles.slots, tile):
            set_row(population.lags, x[t], utility[t - 1], landing[t], page[t], row)
            set_means(population, expected, state[t], row, mean)
            add_sufficient_statistics(where(link[t] >= FRESH, state[t], -1.0), row, utility[t], mean, sufficient)
        redraw(population, sufficient, own[tile], work, stream)


@lanewise
def add_sufficient_statistics(state: Lanes, row: Lanes, utility: Lanes, expected: Lanes, sufficient: Lanes) -> None:
    """Add one step to the sufficient statistics of η.

    For each state, `sufficient` holds the lower triangle of the varying regressors' X'X, and below it r'X. The
    residual r is from the mean that is `expected` of a customer with no deviations.
    """
    varying = sufficient.shape[2]
    for s in range(len(sufficient)):
        if not any_of(state == s):
            continue
        for j in range(varying + len(utility)):
            value = row[j] if j < varying else utility[j - varying] - expected[j - varying]
            value = where(state == s, value, 0.0)
            line = sufficient[s, j]
            for k in range(min(j + 1, varying)):
                line[k] += value * row[k]


@routine
def redraw(population: Population, sufficient: Lanes, deviations: Lanes, work: Workspace, stream: Lanes) -> None:
    """Draw each block of η given the others. Rotated by Q, the categories of a block are independent regressions."""
    blocks = population.blocks
    (shift, residual, draw, matrix) = work
    count, categories, varying = deviations.shape
    for s in range(count):
        own = deviations[s]
        products = sufficient[s]
        for b in range(1, len(blocks) - 1):
            _multiply(population.loadings[s, b], own, blocks[b], blocks[b + 1], shift)
        for b in range(len(blocks) - 1):
            low = blocks[b]
            high = blocks[b + 1]
            for c in range(categories):
                for j in range(low, high):
                    value = products[varying + c, j]
                    for k in range(low):
                        value -= shift[c, k] * products[j, k]
                    for k in range(high, varying):
                        value -= shift[c, at(k)] * products[at(k), j]
                    residual[c, j] = value
            _multiply(population.projection[s, b], residual, low, high, draw)
            for c in range(categories):
                for j in range(low, high):
                    for k in range(low, j + 1):
                        matrix[j, k] = population.eigenvalues[s, b, c] * products[j, k] + (1.0 if j == k else 0.0)
                factor(matrix, low, high)
                solve_forward(matrix, low, high, draw[c])
                for j in range(low, high):
                    draw[c, j] += normal(stream)
                solve_backward(matrix, low, high, draw[c])
            margin = _norm_margin(draw, low, high, matrix) if population.lags and high == varying else fill(1.0)
            _multiply(population.eigenvectors[s, b], draw, low, high, residual)
            for c in range(categories):
                for j in range(low, high):
                    own[c, j] = where(margin > 0.0, residual[c, j], own[c, j])
            _multiply(population.loadings[s, b], own, low, high, shift)


@routine
def draw_from_prior(population: Population, deviations: Lanes, work: Workspace, stream: Lanes) -> None:
    """Draw η from the standard normal, by rejection until the lags' block is within the bound on its norm."""
    count, categories, varying = deviations.shape
    first_lag = varying - population.lags if varying else 0
    for s in range(count):
        waiting = fill(1.0)
        first = 0
        while any_of(waiting > 0.0):
            for c in range(categories):
                for j in range(first, varying):
                    deviations[s, c, j] = where(waiting > 0.0, normal(stream), deviations[s, c, j])
            waiting = where(_norm_margin(deviations[s], first_lag, varying, work.matrix) > 0.0, 0.0, 1.0)
            first = first_lag


@routine
def _multiply(matrix: Singles, columns: Lanes, low: int, high: int, out: Lanes) -> None:
    """Set the columns `low` up to `high` of `out` to those of `matrix @ columns`."""
    for c in range(len(matrix)):
        for j in range(low, high):
            value = fill(0.0)
            for d in range(len(matrix)):
                value += matrix[c, d] * columns[d, at(j)]
            out[c, at(j)] = value


@lanewise
def _norm_margin(draw: Lanes, low: int, high: int, matrix: Lanes) -> Lanes:
    """Positive where the spectral norm is within its bound, which is where bound² − η'η is positive definite."""
    for j in range(low, high):
        for k in range(low, j + 1):
            value = fill(NORM_BOUND**2 * len(draw) if j == k else 0.0)
            for c in range(len(draw)):
                value -= draw[c, at(j)] * draw[c, at(k)]
            matrix[j, k] = value
    return factor(matrix, low, high)
