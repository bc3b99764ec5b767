"""One optimisation from one start, within the bounds of the weight and the standard deviations."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from sojourn.models.search.objectives import criterion, likelihood, product_sums, projection_sums
from sojourn.models.search.pack import Pack, Survey
from sojourn.models.search.regression import inverse, projector
from sojourn.models.search.rows import Mask
from sojourn.models.search.terms import Terms
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce
from sojourn.statistics.optimise import Evaluation, maximise
from sojourn.statistics.streams import generator

LARGEST_WEIGHT = 0.99  # that is estimated
CEILING = -math.log1p(-LARGEST_WEIGHT)
NEAR = 1e-3  # to a bound, in the units of `Space.scale`
BRISK = 0.01  # while a step gains this share of the objective, the stand-in for the Hessian beats secant updates
MAX_EVALUATIONS, MAX_RETREATS = 400, 10

Values = Mapping[tuple[str, str], float]  # (parameter, term) -> its entry of the optimiser's vector


@dataclass(frozen=True)
class Space:
    """The optimiser moves freely in x. A standard deviation is scale·x², and the weight's entry is ceiling·sin²(x).

    A bound is then an ordinary peak in x, to which Newton's method converges as fast as to any other. In x, an
    intercept is that of centred columns, so a column far from zero, such as a year, does no harm.
    """

    labels: list[tuple[str, str]]
    scale: Floats  # a change of each coefficient that moves utility or cost by about 1
    default: Floats
    uncentre: Floats  # the matrix that takes coefficients of centred columns to those of the user's

    @classmethod
    def of(cls, terms: Terms, survey: Survey) -> Self:
        scale, default, uncentre = [], [], np.eye(len(terms.labels))
        for number, (parameter, term) in enumerate(terms.labels):
            mean, sd = survey.size.get((parameter.replace("cost_sd", "cost"), term), (1.0, 0.0))
            size = math.hypot(mean, sd) or 1.0
            scale.append(1 / (size if parameter.endswith("_sd") or sd < 1e-9 * size else sd))
            start = {"weight": math.log(2), "utility_sd": 0.5 / size, "cost_sd": 0.3 / size}.get(parameter, 0.0)
            if (parameter, term) == ("cost", "Intercept"):
                start = terms.index_for(survey.search_rate)
            elif parameter == "cost" and "Intercept" not in terms.free["cost"]:
                start = terms.index_for(min(survey.search_rate, 0.4)) * mean / size**2 / len(terms.free["cost"])
            default.append(start)
            if parameter in ("utility", "cost") and term != "Intercept" and "Intercept" in terms.free[parameter]:
                uncentre[terms.labels.index((parameter, "Intercept")), number] = -mean
        return cls(terms.labels, np.array(scale), np.array(default), uncentre)

    @property
    def is_sd(self) -> Mask:
        return np.array([parameter.endswith("_sd") for parameter, _ in self.labels], bool)

    @property
    def is_weight(self) -> Mask:
        return np.array([parameter == "weight" for parameter, _ in self.labels], bool)

    def start(self, known: Values) -> Floats:
        return np.array([known.get(label, default) for label, default in zip(self.labels, self.default, strict=True)])

    def random_start(self, seed: int, number: int) -> Floats:
        rng = generator(seed, number)
        point = self.default + self.uncentre @ (0.5 * self.scale * rng.standard_normal(len(self.labels)))
        point = np.where(self.is_sd, self.scale * rng.uniform(0.1, 2, len(point)), point)
        return np.where(self.is_weight, -math.log1p(-rng.uniform(0.1, 0.9)), point)

    def free(self, point: Floats) -> Floats:
        """x, moved off a bound, where every slope is zero."""
        sd = np.sqrt(np.maximum(point / self.scale, 10 * NEAR))
        weight = np.arcsin(np.sqrt(np.clip(point / CEILING, NEAR, 1 - NEAR)))
        return np.select([self.is_sd, self.is_weight], [sd, weight], np.linalg.solve(self.uncentre, point) / self.scale)

    def bounded(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The point, its Jacobian in x, and the second derivative of each entry in its own x."""
        kinds, scale = [self.is_sd, self.is_weight], self.scale
        return (
            self.uncentre @ np.select(kinds, [scale * x**2, CEILING * np.sin(x) ** 2], scale * x),
            self.uncentre * np.select(kinds, [2 * scale * x, CEILING * np.sin(2 * x)], scale),
            np.select(kinds, [2 * scale, 2 * CEILING * np.cos(2 * x)], 0.0),
        )

    def snapped(self, point: Floats) -> Floats:
        point = np.where((self.is_sd | self.is_weight) & (point < NEAR * self.scale), 0.0, point)
        return np.where(self.is_weight & (point > CEILING - NEAR), CEILING, point)

    def at_bound(self, point: Floats) -> Mask:
        return np.asarray((self.is_sd | self.is_weight) & (point == 0) | self.is_weight & (point == CEILING))


