"""What a fit is expected to take. Each model scales this from the runs of docs/performance.md."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sojourn.inference.compute import Floats
from sojourn.schemas.job import Fit

Rows = Mapping[str, float]  # of each table


class Cost(NamedTuple):
    """Beyond reading the input."""

    seconds: Floats  # the least and the most, on one core
    held: float  # bytes, over all the workers


def between(least: float, most: float) -> Floats:
    return np.array([least, most])


def sweeps(fit: Fit, warmup: int, draws: int, doublings: int) -> Floats:
    """The fewest and the most over all chains, by the rule of `diagnostics.schedule`."""
    growth = between(1, 1 if fit.draws else 2**doublings)
    each: Floats = (warmup * growth if fit.warmup is None else fit.warmup) + (fit.draws or draws) * growth
    return each * fit.chains
