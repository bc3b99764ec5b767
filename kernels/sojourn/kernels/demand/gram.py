"""Weighted cross-products, for the regression of log price."""

import numpy as np

from sojourn.kernels.demand.layout import Floats, Rows, Sparse
from sojourn.kernels.jit import at, kernel, members


@kernel
def cross_products(rows: Rows, design: Sparse, dense: Floats, weights: Floats, gram: Floats) -> None:
    """Add the weighted cross-products of the columns [design, dense] to the lower triangle of `gram`.

    `design` has a row for each cell, `dense` one for each row of bookings, and `weights` an entry for each cluster.
    """
    first_dense = design.width
    dense_width = dense.shape[1]
    sums = np.empty(dense_width)
    for cell in range(len(rows.offsets) - 1):
        cell_weight = 0.0
        for a in range(dense_width):
            sums[a] = 0.0
        for row in members(rows.offsets, cell):
            weight = weights[at(rows.cluster[at(row)])]
            cell_weight += weight
            for a in range(dense_width):
                sums[a] += weight * dense[at(row), a]
                for b in range(a + 1):
                    gram[at(first_dense + a), at(first_dense + b)] += weight * dense[at(row), a] * dense[at(row), b]
        if cell_weight > 0:
            for entry in members(design.offsets, cell):
                column = at(design.columns[at(entry)])
                value = design.values[at(entry)]
                for other in range(design.offsets[cell], entry + 1):
                    gram[column, at(design.columns[at(other)])] += cell_weight * value * design.values[at(other)]
                for a in range(dense_width):
                    gram[at(first_dense + a), column] += value * sums[a]
