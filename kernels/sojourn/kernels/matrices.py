"""Small dense algebra with a matrix in each lane. It works on the rows and columns from `low` up to `high`."""

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.lanes import Lanes, fill, lanewise, maximum, minimum, routine, sqrt


@routine
def factor(matrix: Lanes, low: int, high: int) -> Lanes:
    """The Cholesky factor, in place, with reciprocals on the diagonal. Returns the least pivot."""
    least = fill(1.0)
    for j in range(low, high):
        for k in range(low, j + 1):
            value = matrix[j, k]
            for m in range(low, k):
                value -= matrix[j, m] * matrix[k, m]
            if k < j:
                matrix[j, k] = value * matrix[k, k]
            else:
                least = minimum(value, least)
                matrix[j, j] = 1.0 / sqrt(maximum(value, 1e-4))
    return least


@lanewise
def solve_forward(root: Lanes, low: int, high: int, vector: Lanes) -> None:
    """Replace v by L⁻¹v, given L from `factor`."""
    for j in range(low, high):
        value = vector[j]
        for k in range(low, j):
            value -= root[j, k] * vector[k]
        vector[j] = value * root[j, j]


@lanewise
def solve_backward(root: Lanes, low: int, high: int, vector: Lanes) -> None:
    """Replace v by L'⁻¹v."""
    for j in range(high - 1, low - 1, -1):
        value = vector[j]
        for k in range(j + 1, high):
            value -= root[k, j] * vector[k]
        vector[j] = value * root[j, j]


@routine
def multiply(matrix: NDArray[np.float32], vector: Lanes, out: Lanes) -> None:
    """Put matrix × vector in `out`. The matrix is of plain numbers, the same in every lane."""
    for a in range(matrix.shape[0]):
        value = fill(0.0)
        for b in range(matrix.shape[1]):
            value += matrix[a, b] * vector[b]
        out[a] = value
