"""The log posterior that a count column loses when two segments merge, in place of equation (12).

The quadratic about a segment's mode will not do for counts, whose information falls with their rate. It is next to
nothing where all counts are 0, so that such a segment would seem to merge with any other at almost no cost.

Instead each segment is replaced by a few weighted points of covariates that have its information, and the family's own
likelihood of those points is maximised. That is exact with no covariates, and for a Poisson column with global ones.
"""

from typing import NamedTuple

import numpy as np

from sojourn.models.messages.estimation.families import HistoryColumn
from sojourn.models.messages.estimation.priors import RIDGE
from sojourn.statistics.arrays import Floats

MAX_STEPS = 100
TOLERANCE = 1e-6  # in log posterior
TINY = 1e-30  # keeps a segment with no information from dividing by 0


class MergedCounts(NamedTuple):
    """One count column in each pair of segments, once merged."""

    loss: Floats  # of log posterior: (pairs,)
    own: Floats  # τ: (pairs, coefficients)
    precision: Floats  # (pairs, coefficients, coefficients)


def merge_counts(column: HistoryColumn, nu: float, own: Floats, precision: Floats) -> MergedCounts:
    """Merge pairs of segments, by Newton's method with step halving.

    `own` has their modes, with shape (pairs, 2, coefficients), and `precision` the posterior precisions there.
    """
    pairs, _, width = own.shape
    ridge = RIDGE * np.eye(width)
    points, point_information = _sigma_points(precision - ridge)
    natural_apart = (points @ own[..., None]).reshape(pairs, -1)
    apart = column.cumulants(natural_apart, nu)
    customers = point_information.reshape(pairs, -1) / np.maximum(apart.variance, TINY)
    points = points.reshape(pairs, -1, width)

    def evaluate(merged: Floats) -> tuple[Floats, Floats, Floats]:
        """The loss at these coefficients, its gradient, and the likelihood's information."""
        natural = np.vecdot(points, merged[:, None])
        together = column.cumulants(natural, nu)
        divergence = together.normaliser - apart.normaliser - apart.mean * (natural - natural_apart)  # Kullback-Leibler
        shift = merged[:, None] - own
        loss = np.vecdot(customers, divergence) + RIDGE * (shift**2).sum(axis=(1, 2)) / 2
        gradient = np.einsum("pq,pqi->pi", customers * (together.mean - apart.mean), points) + RIDGE * shift.sum(axis=1)
        information = np.einsum("pq,pqi,pqj->pij", customers * together.variance, points, points)
        return loss, gradient, information

    merged = np.linalg.solve(precision.sum(axis=1), (precision @ own[..., None]).sum(axis=1))[..., 0]
    loss, gradient, information = evaluate(merged)
    step_size = np.ones(pairs)
    for _ in range(MAX_STEPS):
        step = step_size[:, None] * np.linalg.solve(information + 2 * ridge, gradient[..., None])[..., 0]
        if np.vecdot(step, gradient).max() < TOLERANCE:
            break
        trial_loss, trial_gradient, trial_information = evaluate(merged - step)
        is_better = trial_loss < loss
        merged[is_better] -= step[is_better]
        loss[is_better] = trial_loss[is_better]
        gradient[is_better] = trial_gradient[is_better]
        information[is_better] = trial_information[is_better]
        step_size = np.where(is_better, 1, step_size / 2)
    return MergedCounts(loss, merged, information + ridge)


def _sigma_points(information: Floats) -> tuple[Floats, Floats]:
    """Points x and weights w for which Σ w·xx' is this information. The first coordinate is the intercept.

    Two points lie along each principal axis of the covariates. Shapes are (..., points, width) and (..., points).
    """
    width = information.shape[-1]
    total = np.maximum(information[..., :1, :1], TINY)
    mean = information[..., :1, :] / total
    variances, axes = np.linalg.eigh(information / total - mean.swapaxes(-1, -2) * mean)
    offsets = np.sqrt(width * np.maximum(variances, 0))[..., None] * axes.swapaxes(-1, -2)
    points = mean + np.concatenate([offsets, -offsets], axis=-2)
    return points, np.repeat(total[..., 0] / (2 * width), 2 * width, axis=-1)
