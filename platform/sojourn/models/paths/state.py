"""The sampler's fixed structure, with its priors, and its changing state."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.paths.layout import Index, Population, Singles
from sojourn.models.paths.encoding import Encoding
from sojourn.schemas.paths import PathsSpec
from sojourn.statistics.arrays import Floats

# Prior standard deviations, for scaled covariates.
PAGE_SD, COVARIATE_SD, DEMOGRAPHIC_SD, LAG_SD = 2.0, 1.0, 0.5, 0.3
CUSTOMER_SD = {"weak": 1.0, "moderate": 0.1**0.5, "strong": 0.001**0.5}  # its root mean square; the paper's ratios
LAG_SHARE = 0.1  # of that, for lags
SPARE_FREEDOM = {"weak": 3, "moderate": 50, "strong": 500}  # of Σ's prior, beyond the number of categories
RATE_PRIOR = (2.0, 4.0)  # shape and rate of the Gamma prior on θ, the scale of customers' switching rates


class Params(NamedTuple):
    """The global parameters. The first axis is the state; `shares` and `concentration` have a last row for starts."""

    weights: Floats  # (states, categories, columns) the coefficients of `kernels.paths.products`' columns
    covariance: Floats  # Σ
    rate_shape: Floats  # λ_is ~ Gamma(shape, scale θ). With no heterogeneity the shape is 1 and λ is θ
    rate_scale: Floats
    shares: Floats  # (states + 1, states) the means of P_i and ν_i
    concentration: Floats  # (states + 1,) times the shares, it gives τ and α
    flows: Floats  # (states, categories, categories + 1) the latest sweep's steps by state, page and choice
    sweeps: int = 0
    rescale: Floats = np.ones(1)  # (states,) what the next step must first multiply the utilities by


class Latent(NamedTuple):
    """What belongs to a shard's customers. The last axis is the lane."""

    utilities: Singles  # (slots, categories) or, for most of a sweep and between sweeps, their ranks
    states: Singles  # (slots,)
    deviations: Singles  # (tiles, states, categories, varying) η
    counts: Singles  # (tiles, states + 1, states) the hidden chain's jumps, then its starts
    time: Singles  # (tiles, states) that it spent in each state while it could jump
    occupancy: Singles  # (tiles, states) steps in each state, summed over the sweeps after warm-up


