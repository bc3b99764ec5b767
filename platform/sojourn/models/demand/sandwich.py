"""The covariance of both stages together, allowing for any dependence and any dispersion within a cluster."""

from functools import partial

import numpy as np
from scipy import linalg, sparse, special

from sojourn.kernels.demand.layout import Sparse
from sojourn.kernels.demand.poisson import EXPECTED, NO_CURVATURE, OBSERVED
from sojourn.models.demand import first_stage
from sojourn.models.demand.cells import ask
from sojourn.models.demand.likelihood import Blocks, Fit, Problem, evaluate_block
from sojourn.models.demand.pack import Block, matrix
from sojourn.models.demand.parameters import Parameters
from sojourn.models.demand.search import Search
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce

STEP = 1e-6


def sandwich(found: Search, fit: Fit) -> MapReduce[Blocks, Arrays]:
    """`covariance`, of the point and then the first stage, and the penalised `curvature` at the point."""
    problem = Problem(found.group, found.encoding, fit.segments, fit.first)
    for kind in (OBSERVED, EXPECTED):  # short of a maximum, only the second is sure to be positive definite
        curvature = (yield from problem.evaluate(fit.point, kind)).curvature + problem.penalty.at(fit.smoothing)
        if np.linalg.eigvalsh(curvature)[0] > 0:
            break
    scatter, sensitivity, clusters = yield from ask(found.group, partial(_sums, found.parameters(fit)))
    slope = curvature  # how fast the stacked estimating equations fall as the parameters rise
    if len(fit.first):
        slope = linalg.block_diag(curvature, found.gram[:-1, :-1] + found.first_penalty, found.gram[0, 0])
        slope[: len(curvature), len(curvature) :] = -sensitivity
    covariance = np.linalg.solve(slope, np.linalg.solve(slope, scatter).T) * clusters / (clusters - 1)
    return {"covariance": (covariance + covariance.T) / 2, "curvature": curvature}


def instrument_f(found: Search, covariance: Floats) -> float:
    """The clustered Wald statistic of the instrument's coefficients, over their number."""
    assert found.encoding.instrument
    own = slice(-found.encoding.instrument.width, -1)
    effects = found.chosen.first[own]
    return float(effects @ np.linalg.pinv(covariance[own, own]) @ effects / len(effects))


def cluster_scores(parameters: Parameters, block: Block) -> Floats:
    """Each cluster's gradient of the log likelihood, and its terms in the first stage's equations."""
    rows, cell, first = block.rows, block.cell, parameters.first

    def by_design(values: Floats, design: Sparse) -> Floats:
        sums = sparse.csr_array((values, (rows.cluster, cell)), (block.clusters, len(block.arguments)))
        return np.asarray((sums @ matrix(design)).toarray())

    def by_row(values: Floats) -> list[Floats]:
        return [np.bincount(rows.cluster, one) for one in values]

    log_rates = parameters.log_rates(block)
    excess, shares = rows.bookings - np.exp(log_rates).sum(axis=0), special.softmax(log_rates, axis=0)
    odds = shares - block.spread(np.exp(parameters.log_shares(block)))
    scores = [by_design(excess, block.baseline), *(by_design(excess * one, block.mix) for one in odds[:-1])]
    scores += by_row(excess * shares * rows.price)
    if len(first):
        error = block.regressed[:, -1] - first_stage.expected_log_price(first, block)
        scores += [*by_row(excess * shares * first_stage.residual(first, block)), by_design(error, block.controls)]
        scores += by_row(np.vstack([error * block.regressed[:, :-1].T, error**2 - first[-1]]))
    return np.column_stack(scores)


def _sums(parameters: Parameters, block: Block) -> tuple[Floats, Floats, int]:
    """The scores' scatter, the gradient's derivative in the first stage, and the number of clusters."""

    def gradient(first: Floats) -> Floats:
        return evaluate_block(parameters._replace(first=first), None, NO_CURVATURE, block).gradient

    scores, first = cluster_scores(parameters, block), parameters.first
    here = gradient(first) if len(first) else 0
    sensitivity = np.array([gradient(first + step) - here for step in STEP * np.eye(len(first))]).T / STEP
    return scores.T @ scores, sensitivity, block.clusters
