"""Weighted cross-products, for the regression of log price."""

import numpy as np

from sojourn.kernels.demand.layout import Array, Rows, Sparse
from sojourn.kernels.jit import at, kernel, members


@kernel
def cross_products(rows: Rows, design: Sparse, dense: Array, weights: Array, gram: Array) -> None:
    """Add those of [design, dense] to the lower triangle of `gram`. `dense` has a row for each row, not each cell."""
    first, extra = design.width, dense.shape[1]
    sums = np.empty(extra)
    for cell in range(len(rows.offsets) - 1):
        mass = 0.0
        for a in range(extra):
            sums[a] = 0.0
        for row in members(rows.offsets, cell):
            weight = weights[at(rows.cluster[at(row)])]
            mass += weight
            for a in range(extra):
                sums[a] += weight * dense[at(row), a]
                for b in range(a + 1):
                    gram[at(first + a), at(first + b)] += weight * dense[at(row), a] * dense[at(row), b]
        if mass > 0:
            for entry in members(design.offsets, cell):
                column, value = at(design.columns[at(entry)]), design.values[at(entry)]
                for other in range(design.offsets[cell], entry + 1):
                    gram[column, at(design.columns[at(other)])] += mass * value * design.values[at(other)]
                for a in range(extra):
                    gram[at(first + a), column] += value * sums[a]