@dataclass(frozen=True)
class Structure:
    spec: PathsSpec
    categories: int
    covariates: int  # with the intercept
    demographics: int
    customers: int

    @classmethod
    def of(cls, encoding: Encoding, customers: int = 0) -> Self:
        sizes = len(encoding.categories), len(encoding.terms), len(encoding.demographics.mean)
        return cls(encoding.spec, *sizes, customers)

    @property
    def states(self) -> int:
        return self.spec.states

    @property
    def lags(self) -> slice:
        """Of the columns, as are the next three."""
        return slice(self.covariates, self.covariates + self.categories * self.spec.lag)

    @property
    def pages(self) -> slice:
        return slice(self.lags.stop, self.lags.stop + (2 * self.categories - 1) * self.spec.current_page)

    @property
    def interactions(self) -> slice:
        return slice(self.pages.stop, self.pages.stop + self.covariates * self.demographics)

    def loading(self, block: int) -> slice:
        start = self.interactions.stop + block % (len(self.blocks) - 1) * self.categories
        return slice(start, start + self.categories)

    @property
    def columns(self) -> int:
        return int(self.interactions.stop) + (len(self.blocks) - 1) * self.categories

    @cached_property
    def blocks(self) -> Index:
        return np.unique([0, 1, self.covariates, self.lags.stop] if self.spec.heterogeneity else [0])

    @property
    def own_lags(self) -> bool:
        return self.spec.lag and self.spec.heterogeneity

    @cached_property
    def place_flags(self) -> Floats:
        """The `pages` columns at each place: a first view's flag, each category's but the first, and their products."""
        landing, page = np.divmod(np.arange(2 * self.categories), self.categories)
        current = page == np.arange(1, self.categories)[:, None]
        return np.vstack([landing, current, current * landing])[: self.pages.stop - self.pages.start].astype(float)

    @cached_property
    def restricted(self) -> NDArray[np.bool_]:
        """The columns that stationarity restricts."""
        restricted = np.zeros(self.columns, bool)
        restricted[self.lags] = True
        if self.own_lags:
            restricted[self.loading(-1)] = True
        return restricted

    @cached_property
    def prior_sd(self) -> Floats:
        """Of each column's weights, which are independent normals about 0."""
        sd = np.full(self.columns, CUSTOMER_SD[self.spec.prior] / math.sqrt(self.categories))
        sd[: self.covariates], sd[self.lags], sd[self.interactions] = COVARIATE_SD, LAG_SD, DEMOGRAPHIC_SD
        sd[0] = sd[self.pages] = PAGE_SD
        if self.own_lags:
            sd[self.loading(-1)] *= LAG_SHARE
        return sd

    @property
    def covariance_freedom(self) -> int:
        return self.categories + SPARE_FREEDOM[self.spec.prior]

    @property
    def usual_covariance(self) -> Floats:
        """The centre of Σ's prior: that of independent errors, less exit's."""
        return (np.eye(self.categories) + 1) / 2

    @property
    def firmness(self) -> float:
        """The shape of the Gamma priors on the spread of customers' chains: the paper's 1, I/2 or I."""
        return max(1.0, {"weak": 0.0, "moderate": 0.5, "strong": 1.0}[self.spec.switching_prior] * self.customers)

    @cached_property
    def possible(self) -> Floats:
        """1 for each entry of `shares` that can be positive."""
        return 1 - np.eye(self.states + 1, self.states)

    def loadings(self, weights: Floats) -> Floats:
        """A, of shape (..., blocks, categories, categories)."""
        shape = (*weights.shape[:-1], len(self.blocks) - 1, self.categories)
        return weights[..., self.interactions.stop :].reshape(shape).swapaxes(-2, -3)

    def demographic(self, weights: Floats) -> Floats:
        """Π, of shape (..., categories, covariates, demographics)."""
        return weights[..., self.interactions].reshape(*weights.shape[:-1], self.covariates, self.demographics)

    @cached_property
    def to_gaps(self) -> Floats:
        """For each choice, the matrix that turns utilities into gaps."""
        own = np.eye(self.categories + 1, self.categories)[:, None]
        return np.eye(self.categories) * (1 - own) - own

    def gap_roots(self, covariance: Floats) -> Floats:
        """Of shape (states, choices, categories, categories)."""
        return np.linalg.cholesky(self.to_gaps @ covariance[:, None] @ self.to_gaps.mT)

    def population(self, params: Params) -> Population:
        root, precision = np.linalg.cholesky(params.covariance), np.linalg.inv(params.covariance)
        loadings = self.loadings(params.weights)
        pulled = loadings.mT @ precision[:, None]
        strength, turn = np.linalg.eigh(pulled @ loadings)
        arrays = {
            "coefficients": params.weights[..., : self.lags.stop],
            "place_effects": np.hstack([*params.weights[..., self.pages] @ self.place_flags]),
            "place_flags": self.place_flags,
            "demographic": self.demographic(params.weights),
            "loadings": loadings,
            "turn": turn,
            "strength": np.maximum(strength, 0),
            "gain": turn.mT @ pulled,
            "root": root,
            "precision": precision,
            "log_scale": np.log(np.diagonal(root, 0, 1, 2)).sum(axis=1),
            "gap_roots": np.moveaxis(np.vstack([*self.gap_roots(params.covariance)]), 0, -1),
        }
        singles = {name: np.ascontiguousarray(array, np.float32) for name, array in arrays.items()}
        return Population(lags=self.categories * self.spec.lag, blocks=self.blocks, **singles)
