"""Standard errors and 95% intervals, from posterior draws, bootstrap replicates or a covariance."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from sojourn.statistics.arrays import Floats

TAILS = [0.025, 0.975]
MIN_FOR_PERCENTILES = 39  # the whole range of fewer replicates covers less than 95%


class Interval(NamedTuple):
    """Estimates with their standard errors and 95% intervals. All four have one shape."""

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats


def wald(estimate: Floats, se: Floats, degrees_of_freedom: float = math.inf) -> Interval:
    """The symmetric interval of Student's t, or by default of the normal distribution."""
    quantile = stats.norm.ppf(TAILS[1]) if math.isinf(degrees_of_freedom) else stats.t.ppf(TAILS[1], degrees_of_freedom)
    margin = quantile * se
    return Interval(estimate, se, estimate - margin, estimate + margin)


def bootstrap(estimate: Floats, replicates: Floats) -> Interval:
    """The percentile interval of replicates, which lie along the first axis; with few of them, a t interval."""
    se = replicates.std(axis=0, ddof=1)
    if len(replicates) < MIN_FOR_PERCENTILES:
        return wald(estimate, se, len(replicates) - 1)
    # These plotting positions keep the stated coverage with few replicates; numpy's default falls short of it.
    lower, upper = np.quantile(replicates, TAILS, axis=0, method="weibull")
    return Interval(estimate, se, lower, upper)


def credible(draws: Floats) -> Interval:
    """The posterior mean, sd and equal-tailed interval of draws, which lie along the first axis."""
    lower, upper = np.quantile(draws, TAILS, axis=0)
    return Interval(draws.mean(axis=0), draws.std(axis=0), lower, upper)
