"""The augmented likelihood f(y* | ω) of the latent normal values (the paper's section 4.2)."""

from typing import NamedTuple

import numpy as np

from sojourn.kernels.demand import copula as kernel
from sojourn.kernels.demand.copula import Latent, Vectors
from sojourn.statistics.arrays import Floats
from sojourn.statistics.gaussian import unpack


class LogDensity(NamedTuple):
    """The log density of the latent values, less a constant, and its gradient in ω. Those of shards add up."""

    value: Floats  # (strata,); −∞ for an ω that the stratum's vectors could not have
    gradient: Floats  # (strata, pairs of slots)


def log_density(vectors: Vectors, latent: Latent, correlation: Floats) -> LogDensity:
    """One shard's log density at these correlations."""
    matrices = as_matrices(correlation)
    value = np.zeros(len(matrices))
    gradient = np.zeros(matrices.shape)
    kernel.log_density(vectors, matrices, latent, value, gradient)
    h, g = np.tril_indices(matrices.shape[1])
    return LogDensity(value, gradient[:, h, g])


def as_matrices(correlation: Floats) -> Floats:
    """ω as the kernels take it, with shape (strata, slots, slots)."""
    return np.ascontiguousarray(unpack(correlation))


def empty_latent(vectors: Vectors) -> Latent:
    """Latent variables with no values, and with sufficient statistics of zero."""
    patterns, slots = vectors.counts.shape
    return Latent(np.empty(0), np.zeros((patterns, slots, slots)), np.zeros((patterns, slots)))


def spearman(correlation: Floats) -> Floats:
    """Spearman's rank correlation of two normal variables with the correlation ω."""
    rank_correlation: Floats = 6 / np.pi * np.arcsin(correlation / 2)
    return rank_correlation
