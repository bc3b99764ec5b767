"""The distributions of history columns, all in one form: log p(z) = z·η − ν·t(z) − A(η, ν).

For a normal column η = μ/σ², ν = 1/σ² and t = z²/2. For a count η = log λ and t = log z!, and the Poisson has ν = 1.
The log density is concave in (η, ν), so one Newton step serves all of them.
"""

import functools
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel
from scipy.special import gammaln

from sojourn.kernels.messages.histories import com_poisson_moments
from sojourn.schemas.messages import Family
from sojourn.statistics.arrays import Floats

COUNTS = ("poisson", "com_poisson")
MIN_MEAN = 0.1  # where a count of 0 is placed, since its own best rate is 0


class Cumulants(NamedTuple):
    """A(η, ν), and the moments of z and t that are its derivatives."""

    normaliser: Floats
    mean: Floats
    mean_t: Floats
    variance: Floats
    covariance: Floats
    variance_t: Floats


class HistoryColumn(BaseModel, frozen=True):
    """One column that customers are segmented on."""

    name: str
    family: Family
    centre: float = 0.0  # of a continuous column, after any log
    scale: float = 1.0
    top: int = 0  # where the series of a Conway-Maxwell-Poisson column ends

    @property
    def is_count(self) -> bool:
        return self.family in COUNTS

    def encode(self, values: Floats) -> Floats:
        return ((np.log(values) if self.family == "lognormal" else values) - self.centre) / self.scale

    def decode(self, z: Floats) -> Floats:
        values = self.centre + self.scale * z
        return np.exp(values) if self.family == "lognormal" else values

    def statistic(self, z: Floats) -> Floats:
        """t(z)."""
        t: Floats = gammaln(z + 1) if self.is_count else z**2 / 2
        return t

    def cumulants(self, natural: Floats, nu: float) -> Cumulants:
        if self.family == "com_poisson":
            log_factorial, counts = _support(self.top)
            with np.errstate(over="ignore"):
                power = counts**nu
            moments = np.empty((6, natural.size))
            com_poisson_moments(natural.flatten(), float(nu), log_factorial, power, moments)
            return Cumulants(*moments.reshape(6, *natural.shape))
        if self.family == "poisson":
            rate, fixed = np.exp(np.minimum(natural, 100)), np.zeros(natural.shape)
            return Cumulants(rate, rate, fixed, rate, fixed, fixed)
        mean, variance = natural / nu, np.full(natural.shape, 1 / nu)
        normaliser = (natural * mean + np.log(2 * np.pi / nu)) / 2
        return Cumulants(
            normaliser, mean, (mean**2 + variance) / 2, variance, mean * variance, variance * (mean**2 + variance / 2)
        )

    def locate(self, z: Floats, nu: float) -> Floats:
        """The η whose mean is z."""
        if not self.is_count:
            return z * nu
        means, position = np.unique(np.maximum(np.nan_to_num(z), MIN_MEAN), return_inverse=True)
        low, high = np.full(len(means), -5.0), np.full(len(means), 1 + nu * np.log(means[-1] + 2) if len(means) else 0)
        for _ in range(30):
            middle = (low + high) / 2
            above = self.cumulants(middle, nu).mean > means
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return np.where(np.isnan(z), np.nan, low[position])


@functools.lru_cache(maxsize=8)
def _support(top: int) -> tuple[Floats, Floats]:
    counts = np.arange(top + 1.0)
    return gammaln(counts + 1), counts
