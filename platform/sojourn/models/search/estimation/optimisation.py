"""One optimisation from one start: of the likelihood, or with shares alone, of the GMM criterion."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sojourn.models.search.data.shard import Shard
from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.estimation.gmm import gmm_criterion, shard_cross_products, shard_projection
from sojourn.models.search.estimation.inversion import count_out_of_reach
from sojourn.models.search.estimation.least_squares import gmm_projector, scaled_inverse
from sojourn.models.search.estimation.likelihood import log_likelihood
from sojourn.models.search.estimation.parameter_space import ParameterSpace
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce, summed
from sojourn.statistics.optimise import Evaluation, Objective, maximise

LARGE_GAIN = 0.01  # while a step gains this share of the objective, the stand-in for the Hessian beats secant updates
TOLERANCE = 1e-8  # of the gain that is left, which puts an estimate within 1e-4 standard errors of the optimum
MAX_EVALUATIONS = 400
COST_CUTS = [0.98, 0.98, 0.96, 0.92, 0.85, *[0.7] * 9]  # small at first, since the optimum is often just within reach

PointObjective = Callable[[Floats], MapReduce[Shard, Evaluation]]


def optimise(
    encoding: Encoding,
    space: ParameterSpace,
    start: Floats,
    replicate: int = 0,
    weighting: Floats | None = None,
    tolerance: float = TOLERANCE,
) -> MapReduce[Shard, Arrays]:
    """The optimum's `point`, `linear` coefficients and `value`, whether it `converged`, and its `evaluations`.

    `replicate` numbers the bootstrap's weights. `weighting` replaces the weighting matrix of two-stage least squares.
    """
    has_shares = encoding.source != "options"
    objective: PointObjective = partial(log_likelihood, encoding, replicate)
    if has_shares:
        products = yield from summed(partial(shard_cross_products, replicate))
        if weighting is None:
            weighting = scaled_inverse(products.instruments)
        if encoding.source == "markets":
            objective = partial(gmm_criterion, encoding, replicate, products, weighting)
        if encoding.cost and encoding.weight == 0:
            objective = partial(_if_shares_are_in_reach, encoding, objective)
            start = yield from _feasible_start(objective, space, start)

    if len(start):
        optimum = yield from maximise(
            _unconstrained(objective, space),
            space.unconstrain(start),
            tolerance=tolerance,
            max_evaluations=MAX_EVALUATIONS,
        )
        point = space.snap_to_bounds(space.constrain(optimum.point)[0])
        outcome = {"value": optimum.value, "converged": optimum.converged, "evaluations": optimum.evaluations}
    else:  # a plain logit of shares has only linear coefficients
        point = start
        evaluation = yield from objective(start)
        outcome = {"value": evaluation.value, "converged": True, "evaluations": 1}

    linear = np.empty(0)
    if has_shares and weighting is not None:
        projection = yield from summed(partial(shard_projection, encoding, replicate, point))
        linear = gmm_projector(products.terms, weighting) @ projection.mean_utility
    return {"point": point, "linear": linear} | {name: np.asarray(value) for name, value in outcome.items()}


def _if_shares_are_in_reach(
    encoding: Encoding, objective: PointObjective, point: Floats
) -> MapReduce[Shard, Evaluation]:
    """The objective at the weight 0, after a quick test that spares all markets their inversion if one has none.

    The more markets there are, the nearer the optimum lies to where some firm would sell to more people than search it.
    """
    if (yield from summed(partial(_shard_out_of_reach, encoding, point))):
        return Evaluation(np.nan, np.full(len(point), np.nan))
    return (yield from objective(point))


def _shard_out_of_reach(encoding: Encoding, point: Floats, shard: Shard) -> int:
    return count_out_of_reach(shard.markets, encoding.coefficients(point))


def _feasible_start(objective: PointObjective, space: ParameterSpace, start: Floats) -> MapReduce[Shard, Floats]:
    """The start, with costs cut until the shares can be inverted at the weight 0."""
    is_cost = np.array([parameter.startswith("cost") for parameter, _ in space.labels])
    for cut in COST_CUTS:
        evaluation = yield from objective(start)
        if np.isfinite(evaluation.value):
            break
        start = np.where(is_cost, cut * start, start)
    return start


def _unconstrained(objective: PointObjective, space: ParameterSpace) -> Objective[Shard]:
    """The objective as a function of x. It gives a curvature only while gains are large, and then leaves it to BFGS."""
    best = -np.inf

    def transformed(x: Floats, with_curvature: bool) -> MapReduce[Shard, Evaluation]:
        nonlocal best
        point, jacobian, second_derivatives = space.constrain(x)
        value, gradient, curvature = yield from objective(point)
        is_large_gain = value - best > LARGE_GAIN * abs(value)
        best = np.fmax(best, value)
        if not is_large_gain or curvature is None:
            return Evaluation(value, gradient @ jacobian)
        towards_bound = np.diag(np.maximum(-gradient * second_derivatives, 0))
        return Evaluation(value, gradient @ jacobian, jacobian.T @ curvature @ jacobian + towards_bound)

    return transformed
