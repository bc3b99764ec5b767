"""The covariance of the estimates, from the likelihood, the regression's moments, or both."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.shards import Shards
from sojourn.models.search.fitting import Fitted, moment_scatter
from sojourn.models.search.identification import flat_direction, name_of
from sojourn.models.search.objectives import Projection, likelihood_sums, product_sums, projection_sums
from sojourn.models.search.pack import Pack
from sojourn.models.search.regression import inverse, projector
from sojourn.models.search.rows import Mask
from sojourn.models.search.terms import Terms
from sojourn.statistics.arrays import Floats

NUDGE = 1e-4  # of a coefficient's conditional standard error, to take the Hessian from the gradient
MIN_BEND = 1e-3  # a direction with less has a standard error of over 30 in utility
MAX_NUDGED = 200  # coefficients; beyond, the outer product of the scores stands in for the Hessian


def with_covariance(fitted: Fitted, packs: Shards[Pack]) -> Fitted:
    """A sandwich, unless the errors are classical. The regression's errors allow for those of the likelihood's step."""
    terms, inside = fitted.terms, ~fitted.space.at_bound(fitted.point)
    labels = [label for label, kept in zip(terms.labels, inside, strict=True) if kept]
    linear = [("utility", term) for term in terms.linear]
    whole = np.full((len(terms.all_labels),) * 2, np.nan)
    covariance, loose = np.empty((0, 0)), np.zeros(len(labels), bool)
    if terms.source != "markets" and labels:
        covariance, loose = _of_likelihood(fitted, packs, inside)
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
    lost = len(linear) + np.flatnonzero(inside)[loose]
    whole[lost], whole[:, lost] = np.nan, np.nan
    unknown = [terms.all_labels[number] for number in lost]
    converged = fitted.converged and _only_levels(terms, unknown)
    return replace(fitted, covariance=whole, flat=[name_of(label) for label in unknown], converged=converged)


def _only_levels(terms: Terms, labels: list[tuple[str, str]]) -> bool:
    """Whether these are at most the effects of some levels, such as products never bought, which harm no other."""
    designs = [
        (terms.utility if name == "utility" else terms.cost if name == "cost" else None, term) for name, term in labels
    ]
    indicators = all(design is not None and design.is_indicator(term) for design, term in designs)
    return not labels or (indicators and any(term != "Intercept" for _, term in labels))


def _of_likelihood(fitted: Fitted, packs: Shards[Pack], inside: Mask) -> tuple[Floats, Mask]:
    """The covariance of the coefficients `inside` their bounds, and which of them the data leave loose."""
    terms, axes = fitted.terms, (fitted.space.uncentre * fitted.space.scale)[:, inside]
    gradient, curvature, scatter = packs.total(partial(_score_sums, terms, fitted.point, axes))
    if inside.sum() <= MAX_NUDGED:
        steps = NUDGE / np.sqrt(np.maximum(np.diag(curvature), 1))
        nudged = packs.total(partial(_gradients, terms, fitted.point + (axes * steps).T))
        falls = (gradient - nudged @ axes) / steps[:, None]
        curvature = (falls + falls.T) / 2
    bends, directions = np.linalg.eigh(np.nan_to_num(curvature))
    firm = bends > max(MIN_BEND, 1e-7 * bends[-1])
    bread = directions[:, firm] / bends[firm] @ directions[:, firm].T
    covariance = bread if terms.spec.errors == "classical" else bread @ scatter @ bread
    drift = np.linalg.norm(axes[inside] @ directions[:, ~firm], axis=1) / np.linalg.norm(axes[inside], axis=1)
    return axes[inside] @ covariance @ axes[inside].T, drift > 0.01


def _score_sums(terms: Terms, point: Floats, axes: Floats, pack: Pack) -> tuple[Floats, Floats, Floats]:
    """Along the axes: the gradient, and the outer products of the searches' scores and of the clusters'."""
    assert pack.searches is not None
    scores = pack.scores(terms, point)[1] @ axes
    clustered = pd.DataFrame(scores).groupby(pack.searches.clusters).sum().to_numpy()
    return scores.sum(axis=0), scores.T @ scores, clustered.T @ clustered


def _gradients(terms: Terms, points: Floats, pack: Pack) -> Floats:
    return np.array([likelihood_sums(terms, 0, point, pack).gradient for point in points])
