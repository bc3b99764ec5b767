"""The covariance of the estimates, from the likelihood, the regression's moments, or both."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sojourn.inference.compute import Floats, Shards
from sojourn.models.search.fitting import Fitted, moment_scatter
from sojourn.models.search.identification import flat_direction
from sojourn.models.search.objectives import Projection, likelihood_sums, product_sums, projection_sums
from sojourn.models.search.pack import Pack
from sojourn.models.search.regression import inverse, projector
from sojourn.models.search.terms import Terms

NUDGE = 1e-4  # of a coefficient's conditional standard error, to take the Hessian from the gradient
MOST_NUDGED = 200  # coefficients; beyond, the outer product of the scores stands in for the Hessian


def with_covariance(fitted: Fitted, packs: Shards[Pack]) -> Fitted:
    """A sandwich, unless the errors are classical. The regression's errors allow for those of the likelihood's step."""
    terms, inside = fitted.terms, ~fitted.space.at_bound(fitted.point)
    labels = [label for label, kept in zip(terms.labels, inside, strict=True) if kept]
    linear = [("utility", term) for term in terms.linear]
    whole = np.full((len(terms.all_labels),) * 2, np.nan)
    covariance = np.empty((0, 0))
    if terms.source != "markets" and labels:
        curvature, scatter = _information(fitted, packs, np.flatnonzero(inside))
        if flat := flat_direction(curvature, labels):
            return replace(fitted, covariance=whole, flat=flat, converged=False)
        bread = inverse(curvature)
        covariance = bread if terms.spec.errors == "classical" else bread @ scatter @ bread
    if terms.source != "options":
        products = packs.total(partial(product_sums, 0))
        projection: Projection = packs.total(partial(projection_sums, terms, 0, fitted.point))
        weighting = inverse(products.instruments) if fitted.weighting is None else fitted.weighting
        slopes, scatter = projection.slopes[:, inside], moment_scatter(fitted, packs, centred=False)
        jacobian = np.hstack([products.terms, -slopes]) if terms.source == "markets" else products.terms
        if flat := flat_direction(jacobian.T @ weighting @ jacobian, (linear + labels)[: jacobian.shape[1]]):
            return replace(fitted, covariance=whole, flat=flat, converged=False)
        explain = projector(jacobian, weighting)
        own = explain @ scatter @ explain.T
        if terms.source == "markets":
            covariance = own
        else:
            carried = np.vstack([explain @ slopes, np.eye(len(labels))])
            covariance = carried @ covariance @ carried.T
            covariance[: len(linear), : len(linear)] += own
    kept = np.append(np.ones(len(linear), bool), inside)
    whole[np.ix_(kept, kept)] = covariance
    return replace(fitted, covariance=whole)


def _information(fitted: Fitted, packs: Shards[Pack], inside: Floats) -> tuple[Floats, Floats]:
    """Minus the Hessian of the log likelihood, and the scatter of the clusters' scores."""
    terms, square = fitted.terms, np.ix_(inside, inside)
    gradient, outer, scatter = packs.total(partial(_score_sums, terms, fitted.point))
    if len(inside) > MOST_NUDGED:
        return outer[square], scatter[square]
    steps = NUDGE * np.minimum(1 / np.sqrt(np.diag(outer) + 1e-300), fitted.space.scale)
    nudged = fitted.point + np.diag(steps)[inside]
    falls = (gradient - packs.total(partial(_gradients, terms, nudged)))[:, inside] / steps[inside, None]
    return (falls + falls.T) / 2, scatter[square]


def _score_sums(terms: Terms, point: Floats, pack: Pack) -> tuple[Floats, Floats, Floats]:
    assert pack.searches is not None
    scores = pack.scores(terms, point)[1]
    clustered = pd.DataFrame(scores).groupby(pack.searches.clusters).sum().to_numpy()
    return scores.sum(axis=0), scores.T @ scores, clustered.T @ clustered


def _gradients(terms: Terms, points: Floats, pack: Pack) -> Floats:
    return np.array([likelihood_sums(terms, 0, point, pack).gradient for point in points])
