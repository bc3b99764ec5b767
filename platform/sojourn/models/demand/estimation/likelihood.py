"""The log likelihood of one group's bookings, and its derivatives (the paper's sections 5 and 5.1).

    ℓ = Σ_rows w · log p(y | λ),    p is Poisson or negative binomial; see `family`
    λ = exposure · exp(b'β + absorbed) · Σ_k π_k δ_k,    δ_k = exp(α_k·price + γ_k·ξ)    (equation 3.1)
    π_k ∝ exp(m'μ_k),    μ_K = 0

y is a row's bookings, and b and m are its columns of the baseline and the mix. ξ is the residual of `first_stage`,
which is held fixed here. w is 1, or in a bootstrap replicate how often the row's cluster is drawn.

`sojourn.kernels.demand.likelihood` computes ℓ, without the terms that are free of λ, with its gradient and information.
`Parameters.expected` gives λ, `profile` eliminates the absorbed effects, and `penalised` maximises ℓ less the
`penalties`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from sojourn.kernels.demand import likelihood as kernel
from sojourn.kernels.demand.layout import Absorbed
from sojourn.models.demand.data.groups import group_total
from sojourn.models.demand.data.resample import Resample
from sojourn.models.demand.data.shard import Block, Blocks, to_scipy
from sojourn.models.demand.estimation import first_stage
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import MapReduce
from sojourn.statistics.optimise import Evaluation

# Which information matrix an evaluation returns as its curvature.
NO_CURVATURE = kernel.NO_CURVATURE
OBSERVED = kernel.OBSERVED  # minus the Hessian
EXPECTED = kernel.EXPECTED  # Fisher's


class EffectSums(NamedTuple):
    """The derivatives of ℓ in the absorbed effects. Those of shards add up."""

    score: Floats  # (effects,)
    information: sparse.csr_array  # (effects, effects)
    cross: sparse.csr_array  # (effects, parameters) the information between them and `Parameters.point`


class Responses(NamedTuple):
    """The derivatives of each stage's absorbed effects in its other parameters. With no effects, they have no rows."""

    demand: Floats  # (effects, point)
    first_stage: Floats  # (effects, coefficients and variance)


def log_likelihood(
    group: str, parameters: Parameters, resample: Resample | None, information: int
) -> MapReduce[Blocks, Evaluation]:
    """The kernel's ℓ, its gradient in `Parameters.point`, and the kind of `information` named, over all shards."""
    value, gradient, lower = yield from group_total(
        group, partial(block_log_likelihood, parameters, resample, information)
    )
    if lower is None:
        return Evaluation(value, gradient)
    return Evaluation(value, gradient, symmetric(lower))


def block_log_likelihood(
    parameters: Parameters, resample: Resample | None, information: int, block: Block
) -> Evaluation:
    """One block's part of `log_likelihood`, with only the lower triangle of the information."""
    return block_derivatives(parameters, resample, information, block)[0]


def block_derivatives(
    parameters: Parameters, resample: Resample | None, information: int, block: Block
) -> tuple[Evaluation, EffectSums | None]:
    """The same, and the derivatives in the absorbed effects, if there are any."""
    point = parameters.point
    levels = block.levels
    offset = levels.offset(parameters.absorbed) if levels.width else np.empty(0)
    cross = np.zeros((len(levels.present), len(point)))
    absorbed = Absorbed(offset, levels.local, np.zeros(len(offset)), np.zeros(len(offset)), cross)
    if levels.width and information == NO_CURVATURE:
        information = OBSERVED
    gradient = np.zeros(len(point))
    size = 0 if information == NO_CURVATURE else len(point)
    curvature = np.zeros((size, size))
    value = kernel.log_likelihood(
        block.rows,
        block.baseline,
        block.mix,
        absorbed,
        first_stage.residual(parameters.first_stage, block),
        block.weights(resample),
        point,
        parameters.segments,
        float(parameters.family.overdispersion),
        information,
        gradient,
        curvature,
    )
    evaluation = Evaluation(value, gradient, None if information == NO_CURVATURE else curvature)
    if not levels.width:
        return evaluation, None
    score = levels.indicators.T @ absorbed.score
    return evaluation, EffectSums(score, levels.gram(absorbed.information), levels.scattered(cross))


def symmetric(lower: Floats) -> Floats:
    """A symmetric matrix from its lower triangle."""
    return lower + np.tril(lower, -1).T


def cluster_scores(parameters: Parameters, block: Block, responses: Responses | None = None) -> Floats:
    """Each cluster's terms in the estimating equations of both stages, with shape (clusters, parameters).

    The columns are the gradient of ℓ in `Parameters.point`, then the first stage's equations, in its own order.
    With absorbed effects, they are the equations that are left when those are eliminated, which takes `responses`.
    """
    rows = block.rows
    cell = block.cell_of_row

    def times_design(values: Floats, design: sparse.csr_array) -> sparse.csr_array:
        """For each cluster, the sum over its rows of the value times the row of the design."""
        sums = sparse.csr_array((values, (rows.cluster, cell)), (block.clusters, block.cells))
        return sparse.csr_array(sums @ design)

    def by_cluster(values: Floats) -> list[Floats]:
        """For each row of a (columns, rows) array, its sums by cluster."""
        return [np.bincount(rows.cluster, column) for column in values]

    log_rates = parameters.log_rates(block)
    score = parameters.family.score(rows.bookings, np.exp(log_rates).sum(axis=0))
    shares = special.softmax(log_rates, axis=0)  # of λ, by segment
    log_odds_gradient = shares - block.to_rows(np.exp(parameters.log_shares(block)))  # of log λ

    scores = [times_design(score, to_scipy(block.baseline)).toarray()]
    scores += [times_design(score * gradient, to_scipy(block.mix)).toarray() for gradient in log_odds_gradient[:-1]]
    scores += by_cluster(score * shares * rows.price)
    if len(parameters.first_stage):
        scores += by_cluster(score * shares * first_stage.residual(parameters.first_stage, block))
    of_demand = np.column_stack(scores)
    if responses and block.levels.width:
        of_demand += times_design(score, block.levels.indicators) @ responses.demand
    if not len(parameters.first_stage):
        return of_demand

    error = block.log_price - first_stage.expected_log_price(parameters.first_stage, block)
    error_variance = parameters.first_stage[-1]
    scores = [times_design(error, to_scipy(block.controls)).toarray()]
    scores += by_cluster(np.vstack([error * block.instruments.T, error**2 - error_variance]))
    of_first_stage = np.column_stack(scores)
    if responses and block.levels.width:
        of_first_stage += times_design(error, block.levels.indicators) @ responses.first_stage
    return np.hstack([of_demand, of_first_stage])
