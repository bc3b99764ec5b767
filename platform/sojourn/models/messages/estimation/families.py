"""The distributions of history columns, all as one exponential family: log p(z) = z·η − ν·t(z) − A(η, ν).

For a normal column, equation (1), η = μ/σ², ν = 1/σ² and t = z²/2. For a Conway-Maxwell-Poisson count, equation (2),
η = log λ and t = log z!; the Poisson has ν = 1. The log density is concave in (η, ν), so one Newton step serves all.
"""

import functools
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel
from scipy.special import gammaln

from sojourn.kernels.messages.histories import com_poisson_moments
from sojourn.schemas.messages import Family
from sojourn.statistics.arrays import Floats

COUNT_FAMILIES = ("poisson", "com_poisson")
MIN_MEAN = 0.1  # where a count of 0 is placed, since its own best rate is 0
BISECTIONS = 30


class Cumulants(NamedTuple):
    """The log normaliser A(η, ν), and the moments of z and t that are its derivatives. Each has the shape of η."""

    normaliser: Floats
    mean: Floats
    mean_t: Floats
    variance: Floats
    covariance: Floats
    variance_t: Floats


class HistoryColumn(BaseModel, frozen=True):
    """One column that customers are segmented on. Its field names are those of encoding.json."""

    name: str
    family: Family
    centre: float = 0.0  # of a continuous column, after any log
    scale: float = 1.0
    top: int = 0  # where the series of a Conway-Maxwell-Poisson column ends

    @property
    def is_count(self) -> bool:
        """Whether the column holds counts."""
        return self.family in COUNT_FAMILIES

    def encode(self, values: Floats) -> Floats:
        """z, from the user's values: a count as it is, and anything else standardised after any log."""
        if self.family == "lognormal":
            values = np.log(values)
        return (values - self.centre) / self.scale

    def decode(self, z: Floats) -> Floats:
        """The inverse of `encode`."""
        values = self.centre + self.scale * z
        return np.exp(values) if self.family == "lognormal" else values

    def statistic(self, z: Floats) -> Floats:
        """t(z), the sufficient statistic of ν."""
        t: Floats = gammaln(z + 1) if self.is_count else z**2 / 2
        return t

    def cumulants(self, natural: Floats, nu: float) -> Cumulants:
        """The log normaliser and its derivatives at each η of `natural`."""
        if self.family == "com_poisson":
            return _com_poisson_cumulants(natural, nu, self.top)
        if self.family == "poisson":
            return _poisson_cumulants(natural)
        return _normal_cumulants(natural, nu)

    def natural_for_mean(self, z: Floats, nu: float) -> Floats:
        """The η at which the mean is z. For counts it is found by bisection."""
        if not self.is_count:
            return z * nu
        means, position = np.unique(np.maximum(np.nan_to_num(z), MIN_MEAN), return_inverse=True)
        low = np.full(len(means), -5.0)
        high = np.full(len(means), 1 + nu * np.log(means.max(initial=0) + 2))
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            is_above = self.cumulants(middle, nu).mean > means
            low = np.where(is_above, low, middle)
            high = np.where(is_above, middle, high)
        return np.where(np.isnan(z), np.nan, low[position])


def _normal_cumulants(natural: Floats, nu: float) -> Cumulants:
    mean = natural / nu
    variance = np.full(natural.shape, 1 / nu)
    return Cumulants(
        normaliser=(natural * mean + np.log(2 * np.pi / nu)) / 2,
        mean=mean,
        mean_t=(mean**2 + variance) / 2,
        variance=variance,
        covariance=mean * variance,
        variance_t=variance * (mean**2 + variance / 2),
    )


def _poisson_cumulants(natural: Floats) -> Cumulants:
    """The derivatives in ν are given as 0, since ν is fixed."""
    rate = np.exp(np.minimum(natural, 100))
    zeros = np.zeros(natural.shape)
    return Cumulants(normaliser=rate, mean=rate, mean_t=zeros, variance=rate, covariance=zeros, variance_t=zeros)


def _com_poisson_cumulants(natural: Floats, nu: float, top: int) -> Cumulants:
    log_factorial, counts = _support(top)
    with np.errstate(over="ignore"):
        power = counts**nu
    fields = len(Cumulants._fields)
    moments = np.empty((fields, natural.size))
    com_poisson_moments(natural.flatten(), float(nu), log_factorial, power, moments)
    return Cumulants(*moments.reshape(fields, *natural.shape))


@functools.lru_cache(maxsize=8)
def _support(top: int) -> tuple[Floats, Floats]:
    """log z! and z, for z from 0 to `top`."""
    counts = np.arange(top + 1.0)
    return gammaln(counts + 1), counts
