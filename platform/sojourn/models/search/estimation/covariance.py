"""The covariance of the estimates, from the likelihood, the regression's moments, or both."""

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from sojourn.modelling.shards import Shards
from sojourn.models.search.data.shard import Shard
from sojourn.models.search.encoding.encoding import Encoding, Label
from sojourn.models.search.estimation.gmm import moment_variance, shard_cross_products, shard_projection
from sojourn.models.search.estimation.identification import in_null_direction, name_of
from sojourn.models.search.estimation.least_squares import gmm_projector, scaled_inverse
from sojourn.models.search.estimation.likelihood import shard_log_likelihood, shard_scores
from sojourn.models.search.estimation.solution import Solution
from sojourn.statistics.arrays import Flags, Floats

DIFFERENCE_STEP = 1e-4  # of a coefficient's conditional standard error, to take the Hessian from the gradient
MIN_CURVATURE = 1e-3  # a direction with less has a standard error of over 30 in utility
MAX_DIFFERENCED = 200  # coefficients; beyond, the outer product of the scores stands in for the Hessian


def with_covariance(solution: Solution, shards: Shards[Shard]) -> Solution:
    """The solution with its covariance, which is a sandwich unless the errors are classical.

    With both searches and shares, the regression's errors allow for those of the likelihood's step. A coefficient at a
    bound, or one that the data cannot pin down, has NaN.
    """
    encoding = solution.encoding
    linear = len(encoding.linear)
    is_interior = ~solution.space.at_bound(solution.point)
    interior = int(is_interior.sum())
    has_error = np.append(np.ones(linear, bool), is_interior)
    full = np.full((len(has_error), len(has_error)), np.nan)

    covariance = np.empty((0, 0))
    is_unidentified = np.zeros(interior, bool)
    if encoding.source != "markets" and interior:
        covariance, is_unidentified = _likelihood_covariance(solution, shards, is_interior)

    if encoding.source != "options":
        products = shards.total(partial(shard_cross_products, 0))
        projection = shards.total(partial(shard_projection, encoding, 0, solution.point))
        weighting = scaled_inverse(products.instruments) if solution.weighting is None else solution.weighting
        by_point = projection.jacobian[:, is_interior]
        variance = moment_variance(encoding, solution.point, solution.linear, solution.effects, shards, centred=False)
        jacobian = np.hstack([products.terms, -by_point]) if encoding.source == "markets" else products.terms
        if (is_flat := in_null_direction(jacobian.T @ weighting @ jacobian)).any():
            flat = compress(compress(encoding.all_labels, has_error), is_flat)
            return replace(solution, covariance=full, unidentified=[name_of(label) for label in flat], converged=False)
        projector = gmm_projector(jacobian, weighting)
        gmm_covariance = projector @ variance @ projector.T
        if encoding.source == "markets":
            covariance = gmm_covariance
        else:  # the delta method carries the first step's errors into the linear coefficients
            propagation = np.vstack([projector @ by_point, np.eye(interior)])
            covariance = propagation @ covariance @ propagation.T
            covariance[:linear, :linear] += gmm_covariance

    full[np.ix_(has_error, has_error)] = covariance
    positions = linear + np.flatnonzero(is_interior)[is_unidentified]
    full[positions] = np.nan
    full[:, positions] = np.nan
    unidentified = [encoding.all_labels[position] for position in positions]
    return replace(
        solution,
        covariance=full,
        unidentified=[name_of(label) for label in unidentified],
        converged=solution.converged and _are_only_levels(encoding, unidentified),
    )


def _are_only_levels(encoding: Encoding, labels: list[Label]) -> bool:
    """Whether these are at most the effects of some levels, such as products never bought, which harm no other."""
    designs = {"utility": encoding.utility, "cost": encoding.cost}
    for parameter, term in labels:
        design = designs.get(parameter)
        if design is None or not design.is_indicator(term):
            return False
    return not labels or any(term != "Intercept" for _, term in labels)


def _likelihood_covariance(solution: Solution, shards: Shards[Shard], is_interior: Flags) -> tuple[Floats, Flags]:
    """The covariance of the nonlinear coefficients inside their bounds, and which of them are not identified."""
    encoding = solution.encoding
    axes = (solution.space.uncentre * solution.space.scale)[:, is_interior]  # of centred and scaled columns
    gradient, curvature, meat = shards.total(partial(_score_sums, encoding, solution.point, axes))
    if is_interior.sum() <= MAX_DIFFERENCED:
        steps = DIFFERENCE_STEP / np.sqrt(np.maximum(np.diag(curvature), 1))
        gradients = shards.total(partial(_gradients, encoding, solution.point + (axes * steps).T))
        differences = (gradient - gradients @ axes) / steps[:, None]
        curvature = (differences + differences.T) / 2

    eigenvalues, directions = np.linalg.eigh(np.nan_to_num(curvature))
    is_curved = eigenvalues > max(MIN_CURVATURE, 1e-7 * eigenvalues[-1])
    bread = directions[:, is_curved] / eigenvalues[is_curved] @ directions[:, is_curved].T
    covariance = bread if encoding.spec.errors == "classical" else bread @ meat @ bread
    to_user = axes[is_interior]
    flat_part = np.linalg.norm(to_user @ directions[:, ~is_curved], axis=1) / np.linalg.norm(to_user, axis=1)
    return to_user @ covariance @ to_user.T, flat_part > 0.01


def _score_sums(encoding: Encoding, point: Floats, axes: Floats, shard: Shard) -> tuple[Floats, Floats, Floats]:
    """Along the axes: the gradient, and the outer products of the searches' scores and of the clusters'."""
    assert shard.searches is not None
    scores = shard_scores(encoding, point, shard)[1] @ axes
    by_cluster = pd.DataFrame(scores).groupby(shard.searches.clusters).sum().to_numpy()
    return scores.sum(axis=0), scores.T @ scores, by_cluster.T @ by_cluster


def _gradients(encoding: Encoding, points: Floats, shard: Shard) -> Floats:
    return np.array([shard_log_likelihood(encoding, 0, point, shard).gradient for point in points])
