"""The sizes of the model, and where each coefficient lies among a state's `weights`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sojourn.models.paths.encoding import Encoding
from sojourn.schemas.paths import PathsSpec
from sojourn.statistics.arrays import Flags, Floats, Integers


@dataclass(frozen=True)
class Structure:
    """The fixed shape of the model.

    In each state, all coefficients form one matrix of *weights*, with a row for each category. Its columns are, in
    order: Γ for the covariates, Φ for the `lags`, Λ for the `pages`, Π for the `interactions` of covariates with
    demographics, and the `loading` A of each of the `blocks`.
    """

    spec: PathsSpec
    categories: int
    covariates: int  # with the intercept
    demographics: int
    customers: int  # in the fit

    @classmethod
    def of(cls, encoding: Encoding, customers: int = 0) -> Self:
        """The structure for an encoding. Only sampling needs the number of `customers`."""
        return cls(
            spec=encoding.spec,
            categories=len(encoding.categories),
            covariates=len(encoding.terms),
            demographics=len(encoding.demographics.terms),
            customers=customers,
        )

    @property
    def states(self) -> int:
        """The number of hidden states."""
        return self.spec.states

    @property
    def lags(self) -> slice:
        """The columns of Φ."""
        width = self.categories if self.spec.lag else 0
        return slice(self.covariates, self.covariates + width)

    @property
    def pages(self) -> slice:
        """The columns of Λ."""
        width = 2 * self.categories - 1 if self.spec.current_page else 0
        return slice(self.lags.stop, self.lags.stop + width)

    @property
    def interactions(self) -> slice:
        """The columns of Π."""
        return slice(self.pages.stop, self.pages.stop + self.covariates * self.demographics)

    def loading(self, block: int) -> slice:
        """The columns of one block's A. A negative `block` counts from the last."""
        start = self.interactions.stop + block % (len(self.blocks) - 1) * self.categories
        return slice(start, start + self.categories)

    @property
    def columns(self) -> int:
        """The number of columns of the weights."""
        return int(self.interactions.stop) + (len(self.blocks) - 1) * self.categories

    @cached_property
    def blocks(self) -> Integers:
        """The offsets, among the regressors, of the groups of coefficients in which customers differ."""
        return np.unique([0, 1, self.covariates, self.lags.stop] if self.spec.heterogeneity else [0])

    @property
    def block_names(self) -> list[str]:
        """The names of those groups."""
        if not self.spec.heterogeneity:
            return []
        is_present = {"intercept": True, "covariates": self.covariates > 1, "lags": self.spec.lag}
        return [name for name in is_present if is_present[name]]

    @property
    def has_own_lags(self) -> bool:
        """Whether each customer has their own Φ, whose block is then the last."""
        return self.spec.lag and self.spec.heterogeneity

    @cached_property
    def place_flags(self) -> Floats:
        """The regressors of Λ at each place, of shape (columns of Λ, places).

        They flag a visit's first view, each category but the first, and their products.
        """
        landing, page = np.divmod(np.arange(2 * self.categories), self.categories)
        current = page == np.arange(1, self.categories)[:, None]
        flags = np.vstack([landing, current, current * landing])
        return flags[: self.pages.stop - self.pages.start].astype(float)

    @cached_property
    def restricted(self) -> Flags:
        """Whether stationarity restricts each column."""
        restricted = np.zeros(self.columns, bool)
        restricted[self.lags] = True
        if self.has_own_lags:
            restricted[self.loading(-1)] = True
        return restricted

    @cached_property
    def reachable(self) -> Floats:
        """1 for each entry of `Params.shares` that can be positive: a jump never leads to the same state."""
        return 1 - np.eye(self.states + 1, self.states)

    def loadings(self, weights: Floats) -> Floats:
        """A, of shape (..., blocks, categories, categories)."""
        shape = (*weights.shape[:-1], len(self.blocks) - 1, self.categories)
        return weights[..., self.interactions.stop :].reshape(shape).swapaxes(-2, -3)

    def demographic(self, weights: Floats) -> Floats:
        """Π, of shape (..., categories, covariates, demographics)."""
        return weights[..., self.interactions].reshape(*weights.shape[:-1], self.covariates, self.demographics)

    @cached_property
    def differencing(self) -> Floats:
        """For each choice, the matrix that turns utilities into differences from the chosen one's."""
        chosen = np.eye(self.categories + 1, self.categories)[:, None]
        return np.eye(self.categories) * (1 - chosen) - chosen

    def difference_roots(self, covariance: Floats) -> Floats:
        """The Cholesky factors of the differences' covariance, of shape (states, choices, categories, categories)."""
        return np.linalg.cholesky(self.differencing @ covariance[:, None] @ self.differencing.mT)
