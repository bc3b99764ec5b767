"""The moments Z'ξ, where ξ = δ − Xβ is unobserved quality (equation 25): their GMM criterion and their variance."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from sojourn.modelling.shards import Shards
from sojourn.models.search.data.regression import CrossProducts
from sojourn.models.search.data.shard import Shard
from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.estimation.inversion import invert_shard
from sojourn.models.search.estimation.least_squares import gmm_projector
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import MapReduce, summed
from sojourn.statistics.optimise import Evaluation


class Projection(NamedTuple):
    """Mean utility δ, projected on the instruments. Those of shards add up."""

    mean_utility: Floats  # Z'δ
    jacobian: Floats  # Z'(∂δ / ∂point)


class _MomentSums(NamedTuple):
    rows: int
    moments: Floats  # Z'ξ
    outer: Floats  # Σ ξ² zz'
    squares: float  # ξ'ξ
    instruments: Floats  # Z'Z
    clusters: dict[int, Floats]  # by hash, since a cluster may span shards: its number of rows, then its Z'ξ


def gmm_criterion(
    encoding: Encoding, replicate: int, products: CrossProducts, weighting: Floats, point: Floats
) -> MapReduce[Shard, Evaluation]:
    """Minus half of ξ'ZWZ'ξ, with the linear coefficients concentrated out. Its curvature is Gauss and Newton's."""
    projection = yield from summed(partial(shard_projection, encoding, replicate, point))
    explained = products.terms @ gmm_projector(products.terms, weighting)
    moments = projection.mean_utility - explained @ projection.mean_utility
    jacobian = projection.jacobian - explained @ projection.jacobian
    weighted = jacobian.T @ weighting
    return Evaluation(-moments @ weighting @ moments / 2, -weighted @ moments, weighted @ jacobian)


def shard_projection(encoding: Encoding, replicate: int, point: Floats, shard: Shard) -> Projection:
    """One shard's `Projection`, with the weights of a bootstrap replicate; 0 is the data as they are."""
    assert shard.regression
    inversion = invert_shard(encoding, shard, point)
    weighted = shard.regression.weighted_instruments(replicate)
    return Projection(weighted @ (inversion.mean_utility - shard.regression.offset), weighted @ inversion.jacobian)


def shard_cross_products(replicate: int, shard: Shard) -> CrossProducts:
    """One shard's Z'Z and Z'X, with the weights of a bootstrap replicate."""
    assert shard.regression
    return shard.regression.cross_products(replicate)


def moment_variance(
    encoding: Encoding, point: Floats, linear: Floats, effects: Floats, shards: Shards[Shard], centred: bool
) -> Floats:
    """The variance of Z'ξ at these coefficients and absorbed effects: classical, clustered or robust."""
    sums = shards.total(partial(_moment_sums, encoding, point, linear, effects))
    if encoding.spec.errors == "classical":
        return sums.squares / sums.rows * sums.instruments
    mean = sums.moments / sums.rows if centred else np.zeros(len(sums.moments))
    if encoding.spec.cluster:
        clusters = np.array(list(sums.clusters.values()))
        moments = clusters[:, 1:] - clusters[:, :1] * mean
        return np.asarray(moments.T @ moments)
    return np.asarray(sums.outer - sums.rows * np.outer(mean, mean))


def _moment_sums(encoding: Encoding, point: Floats, linear: Floats, effects: Floats, shard: Shard) -> _MomentSums:
    assert shard.regression
    regression = shard.regression
    residuals = invert_shard(encoding, shard, point).mean_utility - regression.terms @ linear
    residuals -= regression.dummies @ effects
    moments = regression.instruments * residuals[:, None]
    clusters = {}
    if encoding.spec.cluster:
        by_cluster = pd.DataFrame(np.column_stack([np.ones(len(moments)), moments])).groupby(regression.clusters).sum()
        clusters = dict(zip(by_cluster.index, by_cluster.to_numpy(), strict=True))
    return _MomentSums(
        rows=len(moments),
        moments=moments.sum(axis=0),
        outer=moments.T @ moments,
        squares=float(residuals @ residuals),
        instruments=regression.cross_products(0).instruments,
        clusters=clusters,
    )
