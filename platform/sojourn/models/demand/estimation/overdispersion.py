"""The negative binomial's κ, by maximum likelihood at given rates.

Its information is orthogonal to that of the other parameters, so turns between the two soon converge.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from sojourn.models.demand.data.groups import group_total
from sojourn.models.demand.data.shard import Block, Blocks
from sojourn.models.demand.estimation.family import POISSON, Family
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.statistics import optimise
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import MapReduce
from sojourn.statistics.optimise import Evaluation

TOLERANCE = 1e-5  # of the log likelihood
DIFFERENCE_STEP = 3e-3  # in log κ
MAX_EVALUATIONS = 30
NEGLIGIBLE = 1e-4  # the share of the variance that κ must add


class _Moments(NamedTuple):
    excess: float  # Σ (y − λ)² − y, which is twice the score at κ = 0
    squares: float  # Σ λ²
    rates: float


def improved_family(group: str, parameters: Parameters) -> MapReduce[Blocks, Family]:
    """The family with the best κ at these parameters' rates. It is their own if no other is better."""
    overdispersion = parameters.family.overdispersion
    if not overdispersion:
        moments = yield from group_total(group, partial(_moments, parameters))
        if moments.excess < NEGLIGIBLE * moments.rates:
            return POISSON
        overdispersion = moments.excess / moments.squares

    def objective(point: Floats, with_curvature: bool) -> MapReduce[Blocks, Evaluation]:
        nearby = np.exp(point[0] + DIFFERENCE_STEP * np.array([-1, 0, 1]))
        below, value, above = yield from group_total(group, partial(_log_likelihoods, parameters, nearby))
        gradient = (above - below) / (2 * DIFFERENCE_STEP)
        curvature = (2 * value - above - below) / DIFFERENCE_STEP**2
        return Evaluation(value, np.array([gradient]), np.array([[curvature]]))

    start = np.log([overdispersion])
    optimum = yield from optimise.maximise(objective, start, tolerance=TOLERANCE, max_evaluations=MAX_EVALUATIONS)
    return Family(overdispersion if optimum.point[0] == start[0] else float(np.exp(optimum.point[0])))


def normaliser(group: str, family: Family) -> MapReduce[Blocks, float]:
    """`Family.normaliser` of a group's counts."""
    if family == POISSON:
        return 0.0
    return (yield from group_total(group, partial(_normaliser, family)))


def _normaliser(family: Family, block: Block) -> float:
    return family.normaliser(block.rows.bookings)


def _moments(parameters: Parameters, block: Block) -> _Moments:
    rate = parameters.expected(block)
    counts = block.rows.bookings
    return _Moments(((counts - rate) ** 2 - counts).sum(), (rate**2).sum(), rate.sum())


def _log_likelihoods(parameters: Parameters, overdispersions: Floats, block: Block) -> Floats:
    """The terms of the log likelihood that have κ, at each of its values."""
    rate = parameters.expected(block)
    counts = block.rows.bookings
    above_one = counts[counts > 1]
    values = [
        Family(kappa).normaliser(above_one) - ((counts + 1 / kappa) * np.log1p(kappa * rate)).sum()
        for kappa in overdispersions
    ]
    return np.array(values)
