"""The distribution of a count y with mean λ: negative binomial with variance λ + κλ², which at κ = 0 is Poisson.

The kernel's share is `_count_terms` of `sojourn.kernels.demand.likelihood`. All arrays have shape (rows,).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sojourn.models.demand.estimation import poisson
from sojourn.statistics.arrays import Floats


class Family(NamedTuple):
    """The distribution at one value of κ. That is 1/θ of `mgcv::nb`, and statsmodels' `alpha`."""

    overdispersion: float = 0.0  # κ

    def variance(self, rate: Floats) -> Floats:
        """The variance function, which scales Pearson residuals."""
        return rate * (1 + self.overdispersion * rate)

    def score(self, counts: Floats, rate: Floats) -> Floats:
        """The derivative of each log probability in log λ."""
        scores: Floats = (counts - rate) / (1 + self.overdispersion * rate)
        return scores

    def normaliser(self, counts: Floats) -> float:
        """The part of the log likelihood that has κ but not λ: Σ log(Γ(y + 1/κ) κ^y / Γ(1/κ))."""
        if not self.overdispersion:
            return 0.0
        values, times = np.unique(counts[counts > 1], return_counts=True)
        log_rising_factorials = special.gammaln(values) - special.betaln(values, 1 / self.overdispersion)
        return float(times @ (log_rising_factorials + values * np.log(self.overdispersion)))

    def normal_score(self, counts: Floats, rate: Floats) -> Floats:
        """Φ⁻¹ of the distribution function, from its nearer tail. If that underflows, the root deviance stands in."""
        low = counts < rate
        scores = np.empty(len(counts))
        scores[low] = special.ndtri(self._at_most(counts[low], rate[low]))
        scores[~low] = -special.ndtri(self._more_than(counts[~low], rate[~low]))
        far = ~np.isfinite(scores)
        scores[far] = np.sign(scores[far]) * np.sqrt(self._deviance(counts[far] + 0.5, rate[far]))
        return scores

    def _at_most(self, counts: Floats, rate: Floats) -> Floats:
        if not self.overdispersion:
            return np.asarray(special.pdtr(counts, rate))
        return np.asarray(special.betainc(1 / self.overdispersion, counts + 1, 1 / (1 + self.overdispersion * rate)))

    def _more_than(self, counts: Floats, rate: Floats) -> Floats:
        if not self.overdispersion:
            return np.asarray(special.pdtrc(counts, rate))
        odds = self.overdispersion * rate
        return np.asarray(special.betainc(counts + 1, 1 / self.overdispersion, odds / (1 + odds)))

    def _deviance(self, counts: Floats, rate: Floats) -> Floats:
        if not self.overdispersion:
            return poisson.deviance(counts, rate)
        size = 1 / self.overdispersion
        return poisson.deviance(counts, rate) - poisson.deviance(counts + size, rate + size)


POISSON = Family()
