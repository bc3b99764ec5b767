"""A moment estimate of the copula's correlations, and the Fisher information there, made before any sampling."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from sojourn.kernels.demand.copula import Vectors
from sojourn.modelling.shards import Shards
from sojourn.models.demand.estimation.copula.density import empty_latent, log_density
from sojourn.statistics.arrays import Floats
from sojourn.statistics.gaussian import unpack

SHRINKAGE = 20  # draws the estimate from few pairs towards 0
MAX_CORRELATION = 0.8
INFORMATION_RIDGE = 4  # bounds the steps of an ω that the data say little of


@dataclass(frozen=True)
class Pilot:
    """A rough estimate of ω, which starts the chains and preconditions their proposals."""

    correlation: Floats  # (strata, pairs of slots)
    pairs: Floats  # the same shape: the pairs of flights that tell of each ω. One with none is left at 0
    root: Floats  # (strata, pairs of slots, pairs of slots) R, where RR' is the information in the latent values
    inverse_root: Floats


class _Moments(NamedTuple):
    """Sums of e, the latent value expected under independence. For small ω, the mean product is ω · (mean of e²)²."""

    pairs: Floats  # (strata, pairs of slots)
    products: Floats  # of the two e of each pair
    squares: Floats  # (strata,) the sum of e²
    values: Floats  # (strata,) the number of e


def estimate_pilot(shards: Shards[Vectors], strata: int) -> Pilot:
    """The moment estimate, shrunk until it lies well within the correlations that the vectors could have."""
    moments = shards.total(partial(_moments, strata))
    mean_square = (moments.squares + 1e-9) / np.maximum(moments.values, 1)
    correlation = moments.products / (moments.pairs * mean_square[:, None] ** 2 + SHRINKAGE)
    correlation = np.clip(correlation, -MAX_CORRELATION, MAX_CORRELATION)
    while True:
        is_feasible = np.isfinite(shards.total(partial(_feasibility, correlation / 0.9)))
        if is_feasible.all():
            break
        correlation[~is_feasible] *= 0.8
    information = shards.total(partial(fisher_information, correlation))
    root = np.linalg.cholesky(information + INFORMATION_RIDGE * np.eye(correlation.shape[1]))
    return Pilot(correlation, moments.pairs, root, np.linalg.inv(root))


def fisher_information(correlation: Floats, vectors: Vectors) -> Floats:
    """The information on ω if the latent values were seen, with shape (strata, pairs of slots, pairs of slots).

    The notation is that of `sojourn.kernels.demand.copula`; `loading` is its A.
    """
    information = np.zeros((*correlation.shape, correlation.shape[1]))
    h, g = np.tril_indices(vectors.counts.shape[1])
    is_diagonal = h == g
    for stratum, counts, size in zip(vectors.stratum, vectors.counts, np.diff(vectors.patterns), strict=True):
        omega = correlation[stratum]
        loading = np.where(is_diagonal, np.maximum(counts[h] - 1, 0), np.sqrt(counts[h] * counts[g]))
        precision = np.linalg.inv(np.eye(len(counts)) + unpack(loading * omega))
        weight = np.where(is_diagonal, loading / 2, loading)
        products = precision[h][:, h] * precision[g][:, g] + precision[h][:, g] * precision[g][:, h]
        of_sums = np.outer(weight, weight) * products
        of_contrasts = np.diag(np.where(is_diagonal, weight, 0.0) / (1 - omega) ** 2)
        information[stratum] += size * (of_sums + of_contrasts)
    return information


def _feasibility(correlation: Floats, vectors: Vectors) -> Floats:
    """A number for each stratum, which is finite if its vectors could have these correlations."""
    return log_density(vectors, empty_latent(vectors), correlation).value


def _moments(strata: int, vectors: Vectors) -> _Moments:
    expected = _truncated_mean(vectors.lower, vectors.upper)
    pairs, values = _products_and_squares(strata, vectors, np.ones(len(expected)))
    products, squares = _products_and_squares(strata, vectors, expected)
    return _Moments(pairs, products, squares, values)


def _truncated_mean(lower: Floats, upper: Floats) -> Floats:
    """The mean of a standard normal between the bounds, kept within ±4. A right tail is mirrored, for precision."""
    sign = np.where(lower > 0, -1, 1)
    a, b = sign * lower, sign * upper
    with np.errstate(all="ignore"):
        mean = sign * (np.exp(-(a**2) / 2) - np.exp(-(b**2) / 2)) / (special.ndtr(b) - special.ndtr(a))
    clipped: Floats = np.clip(np.nan_to_num(mean) / np.sqrt(2 * np.pi), -4, 4)
    return clipped


def _products_and_squares(strata: int, vectors: Vectors, values: Floats) -> tuple[Floats, Floats]:
    """By stratum, the sums of the products of two values of one vector for each pair of slots, and of the squares."""
    count = len(vectors.offsets) - 1
    slots = vectors.counts.shape[1]
    vector_and_slot = np.repeat(np.arange(count), np.diff(vectors.offsets)) * slots + vectors.slot
    slot_sums = np.bincount(vector_and_slot, values, count * slots).reshape(count, slots)
    slot_squares = np.bincount(vector_and_slot, values**2, count * slots).reshape(count, slots)

    stratum_of_vector = np.repeat(vectors.stratum, np.diff(vectors.patterns))
    h, g = np.tril_indices(slots)
    products = np.zeros((strata, len(h)))
    squares = np.zeros(strata)
    for stratum in np.unique(vectors.stratum):
        own = stratum_of_vector == stratum
        with_itself = np.diag(slot_squares[own].sum(axis=0))
        products[stratum] = (slot_sums[own].T @ slot_sums[own] - with_itself)[h, g]
        squares[stratum] = slot_squares[own].sum()
    return products, squares
