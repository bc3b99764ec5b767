"""The log likelihood of one group's bookings, and its derivatives (the paper's sections 5 and 5.1).

    ℓ = Σ_rows w · (y log λ − λ − log y!)
    λ = exposure · exp(b'β) · Σ_k π_k δ_k,    δ_k = exp(α_k·price + γ_k·ξ)    (the paper's equation 3.1)
    π_k ∝ exp(m'μ_k),    μ_K = 0

y is a row's bookings, and b and m are its columns of the baseline and the mix. ξ is the residual of `first_stage`,
which is held fixed here. w is 1, or in a bootstrap replicate how often the row's cluster is drawn.

`sojourn.kernels.demand.poisson` computes ℓ, without the constant log y!, with its gradient and information. What is
particular to Poisson counts is there and in `poisson`. `Parameters.expected` gives λ, and `penalised` maximises ℓ less
the `penalties`.
"""

from functools import partial

import numpy as np
from scipy import sparse, special

from sojourn.kernels.demand import poisson as kernel
from sojourn.kernels.demand.layout import Sparse
from sojourn.models.demand.data.groups import group_total
from sojourn.models.demand.data.resample import Resample
from sojourn.models.demand.data.shard import Block, Blocks, to_scipy
from sojourn.models.demand.estimation import first_stage, poisson
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import MapReduce
from sojourn.statistics.optimise import Evaluation

# Which information matrix an evaluation returns as its curvature.
NO_CURVATURE = kernel.NO_CURVATURE
OBSERVED = kernel.OBSERVED  # minus the Hessian
EXPECTED = kernel.EXPECTED  # Fisher's


def log_likelihood(
    group: str, parameters: Parameters, resample: Resample | None, information: int
) -> MapReduce[Blocks, Evaluation]:
    """ℓ without log y!, its gradient in `Parameters.point`, and the kind of `information` named, over all shards."""
    value, gradient, lower = yield from group_total(
        group, partial(block_log_likelihood, parameters, resample, information)
    )
    if lower is None:
        return Evaluation(value, gradient)
    return Evaluation(value, gradient, lower + np.tril(lower, -1).T)


def block_log_likelihood(
    parameters: Parameters, resample: Resample | None, information: int, block: Block
) -> Evaluation:
    """One block's part of `log_likelihood`, with only the lower triangle of the information."""
    point = parameters.point
    gradient = np.zeros(len(point))
    size = 0 if information == NO_CURVATURE else len(point)
    curvature = np.zeros((size, size))
    value = kernel.log_likelihood(
        block.rows,
        block.baseline,
        block.mix,
        first_stage.residual(parameters.first_stage, block),
        block.weights(resample),
        point,
        parameters.segments,
        information,
        gradient,
        curvature,
    )
    return Evaluation(value, gradient, None if information == NO_CURVATURE else curvature)


def cluster_scores(parameters: Parameters, block: Block) -> Floats:
    """Each cluster's terms in the estimating equations of both stages, with shape (clusters, parameters).

    The columns are the gradient of ℓ in `Parameters.point`, then the first stage's equations, in its own order.
    """
    rows = block.rows
    cell = block.cell_of_row

    def times_design(values: Floats, design: Sparse) -> Floats:
        """For each cluster, the sum over its rows of the value times the row of the design."""
        sums = sparse.csr_array((values, (rows.cluster, cell)), (block.clusters, block.cells))
        return np.asarray((sums @ to_scipy(design)).toarray())

    def by_cluster(values: Floats) -> list[Floats]:
        """For each row of a (columns, rows) array, its sums by cluster."""
        return [np.bincount(rows.cluster, column) for column in values]

    log_rates = parameters.log_rates(block)
    score = poisson.score(rows.bookings, np.exp(log_rates).sum(axis=0))
    shares = special.softmax(log_rates, axis=0)  # of λ, by segment
    log_odds_gradient = shares - block.to_rows(np.exp(parameters.log_shares(block)))  # of log λ

    scores = [times_design(score, block.baseline)]
    scores += [times_design(score * gradient, block.mix) for gradient in log_odds_gradient[:-1]]
    scores += by_cluster(score * shares * rows.price)
    if len(parameters.first_stage):
        scores += by_cluster(score * shares * first_stage.residual(parameters.first_stage, block))
        error = block.log_price - first_stage.expected_log_price(parameters.first_stage, block)
        error_variance = parameters.first_stage[-1]
        scores.append(times_design(error, block.controls))
        scores += by_cluster(np.vstack([error * block.instruments.T, error**2 - error_variance]))
    return np.column_stack(scores)
