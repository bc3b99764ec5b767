"""The priors of both stages. They apply to centred and scaled columns; see `modelling.encoding.ScaledDesign`.

The paper centres its priors on a fit to the same data. These are weak and hierarchical instead.

Stage I, on the natural parameters of `families`:
    τ, δ ~ N(0, 100²)
    ν ~ Gamma(2, rate 0.01), which for a normal column is an inverse-gamma prior on σ²

Stage II, at each stage of the funnel:
    the mean intercept ~ N(0, 10²), and every other mean effect ~ N(0, 2.5²)
    a segment's component effects ν_h and slopes β_h ~ N(their means, scale²)
    the residual γ_kh = a message's effect + a cell's effect, each ~ N(0, scale²)
    each of those four scales ~ half-normal(0.5)
    a segment's intercepts at all stages ~ N(their means, Σ), and Σ ~ inverse-Wishart(stages + 2) with mean 0.25·I
"""

from dataclasses import dataclass

import numpy as np

from sojourn.models.messages.estimation.parameters import Effects, Segmentation, Spreads
from sojourn.statistics.arrays import Floats

RIDGE = 1e-4  # the prior precision of τ and δ
NU_RATE = 0.01  # the rate of the gamma prior on ν


def history_log_prior(segmentation: Segmentation) -> float:
    """Stage I's log prior density, the g of equation (6), but for a constant."""
    own, shared, nu = segmentation
    of_nu = (np.log(nu) - NU_RATE * nu).sum()
    squares = (own**2).sum() + (shared**2).sum()
    return float(of_nu - RIDGE * squares / 2)


@dataclass(frozen=True)
class Prior:
    """Stage II's hyperparameters."""

    intercept: float = 10.0  # the standard deviation of the mean intercept
    slope: float = 2.5  # that of every other mean effect
    scale: float = 0.5  # of the half-normal prior on each of `Spreads.scales`
    variance: float = 0.25  # Σ is inverse-Wishart with this times I as its mean,
    extra_df: float = 2.0  # and this many more degrees of freedom than there are stages

    def common_precision(self, features: int) -> Floats:
        """The precision of each mean effect, with the intercept first."""
        return np.repeat([self.intercept**-2, self.slope**-2], [1, features - 1])

    def log_density(self, effects: Effects, spreads: Spreads, first_covariate: int) -> float:
        """The log density of the effects given the spreads, but for a term that depends only on the spreads."""
        squares = (effects.common**2 * self.common_precision(effects.common.shape[1])).sum()
        intercepts = effects.intercepts()
        squares += (intercepts * np.linalg.solve(spreads.intercepts, intercepts)).sum()
        for values, scale in zip(effects.by_spread(first_covariate), spreads.scales.T, strict=True):
            squares += ((values.T / scale) ** 2).sum()
        return float(-squares / 2)
