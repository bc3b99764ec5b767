"""The Poisson family: every function of a count y and its mean λ that the model needs outside the kernel.

The kernel's share is the one function `_add_row` of `sojourn.kernels.demand.poisson`. Another family of counts needs
its own version of this module and of that function. All arguments have shape (rows,).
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


def score(counts: Floats, rate: Floats) -> Floats:
    """The derivative of each log probability in log λ."""
    scores: Floats = counts - rate
    return scores


def variance(rate: Floats) -> Floats:
    """The variance function, which scales Pearson residuals."""
    return rate


def quantile(probability: Floats, rate: Floats) -> Integers:
    """The inverse distribution function. Counting upwards is, for small rates, many times faster than scipy's."""
    counts = np.zeros(len(rate), np.int64)
    unfinished = np.arange(len(rate))
    while len(unfinished):
        is_below = special.pdtr(counts[unfinished], rate[unfinished]) < probability[unfinished]
        unfinished = unfinished[is_below]
        counts[unfinished] += 1
    return counts


def normal_score(counts: Floats, rate: Floats) -> Floats:
    """Φ⁻¹ of the distribution function, from its nearer tail. Where that underflows, the root deviance stands in."""
    low = counts < rate
    scores = np.empty(len(counts))
    scores[low] = special.ndtri(special.pdtr(counts[low], rate[low]))
    scores[~low] = -special.ndtri(special.pdtrc(counts[~low], rate[~low]))
    far = ~np.isfinite(scores)
    scores[far] = np.sign(scores[far]) * np.sqrt(deviance(counts[far] + 0.5, rate[far]))
    return scores