def climb(
    terms: Terms,
    space: Space,
    start: Floats,
    replicate: int = 0,
    weighting: Floats | None = None,
    tolerance: float = 1e-8,
) -> MapReduce[Pack, Arrays]:
    """The optimum's `point`, `linear` coefficients and `value`. `weighting` replaces two-stage least squares' own."""
    objective = partial(likelihood, terms, replicate)
    if terms.source != "options":
        products = yield partial(product_sums, replicate)
        weighting = inverse(products.instruments) if weighting is None else weighting
        if terms.source == "markets":
            objective = partial(criterion, terms, replicate, products, weighting)
    if terms.source != "options" and terms.cost and terms.weight == 0:
        start = yield from _within_reach(objective, space, start)
    if len(start):
        optimum = yield from maximise(
            _in_free_space(objective, space), space.free(start), tolerance=tolerance, max_evaluations=MAX_EVALUATIONS
        )
        point, value = space.snapped(space.bounded(optimum.point)[0]), optimum.value
        converged, evaluations = optimum.converged, optimum.evaluations
    else:
        point, value, converged, evaluations = start, (yield from objective(start)).value, True, 1
    linear = np.empty(0)
    if terms.source != "options" and weighting is not None:
        linear = projector(products.terms, weighting) @ (yield partial(projection_sums, terms, replicate, point)).mean
    found = {"point": point, "linear": linear, "value": value, "converged": converged, "evaluations": evaluations}
    return {name: np.asarray(values) for name, values in found.items()}


def _within_reach(
    objective: Callable[[Floats], MapReduce[Pack, Evaluation]], space: Space, start: Floats
) -> MapReduce[Pack, Floats]:
    """At the weight 0, no utility gives a firm more sales than searches, so a start may need lower costs."""
    is_cost = np.array([parameter.startswith("cost") for parameter, _ in space.labels])
    for _ in range(MAX_RETREATS):
        if np.isfinite((yield from objective(start)).value):
            break
        start = np.where(is_cost, 0.7 * start, start)
    return start


def _in_free_space(
    objective: Callable[[Floats], MapReduce[Pack, Evaluation]], space: Space
) -> Callable[[Floats, bool], MapReduce[Pack, Evaluation]]:
    best = -np.inf

    def transformed(x: Floats, curved: bool) -> MapReduce[Pack, Evaluation]:
        nonlocal best
        point, slope, bend = space.bounded(x)
        value, gradient, curvature = yield from objective(point)
        is_brisk, best = value - best > BRISK * abs(value), np.fmax(best, value)
        if not is_brisk or curvature is None:
            return Evaluation(value, gradient @ slope)
        towards_bound = np.diag(np.maximum(-gradient * bend, 0))
        return Evaluation(value, gradient @ slope, slope.T @ curvature @ slope + towards_bound)

    return transformed
