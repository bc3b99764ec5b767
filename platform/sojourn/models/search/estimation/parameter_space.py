"""The bounds, scales and starting values of the optimiser's vector."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from sojourn.models.search.data.shard import DataStatistics
from sojourn.models.search.encoding.costs import cost_index_at
from sojourn.models.search.encoding.encoding import Encoding, Label
from sojourn.statistics.arrays import Flags, Floats
from sojourn.statistics.streams import generator

MAX_WEIGHT = 0.99  # that is estimated
MAX_WEIGHT_ENTRY = -math.log1p(-MAX_WEIGHT)  # the same, as it is in the optimiser's vector
NEAR_BOUND = 1e-3  # in the units of `ParameterSpace.scale`

StartValues = Mapping[Label, float]  # entries of the optimiser's vector


@dataclass(frozen=True)
class ParameterSpace:
    """The map from the unconstrained x in which the optimiser moves to the `point` at which the model is evaluated.

    A standard deviation is scale·x², and the weight's entry is `MAX_WEIGHT_ENTRY`·sin²(x). A bound is then an ordinary
    maximum in x, to which Newton's method converges as fast as to any other. In x, an intercept is that of centred
    columns, so a column far from zero, such as a year, does no harm.
    """

    labels: list[Label]
    scale: Floats  # a change of each coefficient that moves utility or cost by about 1
    default: Floats  # the first starting point
    uncentre: Floats  # the matrix that takes coefficients of centred columns to those of the user's

    @classmethod
    def of(cls, encoding: Encoding, statistics: DataStatistics) -> Self:
        """The space of a model, scaled by the means and standard deviations of its columns."""
        labels = encoding.labels
        scale = np.empty(len(labels))
        default = np.empty(len(labels))
        uncentre = np.eye(len(labels))
        for number, (parameter, term) in enumerate(labels):
            column = ("cost" if parameter == "cost_sd" else parameter, term)
            mean, sd = statistics.mean_and_sd.get(column, (1.0, 0.0))
            root_mean_square = math.hypot(mean, sd) or 1.0
            is_constant = sd < 1e-9 * root_mean_square
            scale[number] = 1 / (root_mean_square if parameter.endswith("_sd") or is_constant else sd)
            default[number] = _default(encoding, (parameter, term), mean, root_mean_square, statistics.search_rate)
            is_slope = parameter in ("utility", "cost") and term != "Intercept"
            if is_slope and "Intercept" in encoding.nonlinear[parameter]:
                uncentre[labels.index((parameter, "Intercept")), number] = -mean
        return cls(labels, scale, default, uncentre)

    @property
    def is_sd(self) -> Flags:
        """Which entries are standard deviations."""
        return np.array([parameter.endswith("_sd") for parameter, _ in self.labels], bool)

    @property
    def is_weight(self) -> Flags:
        """Which entry is the weight."""
        return np.array([parameter == "weight" for parameter, _ in self.labels], bool)

    def start(self, known: StartValues) -> Floats:
        """The point that has the `known` values, and the defaults elsewhere."""
        return np.array([known.get(label, default) for label, default in zip(self.labels, self.default, strict=True)])

    def random_start(self, seed: int, number: int) -> Floats:
        """A random point around the default one."""
        rng = generator(seed, number)
        point = self.default + self.uncentre @ (0.5 * self.scale * rng.standard_normal(len(self.labels)))
        point = np.where(self.is_sd, self.scale * rng.uniform(0.1, 2, len(point)), point)
        return np.where(self.is_weight, -math.log1p(-rng.uniform(0.1, 0.9)), point)

    def unconstrain(self, point: Floats) -> Floats:
        """The x of a point. It is moved off any bound, where the gradient in x is always zero."""
        sd = np.sqrt(np.maximum(point / self.scale, 10 * NEAR_BOUND))
        weight = np.arcsin(np.sqrt(np.clip(point / MAX_WEIGHT_ENTRY, NEAR_BOUND, 1 - NEAR_BOUND)))
        unbounded = np.linalg.solve(self.uncentre, point) / self.scale
        return np.select([self.is_sd, self.is_weight], [sd, weight], unbounded)

    def constrain(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The point at x, its Jacobian in x, and the second derivative of each entry in its own x."""
        kinds = [self.is_sd, self.is_weight]
        scale = self.scale
        return (
            self.uncentre @ np.select(kinds, [scale * x**2, MAX_WEIGHT_ENTRY * np.sin(x) ** 2], scale * x),
            self.uncentre * np.select(kinds, [2 * scale * x, MAX_WEIGHT_ENTRY * np.sin(2 * x)], scale),
            np.select(kinds, [2 * scale, 2 * MAX_WEIGHT_ENTRY * np.cos(2 * x)], 0.0),
        )

    def snap_to_bounds(self, point: Floats) -> Floats:
        """The point, with each entry that is next to a bound put on it."""
        point = np.where((self.is_sd | self.is_weight) & (point < NEAR_BOUND * self.scale), 0.0, point)
        return np.where(self.is_weight & (point > MAX_WEIGHT_ENTRY - NEAR_BOUND), MAX_WEIGHT_ENTRY, point)

    def at_bound(self, point: Floats) -> Flags:
        """Which entries are on a bound."""
        at_lower = (self.is_sd | self.is_weight) & (point == 0)
        at_upper = self.is_weight & (point == MAX_WEIGHT_ENTRY)
        return np.asarray(at_lower | at_upper)


def _default(encoding: Encoding, label: Label, mean: float, root_mean_square: float, search_rate: float) -> float:
    """A coefficient's starting value. The costs start where about as many firms are searched as in the data."""
    parameter, term = label
    cost_terms = encoding.nonlinear["cost"]
    function = encoding.spec.cost_function
    if label == ("utility", encoding.lognormal):
        return -1 / root_mean_square
    if parameter == "cost" and term == "Intercept":
        return cost_index_at(function, search_rate)
    if parameter == "cost" and "Intercept" not in cost_terms:
        return cost_index_at(function, min(search_rate, 0.4)) * mean / root_mean_square**2 / len(cost_terms)
    defaults = {"weight": math.log(2), "utility_sd": 0.5 / root_mean_square, "cost_sd": 0.3 / root_mean_square}
    return defaults.get(parameter, 0.0)
