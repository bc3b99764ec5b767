"""Functions of a Poisson count y and its mean λ. A forecast of the mean is scored by these in either `family`.

All arguments have shape (rows,).
"""

import numpy as np
from scipy import special

from sojourn.statistics.arrays import Floats, Integers


def log_factorials(counts: Floats) -> float:
    """Σ log y!, the part of the log likelihood that the kernel leaves out."""
    return float(special.gammaln(counts[counts > 1] + 1).sum())


def log_loss(counts: Floats, rate: Floats) -> Floats:
    """Minus the log probability of each count: λ − y log λ + log y!."""
    loss: Floats = rate - special.xlogy(counts, rate) + special.gammaln(counts + 1)
    return loss


def deviance(counts: Floats, rate: Floats) -> Floats:
    """The unit deviance of each count: 2 (y log(y / λ) − y + λ)."""
    deviances: Floats = 2 * special.kl_div(counts, rate)
    return deviances


def quantile(probability: Floats, rate: Floats) -> Integers:
    """The inverse distribution function. Counting upwards is, for small rates, many times faster than scipy's."""
    counts = np.zeros(len(rate), np.int64)
    unfinished = np.arange(len(rate))
    while len(unfinished):
        is_below = special.pdtr(counts[unfinished], rate[unfinished]) < probability[unfinished]
        unfinished = unfinished[is_below]
        counts[unfinished] += 1
    return counts
