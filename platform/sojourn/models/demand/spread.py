"""Uncertainty as a list of parameters. Anything worked out at each of them gets a standard error and an interval."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.random import Generator
from scipy import stats

from sojourn.models.demand.encoding import Encoding
from sojourn.models.demand.parameters import Parameters
from sojourn.statistics.arrays import Floats

NUDGE = 1e-4  # standard errors
NORMAL_DRAWS = 400
MIN_FOR_PERCENTILES = 39  # the whole range of fewer replicates covers less than 95%


class Interval(NamedTuple):
    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats


def _symmetric(estimate: Floats, se: Floats, freedom: int) -> Interval:
    reach = stats.t.ppf(0.975, freedom) * se
    return Interval(estimate, se, estimate - reach, estimate + reach)


class Spread(Protocol):
    """`values` have a row for each of the points."""

    @property
    def points(self) -> list[Parameters]:
        """The fit itself comes first."""

    def interval(self, values: Floats) -> Interval: ...

    def draws(self, values: Floats, rng: Generator) -> Floats: ...


@dataclass(frozen=True)
class Replicates:
    """Bootstrap percentiles."""

    points: list[Parameters]

    def interval(self, values: Floats) -> Interval:
        se, count = values[1:].std(axis=0, ddof=1), len(values) - 1
        if count < MIN_FOR_PERCENTILES:
            return _symmetric(values[0], se, count - 1)
        # These plotting positions keep the stated coverage with few replicates; numpy's default falls short of it.
        lower, upper = np.quantile(values[1:], [0.025, 0.975], axis=0, method="weibull")
        return Interval(values[0], se, lower, upper)

    def draws(self, values: Floats, rng: Generator) -> Floats:
        return values[1:]


@dataclass(frozen=True)
class Tangents:
    """The delta method, from a small step along each principal axis of the covariance."""

    points: list[Parameters]
    clusters: int

    @classmethod
    def of(cls, encoding: Encoding, fit: Parameters, covariance: Floats, clusters: int) -> Self:
        """The covariance is that of the point and the first stage together."""
        variances, axes = np.linalg.eigh(covariance)
        moved = np.append(fit.point, fit.first) + NUDGE * (axes * np.sqrt(np.maximum(variances, 0))).T
        size = len(fit.point)
        return cls([fit, *(Parameters.of(encoding, fit.segments, x[:size], x[size:]) for x in moved)], clusters)

    def interval(self, values: Floats) -> Interval:
        return _symmetric(values[0], np.linalg.norm(values[1:] - values[0], axis=0) / NUDGE, self.clusters - 1)

    def draws(self, values: Floats, rng: Generator) -> Floats:
        draws: Floats = values[0] + rng.normal(size=(NORMAL_DRAWS, len(values) - 1)) @ (values[1:] - values[0]) / NUDGE
        return draws
