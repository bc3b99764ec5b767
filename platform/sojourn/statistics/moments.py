"""Means, spreads and collinearity of design columns, from sums that add over shards."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sojourn.schemas.errors import InputError, quoted
from sojourn.statistics.arrays import Floats

COLLINEAR = 1e-9  # the share of a column's variance that the earlier columns leave unexplained


@dataclass(frozen=True)
class Moments:
    """Moments of columns that may lack values. Sums are about `origin`, to keep the digits of columns far from 0."""

    origin: Floats  # (columns,)
    pairs: Floats  # (columns, columns) rows that have both
    sums: Floats  # [a, b]: sum of column a over rows that have both
    products: Floats  # (columns, columns)

    @classmethod
    def of(cls, matrix: Floats) -> Self:
        """From a matrix of shape (rows, columns), with NaN for a missing value."""
        known = ~np.isnan(matrix)
        origin = np.nan_to_num(np.fmax.reduce(matrix, axis=0, initial=np.nan))
        centred, present = np.where(known, matrix - origin, 0.0), known.astype(float)
        return cls(origin, present.T @ present, centred.T @ present, centred.T @ centred)

    def about(self, origin: Floats) -> "Moments":
        """The same moments, about another origin."""
        shift = (self.origin - origin)[:, None]
        sums = self.sums + shift * self.pairs
        return Moments(origin, self.pairs, sums, self.products + shift * self.sums.T + sums * shift.T)

    def __add__(self, other: "Moments") -> "Moments":
        origin = np.where(self.count > 0, self.origin, other.origin)
        a, b = self.about(origin), other.about(origin)
        return Moments(origin, a.pairs + b.pairs, a.sums + b.sums, a.products + b.products)

    def only(self, kept: NDArray[np.bool_]) -> "Moments":
        """The moments of some of the columns."""
        square = np.ix_(kept, kept)
        return Moments(self.origin[kept], self.pairs[square], self.sums[square], self.products[square])

    @property
    def count(self) -> Floats:
        """The number of values in each column."""
        return np.diag(self.pairs)

    @property
    def mean(self) -> Floats:
        """Each column's mean."""
        mean: Floats = self.origin + np.diag(self.sums) / np.maximum(self.count, 1)
        return mean

    @property
    def scatter(self) -> Floats:
        """Centred cross-products, with missing values filled by the mean."""
        return self.about(self.mean).products

    @property
    def sd(self) -> Floats:
        """Each column's standard deviation."""
        sd: Floats = np.sqrt(np.maximum(np.diag(self.scatter), 0) / np.maximum(self.count, 1))
        return sd


def require_full_rank(moments: Moments, terms: list[str], key: str) -> None:
    """Refuse a column that is constant, or that others and a constant determine, and name those others."""
    for term, count, sd, mean in zip(terms, moments.count, moments.sd, moments.mean, strict=True):
        if sd <= 1e-12 * abs(mean):
            fault = "never varies" if count else "has no values"
            raise InputError(f'{key}: "{term}" {fault}, so its effect cannot be estimated. Remove it.')
    scale = np.sqrt(np.diag(moments.scatter))
    correlation = moments.scatter / np.outer(scale, scale)
    for last in range(1, len(terms)):
        weights = np.linalg.solve(correlation[:last, :last], correlation[:last, last])
        if 1 - weights @ correlation[:last, last] < COLLINEAR:
            others = quoted(terms[i] for i in np.flatnonzero(np.abs(weights) > 1e-5))
            raise InputError(
                f'{key}: "{terms[last]}" is collinear with {others}, so their effects cannot be told apart. '
                "Remove one of them."
            )
