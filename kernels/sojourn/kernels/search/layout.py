"""What the kernels read and write.

A consumer searches the set S with a chance proportional to X^a · exp(−Σ_{f∈S} c_f), where X = 1 + Σ_{f∈S} e_f. Every
mean below is over that distribution, and B_f says whether f is in S.
"""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from sojourn.kernels.jit import inline

Array = NDArray[Any]


class Firms(NamedTuple):
    """The firms that each consumer can search, one consumer after another."""

    offsets: Array  # (consumers + 1,)
    value: Array  # (firms,) log e_f: the log of the sum of exp(utility) over the firm's products
    cost: Array  # (firms,) c_f


class Means(NamedTuple):
    """The log of the sum over sets, and its first derivatives."""

    log_total: Array  # (consumers,)
    log_value: Array  # (consumers,) the mean of log X, which is the derivative in a
    searched: Array  # (firms,) the mean of B_f, which is minus the derivative in c_f
    bought: Array  # (firms,) the mean of B_f e_f / X, which is the derivative in log e_f divided by a


class Pairs(NamedTuple):
    """What the derivatives of purchase chances need, for consumers who all face F firms. Empty if not wanted."""

    shares: Array  # (consumers, F) the same as `Means.bought`, unless simulated
    bought_bought: Array  # (consumers, F, F) the mean of B_f e_f B_g e_g / X²
    bought_searched: Array  # (consumers, F, F) the mean of B_f e_f B_g / X
    bought_value: Array  # (consumers, F) the mean of B_f e_f log(X) / X


@inline
def softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@inline
def most_firms(offsets: Array) -> int:
    most = 0
    for i in range(len(offsets) - 1):
        most = max(most, offsets[i + 1] - offsets[i])
    return most
