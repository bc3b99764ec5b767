"""P-splines: B-splines on even knots, with a penalty on differences of neighbouring coefficients."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import BaseModel
from scipy.interpolate import BSpline
from scipy.sparse import csr_array

from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Floats

DEFAULT_SIZE, MAX_SIZE = 12, 100
MIN_VALUES = 4


@dataclass(frozen=True)
class Smooth:
    """One `s(x, k=12, degree=3)` of a formula."""

    text: str
    argument: str
    size: int
    degree: int


class Spline(BaseModel, frozen=True):
    """The basis of one smooth. Beyond the range that it was fitted on, a curve stays level."""

    text: str
    argument: str
    size: int
    degree: int
    low: float
    high: float

    @classmethod
    def fix(cls, smooth: Smooth, key: str, values: set[float]) -> Self:
        """The basis for the values that `some_values` kept. It has no more functions than there are values."""
        if len(values) < MIN_VALUES:
            raise InputError(
                f'{key}: "{smooth.text}" needs at least {MIN_VALUES} distinct values, and "{smooth.argument}" has '
                f"{len(values)}. {f'Write C({smooth.argument}) instead' if len(values) > 1 else 'Remove it'}."
            )
        seen = {"size": min(smooth.size, len(values)), "low": min(values), "high": max(values)}
        return cls.model_validate(vars(smooth) | seen)

    @property
    def terms(self) -> list[str]:
        """The names of the basis functions."""
        return [f"{self.text}[{number + 1}]" for number in range(self.size)]

    def matrix(self, values: Floats) -> csr_array:
        """The basis functions at these values, with shape (values, size)."""
        pieces = self.size - self.degree
        position = np.clip((values - self.low) / (self.high - self.low), 0, 1) * pieces
        return BSpline.design_matrix(position, np.arange(-self.degree, self.size + 1.0), self.degree, extrapolate=True)

    def penalty(self) -> Floats:
        """The penalty matrix: of first differences for a linear spline, and of second ones for a cubic."""
        differences = np.diff(np.eye(self.size), 1 if self.degree == 1 else 2, axis=0)
        return differences.T @ differences


def some_values(values: Floats) -> set[float]:
    """Enough of the distinct values to tell their range, and their number up to the largest basis. These add up."""
    distinct = np.unique(values)
    return {*distinct[:MAX_SIZE].tolist(), *distinct[-1:].tolist()}
