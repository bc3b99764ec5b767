"""The arrays that the search kernels read and write.

A consumer searches the set S with a probability proportional to X^a · exp(−Σ_{f∈S} c_f), where X = 1 + Σ_{f∈S} e_f
(equation 7). Every mean below is over that distribution, and B_f says whether f is in S. In the kernels' signatures,
`power` is a = w / (1 − w), and `nonempty` leaves the empty set out of the distribution.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.jit import inline

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


class Firms(NamedTuple):
    """The firms that each consumer can search, one consumer after another."""

    offsets: Integers  # (consumers + 1,)
    value: Floats  # (firms,) the inclusive value log e_f, where e_f is the sum of exp(utility) over the firm's products
    cost: Floats  # (firms,) the search cost c_f


class SetMeans(NamedTuple):
    """The log of the sum over sets, and its first derivatives, which are means over the sets."""

    log_total: Floats  # (consumers,)
    log_value: Floats  # (consumers,) the mean of log X, which is the derivative in a
    searched: Floats  # (firms,) the mean of B_f, which is minus the derivative in c_f
    bought: Floats  # (firms,) the mean of B_f e_f / X, which is the derivative in log e_f divided by a


class PairMeans(NamedTuple):
    """The second moments behind the derivatives of purchase probabilities, for consumers who all face F firms.

    With no rows, the kernels skip them.
    """

    shares: Floats  # (consumers, F) the same as `SetMeans.bought`, unless simulated
    bought_bought: Floats  # (consumers, F, F) the mean of B_f e_f B_g e_g / X²
    bought_searched: Floats  # (consumers, F, F) the mean of B_f e_f B_g / X
    bought_value: Floats  # (consumers, F) the mean of B_f e_f log(X) / X


@inline
def softplus(x: float) -> float:
    """log(1 + exp(x)), without overflow."""
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@inline
def max_firms(offsets: Integers) -> int:
    """The largest number of firms that any consumer faces."""
    largest = 0
    for i in range(len(offsets) - 1):
        largest = max(largest, offsets[i + 1] - offsets[i])
    return largest
