"""What each customer's earlier sends leave behind. Rows are in order of customer and time."""

import math

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.jit import kernel, members

Integers = NDArray[np.int64]

NEVER = np.iinfo(np.int64).max


@kernel
def first_to_see(bounds: Integers, time: Integers, known: Integers, out: NDArray[np.int32]) -> None:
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
def decayed(
    bounds: Integers, time: Integers, seer: NDArray[np.int32], log_rate: float, out: NDArray[np.float64]
) -> None:
    """Σ exp(log_rate · lag) over the earlier rows that each row can see. `out` must hold zeros."""
    for customer in range(len(bounds) - 1):
        end = bounds[customer + 1]
        for row in range(bounds[customer], end - 1):
            left = math.exp(log_rate * (time[row + 1] - time[row]))
            out[row + 1] += left * out[row]
            if seer[row] == row + 1:
                out[row + 1] += left
            elif seer[row] > row:
                out[seer[row]] += math.exp(log_rate * (time[seer[row]] - time[row]))
