"""Linear predictors and weighted sums over rows that are sorted by cell.

A cell is one (stage, segment, message), and a group is the cells of one (stage, segment). `bounds` has the first row of
each cell. `x` has shape (columns, rows), so that every inner loop runs along memory.
"""

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.jit import at, kernel, members

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Bounds = NDArray[np.int64]

TILE = 384  # rows whose columns fit the first-level cache together


@kernel
def log_odds(bounds: Bounds, x: Singles, offset: Singles, constants: Floats, slopes: Floats, out: Floats) -> None:
    """Write each row's linear predictor, equation (3), to `out`.

    `constants` has one value for each cell, and `slopes` one row for each group.
    """
    for cell in range(len(constants)):
        for row in members(bounds, cell):
            out[at(row)] = offset[at(row)] + constants[cell]
    messages = len(constants) // len(slopes)
    for group in range(len(slopes)):
        end = bounds[(group + 1) * messages]
        for start in range(bounds[group * messages], end, TILE):
            for column in range(len(x)):
                slope = slopes[group, column]
                for row in range(start, min(start + TILE, end)):
                    out[at(row)] += slope * x[column, at(row)]


@kernel
def sum_by_cell(bounds: Bounds, x: Singles, weight: Floats, response: Floats, out: Floats) -> None:
    """Write Σ weight·x, Σ weight and Σ response of each cell to `out`, of shape (cells, columns + 2)."""
    columns = len(x)
    for cell in range(len(out)):
        for column in range(columns):
            total = 0.0
            for row in members(bounds, cell):
                total += weight[at(row)] * x[column, at(row)]
            out[cell, column] = total
        weights = 0.0
        responses = 0.0
        for row in members(bounds, cell):
            weights += weight[at(row)]
            responses += response[at(row)]
        out[cell, columns] = weights
        out[cell, columns + 1] = responses


@kernel
def sum_by_group(bounds: Bounds, x: Singles, weight: Floats, response: Floats, out: Floats, scratch: Floats) -> None:
    """Add to each group's matrix in `out` the lower triangle of Σ weight·xx', and as its last row Σ response·x."""
    columns = len(x)
    messages = (len(bounds) - 1) // len(out)
    for group in range(len(out)):
        end = bounds[(group + 1) * messages]
        for start in range(bounds[group * messages], end, TILE):
            rows = min(TILE, end - start)
            for one in range(columns):
                total = 0.0
                for row in range(rows):
                    scratch[row] = weight[at(start + row)] * x[one, at(start + row)]
                    total += response[at(start + row)] * x[one, at(start + row)]
                out[group, columns, one] += total
                for other in range(one + 1):
                    total = 0.0
                    for row in range(rows):
                        total += scratch[row] * x[other, at(start + row)]
                    out[group, one, other] += total
