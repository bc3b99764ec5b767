"""Each journey's context, and the query's part in choosing it."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from sojourn.kernels.jit import at, kernel
from sojourn.kernels.journey.layout import Floats, Index, Singles


@kernel
def query_log_weights(slot: NDArray[np.int32], value: Singles, table: Floats, log_shares: Floats) -> Singles:
    """log π_c + log p(query | ω_c), of shape (contexts, journeys). `table` is (contexts, 3, slots): see `query.py`."""
    weights = np.empty((len(log_shares), slot.shape[1]), np.float32)
    for c in range(len(weights)):
        weights[c] = log_shares[c]
    padded = np.zeros((3, table.shape[2] + 1), np.float32)  # a missing value's slot, -1, leads to the zeros in front
    for m in range(len(slot)):
        is_continuous = value[m].any()
        for c in range(len(weights)):
            padded[:, 1:] = table[c]
            for j in range(slot.shape[1]):
                weights[c, j] += padded[0, at(slot[m, j] + 1)]
            if is_continuous:
                for j in range(slot.shape[1]):
                    place, q = at(slot[m, j] + 1), value[m, j]
                    weights[c, j] += q * (padded[1, place] + q * padded[2, place])
    return weights


@kernel
def with_log_prior(likelihoods: Singles, log_prior: Singles, contexts: NDArray[np.int64], group: Index) -> Singles:
    """Shape (lanes, journeys). `contexts` (groups, lanes) names the context in each lane, or has -1."""
    weights = np.empty(likelihoods.shape[::-1], np.float32)
    for lane in range(len(weights)):
        for j in range(len(group)):
            context = contexts[group[j], lane]
            weights[lane, j] = likelihoods[j, lane] + log_prior[at(context), j] if context >= 0 else -np.inf
    return weights


@kernel
def query_sums(slot: NDArray[np.int32], value: Singles, context: Index, contexts: int, slots: int) -> Floats:
    """Sums of 1, q and q², of shape (contexts, slots, 3)."""
    sums = np.zeros((contexts, slots, 3))
    for m in range(len(slot)):
        for j in range(len(context)):
            place = slot[m, j]
            if place >= 0:
                q = np.float64(value[m, j])
                sums[context[j], place, 0] += 1.0
                sums[context[j], place, 1] += q
                sums[context[j], place, 2] += q * q
    return sums


@kernel
def draw_categories(weights: Singles, rng: Generator) -> Index:
    """One draw for each column of `weights`, which need not sum to 1."""
    categories, columns = weights.shape
    left = np.zeros(columns)
    for c in range(categories):
        for j in range(columns):
            left[j] += weights[c, j]
    for j in range(columns):
        left[j] *= rng.random()
    drawn = np.zeros(columns, np.uint32)
    for c in range(categories - 1):
        for j in range(columns):
            left[j] -= weights[c, j]
            drawn[j] += left[j] >= 0.0
    return drawn
