"""All the priors of the journey model (Appendix B), on standardised attributes.

An indicator is only centred. Any other attribute is also divided by its standard deviation.

    m, η               N(0, mean_sd²)
    θ_c                N(m, diag τ²), with each τ_k half-normal(scale_sd)
    μ_i                N(0, Σ), with each √Σ_kk half-normal(scale_sd) and LKJ(2) correlations
    α₀, α_w            N(0, mean_sd²)
    α_β                N(0, filter_slope_sd²)
    π                  Pitman-Yor, truncated at spec.contexts; `PITMAN_YOR` has the priors of strength and discount
    ω of levels        Dirichlet(κ × the levels' overall shares), with κ lognormal around the number of levels
    ω of a positive q  Gamma(RATE_PRIOR, RATE_PRIOR)
    ω, σ² of a real q  N(0, MEAN_PRIOR_VARIANCE), and an inverse gamma truncated below at `QueryVariable.least_sd`²

docs/journey.md says where and why these differ from the paper's.
"""

from dataclasses import dataclass

import numpy as np

from sojourn.kernels.journey.stick_breaking import PitmanYorPrior
from sojourn.statistics.arrays import Floats

PITMAN_YOR = PitmanYorPrior(strength=(1.0, 0.1), discount=(0.5, 5.0))  # Gamma(shape, rate) and Beta

WEIGHT_PRIOR_SD = 1.5  # of log κ
RATE_PRIOR = 2.0  # the shape and the rate, for values scaled to mean 1
MEAN_PRIOR_VARIANCE = 4.0  # for standardised values
VARIANCE_PRIOR = (2.0, 1.0)  # the inverse gamma's shape and scale


@dataclass(frozen=True)
class Priors:
    """The standard deviations of the normal and half-normal priors."""

    mean_sd: float = 5.0
    scale_sd: float = 0.5
    filter_slope_sd: float = 2.5**-0.5


def log_covariance_prior(root: Floats, priors: Priors) -> float:
    """The log prior density of Σ = LL', less a constant."""
    variances = (root**2).sum(axis=1)
    log_determinant = 2 * np.log(np.abs(np.diag(root))).sum()
    # This includes the Jacobian from the sds and correlations to Σ.
    log_lkj = log_determinant - (len(root) + 2) / 2 * np.log(variances).sum()
    return float(log_lkj - variances.sum() / (2 * priors.scale_sd**2))
