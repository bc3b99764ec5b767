"""The sums that the global regression needs.

Its columns are a step's regressors; its place's flags; the covariates times each demographic; for each block, η times
the block's regressors, whose coefficient is A; and last the utilities.
"""

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.jit import at, kernel, members
from sojourn.kernels.lanes import (
    WIDTH,
    Lanes,
    fill,
    gather,
    lane,
    lanes,
    lanewise,
    routine,
    truncated,
    view,
    where,
    zeros,
)
from sojourn.kernels.paths.layout import FRESH, Integers, Population, Singles, Tiles
from sojourn.kernels.paths.means import set_row

_BATCH = 128  # steps summed in single precision before they join the total
_STRIP = 6  # columns whose products are summed together


@kernel
def cross_products(
    tiles: Tiles, population: Population, utilities: Singles, states: Singles, deviations: Singles
) -> NDArray[np.float64]:
    """For each state, the lower triangle of the columns' products over its steps."""
    link = lanes(tiles.link)
    page = lanes(tiles.page)
    landing = lanes(tiles.landing)
    x = lanes(tiles.x)
    demographics = lanes(tiles.demographics)
    utility = lanes(utilities)
    state = lanes(states)
    own = lanes(deviations)
    count, categories, regressors = population.coefficients.shape
    flags = population.place_flags
    common = regressors + len(flags)
    size = common + x.shape[1] * demographics.shape[1] + len(population.blocks) * categories
    products = np.zeros((count, size, size))
    row = zeros((size,))
    held = np.zeros(count, np.int64)
    batches = np.zeros((count, _BATCH, -(-(size + _STRIP) // WIDTH) * WIDTH), np.float32)
    for tile in range(len(own)):
        for t in members(tiles.slots, tile):
            set_row(population.lags, x[t], utility[t - 1], landing[t], page[t], row)
            place = truncated(row[regressors])
            for j in range(len(flags)):
                row[regressors + j] = gather(flags[j], place)
            _expand(row, x.shape[1], demographics[tile], population.blocks, own[tile], state[t], row[common:])
            for c in range(categories):
                row[size - categories + c] = utility[t, c]
            for i in range(WIDTH):
                if lane(link[t], i) >= FRESH:
                    s = at(lane(state[t], i))
                    _copy_lane(row, i, batches, s, held[s])
                    held[s] += 1
                    if held[s] == _BATCH:
                        _add_products(batches[s], products[s])
                        held[s] = 0
    for s in range(count):
        _add_products(batches[s, : held[s]], products[s])
    return products


@lanewise
def _expand(
    row: Lanes, covariates: int, demographics: Lanes, blocks: Integers, deviations: Lanes, state: Lanes, out: Lanes
) -> None:
    """Set `out` to the columns of Π and of A: covariates times demographics, and η times each block's regressors."""
    for k in range(covariates):
        for d in range(len(demographics)):
            out[k * len(demographics) + d] = row[k] * demographics[d]
    count, categories, _ = deviations.shape
    for s in range(count):
        for b in range(len(blocks) - 1):
            own = out[covariates * len(demographics) + b * categories :]
            for c in range(categories):
                value = fill(0.0)
                for j in range(blocks[b], blocks[b + 1]):
                    value += deviations[s, c, at(j)] * row[at(j)]
                own[c] = where(state == s, value, own[c])


@lanewise
def _copy_lane(row: Lanes, i: int, batches: Singles, s: int, place: int) -> None:
    for j in range(len(row)):
        batches[s, at(place), j] = lane(row[j], i)


@routine
def _add_products(batch: Singles, products: NDArray[np.float64]) -> None:
    """Add `batch.T @ batch` to the lower triangle of `products`.

    Here the lanes hold columns. The sums of `_STRIP` columns by `WIDTH` just fit in AVX2's registers.
    """
    wide = view(batch, 0, (len(batch), batch.shape[1] // WIDTH))
    for b in range(0, len(products), WIDTH):
        for a in range(b, len(products), _STRIP):
            upper = lower = (fill(0.0), fill(0.0), fill(0.0))
            for t in range(len(batch)):
                others = wide[t, at(b // WIDTH)]
                upper = _plus(upper, batch, t, a, others)
                lower = _plus(lower, batch, t, a + 3, others)
            sums = upper + lower
            for k in range(min(_STRIP, len(products) - a)):
                own = sums[k]
                line = products[a + k, b:]
                for i in range(min(WIDTH, a + k + 1 - b)):
                    line[i] += lane(own, i)


@lanewise
def _plus(sums: Lanes, batch: Singles, t: int, a: int, others: Lanes) -> Lanes:
    """Three running sums, each plus `others` times one of the columns from `a` on."""
    x = batch[t, at(a)]
    y = batch[t, at(a + 1)]
    z = batch[t, at(a + 2)]
    return sums[0] + x * others, sums[1] + y * others, sums[2] + z * others
