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
from sojourn.models.demand.estimation.candidates import Selection
from sojourn.models.demand.estimation.likelihood import Responses
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.models.demand.estimation.penalised import PenalisedFit
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce

DIFFERENCE_STEP = 1e-6


class _Sums(NamedTuple):
    meat: Floats  # the sum of the outer products of the clusters' scores
    cross_derivative: Floats  # (point, first stage): of the likelihood's gradient in the first stage
    clusters: int


def sandwich(selection: Selection, fit: PenalisedFit) -> MapReduce[Blocks, Arrays]:
    """The `covariance` of the point and then the first stage, and the penalised `curvature` at the point.

    Of the absorbed effects, it has their `response` to the point and their `information`; see `profile.Profile`.
    """
    arrays = yield from _curvature(selection, fit)
    curvature = arrays["curvature"]
    responses = Responses(arrays["response"], selection.gram.response)
    sums = yield from group_total(selection.group, partial(_block_sums, selection.parameters(fit), responses))

    jacobian = curvature  # minus that of the stacked estimating equations
    if len(fit.first_stage):
        gram = selection.gram.matrix
        of_coefficients = gram[:-1, :-1] + selection.first_stage_penalty
        of_variance = gram[0, 0]
        jacobian = linalg.block_diag(curvature, of_coefficients, of_variance)
        jacobian[: len(curvature), len(curvature) :] = -sums.cross_derivative
    unadjusted = np.linalg.solve(jacobian, np.linalg.solve(jacobian, sums.meat).T)
    covariance = unadjusted * sums.clusters / (sums.clusters - 1)
    return arrays | {"covariance": (covariance + covariance.T) / 2}


def price_design_effect(selection: Selection, single: PenalisedFit, fullest: PenalisedFit) -> MapReduce[Blocks, float]:
    """The clustered variance of the `single` segment's price effect, over what the family says it is.

    The residuals are those of the `fullest` fit, so that segments which are there do not count as noise.
    """
    of_single = yield from _curvature(selection, single)
    influence = np.linalg.inv(of_single["curvature"])[selection.encoding.baseline.width]
    one = selection.problem(single).parameters(influence)
    parameters = selection.parameters(fullest)
    in_every_segment = one._replace(
        mix=np.zeros_like(parameters.mix),
        price=np.repeat(one.price, fullest.segments),
        control=np.repeat(one.control, fullest.segments),
    )
    direction = in_every_segment.point
    of_fullest = yield from _curvature(selection, fullest)
    responses = Responses(of_fullest["response"], selection.gram.response)
    variance = yield from group_total(selection.group, partial(_squared_influence, parameters, responses, direction))
    return float(variance / (direction @ of_fullest["curvature"] @ direction))


def instrument_f(selection: Selection, covariance: Floats) -> float:
    """The first stage's F: the clustered Wald statistic of the instrument's coefficients, over their number."""
    assert selection.encoding.instrument
    instruments = slice(-selection.encoding.instrument.width, -1)
    effects = selection.chosen.first_stage[instruments]
    return float(effects @ np.linalg.pinv(covariance[instruments, instruments]) @ effects / len(effects))


def _curvature(selection: Selection, fit: PenalisedFit) -> MapReduce[Blocks, Arrays]:
    problem = selection.problem(fit)
    arrays = {"response": np.empty((0, len(fit.point))), "information": np.empty(0)}
    # Short of a maximum, only the expected information is sure to be positive definite.
    for information in (likelihood.OBSERVED, likelihood.EXPECTED):
        if selection.encoding.absorbed:
            profile = yield from problem.profile(fit.point, information)
            evaluation = profile.evaluation
            arrays = {"response": profile.response, "information": profile.information}
        else:
            evaluation = yield from problem.log_likelihood(fit.point, information)
        assert evaluation.curvature is not None
        curvature = evaluation.curvature + problem.penalty.at(fit.smoothing)
        if np.linalg.eigvalsh(curvature)[0] > 0:
            break
    return arrays | {"curvature": curvature}


def _squared_influence(parameters: Parameters, responses: Responses, influence: Floats, block: Block) -> float:
    by_cluster = likelihood.cluster_scores(parameters, block, responses)[:, : len(influence)] @ influence
    return float(by_cluster @ by_cluster)


def _block_sums(parameters: Parameters, responses: Responses, block: Block) -> _Sums:
    scores = likelihood.cluster_scores(parameters, block, responses)
    return _Sums(scores.T @ scores, _cross_derivative(parameters, responses, block), block.clusters)


def _cross_derivative(parameters: Parameters, responses: Responses, block: Block) -> Floats:
    """By forward differences. It is empty if there is no first stage."""
    fitted = parameters.first_stage
    if not len(fitted):
        return np.empty(0)

    def gradient(first_stage: Floats) -> Floats:
        moved = parameters._replace(first_stage=first_stage)
        evaluation, of_effects = likelihood.block_derivatives(moved, None, likelihood.NO_CURVATURE, block)
        return evaluation.gradient + of_effects.score @ responses.demand if of_effects else evaluation.gradient

    at_fit = gradient(fitted)
    directions = np.vstack([responses.first_stage, np.eye(responses.first_stage.shape[1])]).T
    differences = [gradient(fitted + step) - at_fit for step in DIFFERENCE_STEP * directions]
    derivative: Floats = np.array(differences).T / DIFFERENCE_STEP
    return derivative
