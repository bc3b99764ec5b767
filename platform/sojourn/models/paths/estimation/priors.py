"""The priors of the paths model. The paper's are in its Appendix A, and docs/paths.md lists the departures.

For C categories and I customers, in each state, with the columns scaled by `modelling.encoding.ScaledDesign`:

    intercepts and Λ         N(0, PAGE_SD²)
    the rest of Γ            N(0, COVARIATE_SD²)
    Π                        N(0, DEMOGRAPHIC_SD²)
    Φ                        N(0, LAG_SD²), restricted to where `is_stationary`
    entries of A             N(0, `loading_sd`²); for the lags' A, that sd times LAG_LOADING_SHARE
    η                        N(0, 1); the lags' block has a spectral norm below NORM_BOUND·√C
    U_0                      N(0, I), given that it picks the visit's first page
    Σ                        W / W[1, 1], with W ~ inverse Wishart(`covariance_df`, `covariance_scale`)
    λ_is                     θ_s times Gamma(`rate_shape`, 1)
    θ_s, `rate_scale`        Gamma(RATE_SCALE_SHAPE, rate RATE_SCALE_RATE)
    `rate_shape`             Gamma(k, rate k), where k is `hyperprior_shape`
    P_is and ν_i             Dirichlet(`concentration` times `shares`)
    `shares`                 Dirichlet(SHARES_CONCENTRATION, ...)
    `concentration`          Gamma(k, rate k / the number of states that can be reached)
"""

import math

import numpy as np

from sojourn.kernels.paths.customers import NORM_BOUND
from sojourn.models.paths.estimation.structure import Structure
from sojourn.statistics.arrays import Floats

PAGE_SD = 2.0
COVARIATE_SD = 1.0
DEMOGRAPHIC_SD = 0.5
LAG_SD = 0.3
# By spec.prior, the root mean square of the sd between customers. The ratios are the paper's.
CUSTOMER_SD = {"weak": 1.0, "moderate": 0.1**0.5, "strong": 0.001**0.5}
LAG_LOADING_SHARE = 0.1
EXTRA_DF = {"weak": 3, "moderate": 50, "strong": 500}  # by spec.prior, Σ's degrees of freedom beyond C
RATE_SCALE_SHAPE = 2.0
RATE_SCALE_RATE = 4.0
SHARES_CONCENTRATION = 1
SHAPE_PER_CUSTOMER = {"weak": 0.0, "moderate": 0.5, "strong": 1.0}  # by spec.switching_prior

_DOUBLINGS = 5  # the test of stationarity sums the first 2⁵ powers of Φ


def loading_sd(structure: Structure) -> float:
    """The prior sd of an entry of A, which makes that of a customer's coefficient about `CUSTOMER_SD`."""
    return float(CUSTOMER_SD[structure.spec.prior] / math.sqrt(structure.categories))


def weight_sd(structure: Structure) -> Floats:
    """The prior sd of the weights in each column, of shape (columns,). They are independent normals about 0."""
    sd = np.full(structure.columns, loading_sd(structure))
    sd[: structure.covariates] = COVARIATE_SD
    sd[0] = PAGE_SD
    sd[structure.lags] = LAG_SD
    sd[structure.pages] = PAGE_SD
    sd[structure.interactions] = DEMOGRAPHIC_SD
    if structure.has_own_lags:
        sd[structure.loading(-1)] *= LAG_LOADING_SHARE
    return sd


def covariance_df(structure: Structure) -> int:
    """The degrees of freedom of Σ's inverse-Wishart prior."""
    return structure.categories + EXTRA_DF[structure.spec.prior]


def covariance_scale(structure: Structure) -> Floats:
    """The scale matrix of Σ's prior: the covariance of independent errors, measured against exit's."""
    return (np.eye(structure.categories) + 1) / 2


def hyperprior_shape(structure: Structure) -> float:
    """The shape of the Gamma priors on the spread of customers' hidden chains: the paper's 1, I/2 or I."""
    return max(1.0, SHAPE_PER_CUSTOMER[structure.spec.switching_prior] * structure.customers)


def is_stationary(structure: Structure, weights: Floats) -> bool:
    """Whether one state's weights are in the prior's support, where every customer's Φ + A·η is stationary.

    By the small-gain theorem it is if ‖η‖ Σ_k ‖Φᵏ A‖ < 1. The sum's tail is bounded by a geometric series.
    """
    if not structure.spec.lag:
        return True
    size = structure.categories
    power = weights[:, structure.lags]
    terms = weights[None, :, structure.loading(-1)] if structure.has_own_lags else np.zeros((0, size, size))
    for _ in range(_DOUBLINGS):
        terms = np.concatenate([terms, power @ terms])
        power = power @ power
    terms = np.concatenate([NORM_BOUND * math.sqrt(size) * terms, power[None]])
    # The Frobenius norm is a cheap upper bound on the spectral one.
    return any(np.linalg.norm(terms, kind, (1, 2)).sum() < 1 for kind in ("fro", 2))
