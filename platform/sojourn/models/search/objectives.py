"""What is maximised: the likelihood of the searches, or with shares alone, minus half the GMM criterion."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sojourn.models.search.draws import replicate_weights
from sojourn.models.search.pack import Pack
from sojourn.models.search.regression import Products, projector
from sojourn.models.search.terms import Terms
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import MapReduce
from sojourn.statistics.optimise import Evaluation


class Projection(NamedTuple):
    """Mean utility δ, projected on the instruments."""

    mean: Floats  # Z'δ
    slopes: Floats  # Z'(∂δ / ∂point)


def likelihood(terms: Terms, replicate: int, point: Floats) -> MapReduce[Pack, Evaluation]:
    """Its curvature is the outer product of the scores."""
    total: Evaluation = yield partial(likelihood_sums, terms, replicate, point)
    return total


def likelihood_sums(terms: Terms, replicate: int, point: Floats, pack: Pack) -> Evaluation:
    assert pack.searches is not None
    values, scores = pack.scores(terms, point)
    weights = replicate_weights(pack.searches.clusters, replicate)
    with np.errstate(all="ignore"):
        return Evaluation(float(weights @ values), weights @ scores, scores.T * weights @ scores)


def criterion(
    terms: Terms, replicate: int, products: Products, weighting: Floats, point: Floats
) -> MapReduce[Pack, Evaluation]:
    """The linear coefficients are solved for. Its curvature is Gauss and Newton's."""
    projection: Projection = yield partial(projection_sums, terms, replicate, point)
    explain = products.terms @ projector(products.terms, weighting)
    moments, slopes = (part - explain @ part for part in projection)
    weighted = slopes.T @ weighting
    return Evaluation(-moments @ weighting @ moments / 2, -weighted @ moments, weighted @ slopes)


def projection_sums(terms: Terms, replicate: int, point: Floats, pack: Pack) -> Projection:
    assert pack.regression
    inverse, weighted = pack.invert(terms, point), pack.regression.weighted(replicate)
    return Projection(weighted @ (inverse.mean - pack.regression.offset), weighted @ inverse.slopes)


def product_sums(replicate: int, pack: Pack) -> Products:
    assert pack.regression
    return pack.regression.products(replicate)
