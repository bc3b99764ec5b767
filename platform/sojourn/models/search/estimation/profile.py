"""The profile likelihood of the weight, and likelihood-ratio tests of it against 0 and ½."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats
from typing_extensions import TypedDict

from sojourn.modelling.shards import Shards
from sojourn.models.search.data.shard import DataStatistics, Shard
from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.estimation.optimisation import optimise
from sojourn.models.search.estimation.parameter_space import MAX_WEIGHT_ENTRY, ParameterSpace, StartValues
from sojourn.models.search.estimation.solution import Solution

GRID = (0.0, 0.25, 0.5, 0.75, 0.9)
TESTED_WEIGHTS = {"weight_0": 0.0, "weight_half": 0.5}  # by their names in summary.json

Profile = dict[float, Solution]  # by the weight at which each was fixed


class ChiSquaredTest(TypedDict):
    """The result of a test whose statistic is χ² under the null hypothesis."""

    statistic: float
    p_value: float


def profile_weight(solution: Solution, shards: Shards[Shard], statistics: DataStatistics) -> Profile:
    """The fits that converge at each weight of a grid, and at two standard errors to either side of an estimate."""
    encoding = solution.encoding
    weights = set(GRID)
    if encoding.weight is None and np.isfinite(se := math.sqrt(solution.covariance[-1, -1])):
        for distance in (-2, 2):
            entry = np.clip(solution.point[-1] + distance * se, 0, MAX_WEIGHT_ENTRY)
            weights.add(round(-math.expm1(-entry), 3))
    if encoding.spec.method == "closed_form":
        encoding = encoding.with_exact_sums()
    start_values = solution.start_values
    if encoding.source == "options":
        return _fits("profile", encoding, weights, start_values, shards, statistics)

    # With shares, the weight 0 allows only some costs, and a start far from the optimum has to creep along their edge.
    profile = _fits("profile above 0", encoding, weights - {0.0}, start_values, shards, statistics)
    if 0.25 in profile and 0.5 in profile:
        near, far = profile[0.25].start_values, profile[0.5].start_values
        start_values = {label: 2 * near[label] - far[label] for label in near}
    return _fits("profile at 0", encoding, {0.0}, start_values, shards, statistics) | profile


def _fits(
    name: str,
    encoding: Encoding,
    weights: set[float],
    start_values: StartValues,
    shards: Shards[Shard],
    statistics: DataStatistics,
) -> Profile:
    """The fits that converge at these weights, side by side."""
    restricted = {weight: replace(encoding, weight=weight) for weight in sorted(weights)}
    space = ParameterSpace.of(restricted[min(weights)], statistics)
    start = space.start(start_values)
    start = np.where(space.is_sd, np.maximum(start, 0), start)
    computations = []
    for weight, model in restricted.items():
        tolerance = 1e-6 if weight in TESTED_WEIGHTS.values() else 1e-3  # the others are only drawn
        computations.append(partial(optimise, model, space, start, tolerance=tolerance))
    optima = shards.solve(encoding.checkpoint(name), computations, "Profiling the weight")
    return {
        weight: Solution.best_of(model, space, [optimum])
        for (weight, model), optimum in zip(restricted.items(), optima, strict=True)
        if optimum["converged"]
    }


def weight_tests(solution: Solution, profile: Profile) -> dict[str, ChiSquaredTest]:
    """Likelihood-ratio tests. Zero is the weight's bound, so there the statistic is an even mixture of 0 and χ²(1)."""
    tests = {}
    for name, weight in TESTED_WEIGHTS.items():
        if weight in profile:
            statistic = max(2 * (solution.value - profile[weight].value), 0.0)
            p_value = float(stats.chi2.sf(statistic, 1))
            if weight == 0:
                p_value = p_value / 2 if solution.point[-1] > 0 else 1.0
            tests[name] = ChiSquaredTest(statistic=statistic, p_value=p_value)
    return tests
