"""The sums that the global regression needs.

Its columns are a step's regressors; the covariates times each demographic; for each block, η times the block's
regressors, whose coefficient is A; and last the utilities.
"""

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.jit import kernel, members
from sojourn.kernels.lanes import Lanes, any_of, fill, lanes, lanewise, routine, total, where, zeros
from sojourn.kernels.paths.layout import FRESH, Index, Population, Singles, Tiles
from sojourn.kernels.paths.means import set_regressors

_BATCH = 64  # slots summed in single precision before they join the total


@kernel
def cross_products(
    tiles: Tiles, population: Population, utilities: Singles, states: Singles, deviations: Singles
) -> NDArray[np.float64]:
    """For each state, the lower triangle of the columns' products over its steps."""
    link, page, landing, x = lanes(tiles.link), lanes(tiles.page), lanes(tiles.landing), lanes(tiles.x)
    demographics, utility, state, own = lanes(tiles.demographics), lanes(utilities), lanes(states), lanes(deviations)
    count, categories, regressors = population.coefficients.shape
    size = regressors + x.shape[1] * demographics.shape[1] + len(population.blocks) * categories
    products, row, batch = np.zeros((count, size, size)), zeros((regressors,)), zeros((size + 3, _BATCH + 1))
    for s in range(count):
        held = 0
        for tile in range(len(own)):
            for t in members(tiles.slots, tile):
                counted = (link[t] >= FRESH) & (state[t] == s)
                if not any_of(counted):
                    continue
                set_regressors(population.lags, x[t], utility[t - 1], landing[t], page[t], row)
                for j in range(regressors):
                    row[j] = batch[j, held] = where(counted, row[j], 0.0)
                _expand(row, x.shape[1], demographics[tile], population.blocks, own[tile, s], batch[regressors:, held])
                for c in range(categories):
                    batch[size - categories + c, held] = where(counted, utility[t, c], 0.0)
                held += 1
                if held == _BATCH:
                    _add_products(batch, held, products[s])
                    held = 0
        _add_products(batch, held, products[s])
    return products


@lanewise
def _expand(row: Lanes, covariates: int, demographics: Lanes, blocks: Index, deviations: Lanes, out: Lanes) -> None:
    for k in range(covariates):
        for d in range(len(demographics)):
            out[k * len(demographics) + d] = row[k] * demographics[d]
    for b in range(len(blocks) - 1):
        for c in range(len(deviations)):
            value = fill(0.0)
            for j in range(blocks[b], blocks[b + 1]):
                value += deviations[c, j] * row[j]
            out[covariates * len(demographics) + b * len(deviations) + c] = value


@routine
def _add_products(batch: Lanes, held: int, products: NDArray[np.float64]) -> None:
    """In squares of four columns by four, whose sums stay in registers."""
    for a in range(0, len(products), 4):
        for b in range(0, a + 1, 4):
            first = second = third = fourth = (fill(0.0), fill(0.0), fill(0.0), fill(0.0))
            for t in range(held):
                others = (batch[b, t], batch[b + 1, t], batch[b + 2, t], batch[b + 3, t])
                first, second = _plus(first, batch[a, t], others), _plus(second, batch[a + 1, t], others)
                third, fourth = _plus(third, batch[a + 2, t], others), _plus(fourth, batch[a + 3, t], others)
            sums = first + second + third + fourth
            for k in range(16):
                if b + k % 4 <= a + k // 4 < len(products):
                    products[a + k // 4, b + k % 4] += total(sums[k])


@lanewise
def _plus(sums: Lanes, x: Lanes, others: Lanes) -> Lanes:
    return sums[0] + x * others[0], sums[1] + x * others[1], sums[2] + x * others[2], sums[3] + x * others[3]
