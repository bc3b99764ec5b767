"""The cluster-robust covariance of both stages, from their stacked estimating equations.

It allows for any dependence and any dispersion within a cluster, and for the first stage's error.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sojourn.models.demand.data.groups import group_total
from sojourn.models.demand.data.shard import Block, Blocks
from sojourn.models.demand.estimation import likelihood
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.models.demand.estimation.penalised import PenalisedFit
from sojourn.models.demand.estimation.selection import Selection
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce

DIFFERENCE_STEP = 1e-6


class _Sums(NamedTuple):
    meat: Floats  # the sum of the outer products of the clusters' scores
    cross_derivative: Floats  # (point, first stage): of the likelihood's gradient in the first stage
    clusters: int


def sandwich(selection: Selection, fit: PenalisedFit) -> MapReduce[Blocks, Arrays]:
    """The `covariance` of the point and then the first stage, and the penalised `curvature` at the point."""
    problem = selection.problem(fit)
    # Short of a maximum, only the expected information is sure to be positive definite.
    for information in (likelihood.OBSERVED, likelihood.EXPECTED):
        evaluation = yield from problem.log_likelihood(fit.point, information)
        assert evaluation.curvature is not None
        curvature = evaluation.curvature + problem.penalty.at(fit.smoothing)
        if np.linalg.eigvalsh(curvature)[0] > 0:
            break
    sums = yield from group_total(selection.group, partial(_block_sums, selection.parameters(fit)))

    jacobian = curvature  # minus that of the stacked estimating equations
    if len(fit.first_stage):
        of_coefficients = selection.gram[:-1, :-1] + selection.first_stage_penalty
        of_variance = selection.gram[0, 0]
        jacobian = linalg.block_diag(curvature, of_coefficients, of_variance)
        jacobian[: len(curvature), len(curvature) :] = -sums.cross_derivative
    unadjusted = np.linalg.solve(jacobian, np.linalg.solve(jacobian, sums.meat).T)
    covariance = unadjusted * sums.clusters / (sums.clusters - 1)
    return {"covariance": (covariance + covariance.T) / 2, "curvature": curvature}


def instrument_f(selection: Selection, covariance: Floats) -> float:
    """The first stage's F: the clustered Wald statistic of the instrument's coefficients, over their number."""
    assert selection.encoding.instrument
    instruments = slice(-selection.encoding.instrument.width, -1)
    effects = selection.chosen.first_stage[instruments]
    return float(effects @ np.linalg.pinv(covariance[instruments, instruments]) @ effects / len(effects))


def _block_sums(parameters: Parameters, block: Block) -> _Sums:
    scores = likelihood.cluster_scores(parameters, block)
    return _Sums(scores.T @ scores, _cross_derivative(parameters, block), block.clusters)


def _cross_derivative(parameters: Parameters, block: Block) -> Floats:
    """By forward differences. It is empty if there is no first stage."""
    fitted = parameters.first_stage
    if not len(fitted):
        return np.empty(0)

    def gradient(first_stage: Floats) -> Floats:
        moved = parameters._replace(first_stage=first_stage)
        return likelihood.block_log_likelihood(moved, None, likelihood.NO_CURVATURE, block).gradient

    at_fit = gradient(fitted)
    differences = [gradient(fitted + step) - at_fit for step in DIFFERENCE_STEP * np.eye(len(fitted))]
    derivative: Floats = np.array(differences).T / DIFFERENCE_STEP
    return derivative
