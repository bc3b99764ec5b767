"""What a fit is expected to take. Each model scales this from the runs of docs/performance.md."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sojourn.schemas.job import Fit
from sojourn.statistics.arrays import Floats

Rows = Mapping[str, float]  # of each table


class Cost(NamedTuple):
    """The time and memory of a fit, beyond those of reading the input."""

    seconds: Floats  # the least and the most, on one core
    held: float  # bytes, over all the workers


def between(least: float, most: float) -> Floats:
    """A range of seconds or sweeps, as an array that can be scaled and added."""
    return np.array([least, most])


def sweeps(fit: Fit, warmup: int, draws: int, doublings: int) -> Floats:
    """The fewest and the most sweeps over all chains, by the rule of `convergence.schedule`."""
    growth = between(1, 1 if fit.draws else 2**doublings)
    each: Floats = (warmup * growth if fit.warmup is None else fit.warmup) + (fit.draws or draws) * growth
    return each * fit.chains
