"""An exact order statistic of sharded integers, without gathering them."""

from functools import partial

import numpy as np

from sojourn.modelling.shards import Shards
from sojourn.statistics.arrays import Integers

BINS = 4096


def kth_smallest(values: Shards[Integers], k: int, low: int, high: int) -> int:
    """The value at position `k`, from 0, given that all lie in [low, high]. Each pass narrows that range 4,096-fold."""
    while low < high:
        width = (high - low) // BINS + 1
        at_most = values.total(partial(_count_at_most, low + width * np.arange(1, BINS + 1) - 1))
        low += width * int(np.searchsorted(at_most, k, side="right"))
        high = low + width - 1
    return low


def _count_at_most(edges: Integers, values: Integers) -> Integers:
    return np.searchsorted(np.sort(values), edges, side="right").astype(np.int64)
