"""Uncertainty as a list of parameters. Anything worked out at each of them gets a standard error and an interval."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from numpy.random import Generator
from scipy import special

from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.estimation import first_stage
from sojourn.models.demand.estimation.likelihood import Responses
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.statistics import intervals
from sojourn.statistics.arrays import Floats
from sojourn.statistics.intervals import Interval

DIFFERENCE_STEP = 1e-4  # in standard errors
NORMAL_DRAWS = 400
LEAST_SHARE = 1e-12


class Uncertainty(Protocol):
    """The sampling distribution of a fit. `values` have shape (points, quantities): a row for each of `points`."""

    @property
    def points(self) -> list[Parameters]:
        """The parameters at which to work out a quantity. The fit itself comes first."""

    def interval(self, values: Floats) -> Interval:
        """Each quantity's estimate, standard error and 95% interval."""

    def draws(self, values: Floats, rng: Generator) -> Floats:
        """Draws of the quantities, with shape (draws, quantities)."""


@dataclass(frozen=True)
class Bootstrap:
    """The `Uncertainty` whose points are the fit and its bootstrap replicates."""

    points: list[Parameters]

    def interval(self, values: Floats) -> Interval:
        """The percentile interval, or with few replicates a t interval."""
        return intervals.bootstrap(values[0], values[1:])

    def draws(self, values: Floats, rng: Generator) -> Floats:
        """The replicates themselves."""
        return values[1:]


@dataclass(frozen=True)
class DeltaMethod:
    """The `Uncertainty` whose points are the fit and a small step along each principal axis of its covariance."""

    points: list[Parameters]
    clusters: int

    @classmethod
    def of(cls, encoding: Encoding, fit: Parameters, covariance: Floats, responses: Responses, clusters: int) -> Self:
        """The points for a covariance of the fit's point and its first stage together. Absorbed effects follow."""
        variances, axes = np.linalg.eigh(covariance)
        steps = DIFFERENCE_STEP * (axes * np.sqrt(np.maximum(variances, 0))).T
        size = len(fit.point)
        points = [fit]
        for step in steps:
            of_point, of_stage = step[:size], step[size:]
            stage = first_stage.NONE
            if len(of_stage):
                stage = fit.first_stage + np.append(responses.first_stage @ of_stage, of_stage)
            absorbed = fit.absorbed + responses.demand @ of_point
            points.append(Parameters.of(encoding, fit.segments, fit.point + of_point, stage, absorbed))
        return cls(points, clusters)

    def interval(self, values: Floats) -> Interval:
        """The t interval, with one degree of freedom fewer than there are clusters."""
        se = np.linalg.norm(values[1:] - values[0], axis=0) / DIFFERENCE_STEP
        return intervals.wald(values[0], se, self.clusters - 1)

    def draws(self, values: Floats, rng: Generator, count: int = NORMAL_DRAWS) -> Floats:
        """Draws from the normal approximation."""
        noise = rng.normal(size=(count, len(values) - 1))
        draws: Floats = values[0] + noise @ (values[1:] - values[0]) / DIFFERENCE_STEP
        return draws


def log_odds(shares: Floats) -> Floats:
    """The logit of shares, kept finite."""
    return np.asarray(special.logit(np.clip(shares, LEAST_SHARE, 1 - LEAST_SHARE)))


def share_interval(uncertainty: Uncertainty, shares: Floats) -> Interval:
    """The interval of shares. It is made on their log odds, and so stays within 0 and 1."""
    plain = uncertainty.interval(shares)
    of_log_odds = uncertainty.interval(log_odds(shares))
    return plain._replace(lower=special.expit(of_log_odds.lower), upper=special.expit(of_log_odds.upper))
