"""Exponentially decaying sums over each customer's earlier sends. Rows are in order of customer and time."""

import math

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.jit import kernel, members

Integers = NDArray[np.int64]

NEVER = np.iinfo(np.int64).max


@kernel
def find_first_affected(bounds: Integers, time: Integers, known: Integers, out: NDArray[np.int32]) -> None:
    """For each row, the customer's first row that is later than both it and its `known` time, or -1."""
    for customer in range(len(bounds) - 1):
        end = bounds[customer + 1]
        for row in members(bounds, customer):
            moment = max(time[row], known[row])
            low, high = row + 1, end
            while low < high:
                middle = (low + high) // 2
                if time[middle] > moment:
                    high = middle
                else:
                    low = middle + 1
            out[row] = low if low < end else -1


@kernel
def adstock(
    bounds: Integers, time: Integers, first_affected: NDArray[np.int32], log_rate: float, out: NDArray[np.float64]
) -> None:
    """Write Σ exp(log_rate · lag) over the earlier rows that affect each row to `out`, which must hold zeros."""
    for customer in range(len(bounds) - 1):
        end = bounds[customer + 1]
        for row in range(bounds[customer], end - 1):
            decay = math.exp(log_rate * (time[row + 1] - time[row]))
            out[row + 1] += decay * out[row]
            if first_affected[row] == row + 1:
                out[row + 1] += decay
            elif first_affected[row] > row:
                out[first_affected[row]] += math.exp(log_rate * (time[first_affected[row]] - time[row]))
