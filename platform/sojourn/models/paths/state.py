"""The sampler's fixed structure, with its priors, and its changing state."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sojourn.inference.compute import Floats
from sojourn.kernels.paths.layout import Index, Population, Singles
from sojourn.models.paths.encoding import Encoding
from sojourn.schemas.paths import PathsSpec

# Prior standard deviations, for scaled covariates.
PAGE_SD, COVARIATE_SD, DEMOGRAPHIC_SD, LAG_SD = 2.0, 1.0, 0.5, 0.3
CUSTOMER_SD = {"weak": 1.0, "moderate": 0.1**0.5, "strong": 0.001**0.5}  # its root mean square; the paper's ratios
LAG_SHARE = 0.1  # of that, for lags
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
    rescale: Floats = np.ones(1)  # (states,) what the next local step must first multiply the utilities by


class Latent(NamedTuple):
    """What belongs to a shard's customers. The last axis is the lane."""

    utilities: Singles  # (slots, categories)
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
        return slice(self.lags.stop, self.lags.stop + self.categories * self.spec.current_page)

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
        return self.categories + 3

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

    def population(self, params: Params) -> Population:
        root, precision = np.linalg.cholesky(params.covariance), np.linalg.inv(params.covariance)
        loadings = self.loadings(params.weights)
        pulled = loadings.mT @ precision[:, None]
        strength, turn = np.linalg.eigh(pulled @ loadings)
        arrays = {
            "coefficients": params.weights[..., : self.pages.stop],
            "demographic": self.demographic(params.weights),
            "loadings": loadings,
            "turn": turn,
            "strength": np.maximum(strength, 0),
            "gain": turn.mT @ pulled,
            "root": root,
            "precision": precision,
            "log_scale": np.log(np.diagonal(root, 0, 1, 2)).sum(axis=1),
        }
        singles = {name: np.ascontiguousarray(array, np.float32) for name, array in arrays.items()}
        return Population(lags=self.categories * self.spec.lag, blocks=self.blocks, **singles)
