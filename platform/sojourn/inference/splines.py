"""`s(x)` in formulas: B-splines on even knots, with a penalty on differences of neighbouring coefficients."""

import ast
import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic import BaseModel
from scipy.interpolate import BSpline

from sojourn.inference.compute import Floats
from sojourn.inference.formulas import masked_terms, parse
from sojourn.inference.names import unmasked
from sojourn.schemas.errors import InputError
from sojourn.schemas.tables import Column

DEFAULT_SIZE, MOST_SIZE = 12, 100
FEWEST_VALUES = 4


@dataclass(frozen=True)
class Smooth:
    """One `s(x, k=12, degree=3)` of a formula."""

    text: str
    argument: str
    size: int
    degree: int


@dataclass(frozen=True)
class Additive:
    """A formula taken apart into its ordinary terms and its smooth ones."""

    key: str
    terms: tuple[str, ...]  # each in the form that a formula takes; the intercept is "1"
    smooths: tuple[Smooth, ...]

    @property
    def linear(self) -> str:
        return " + ".join(["0", *self.terms])

    @property
    def arguments(self) -> str:
        """A formula with a column for the argument of each smooth."""
        return " + ".join(["0", *(f"I({smooth.argument})" for smooth in self.smooths)])

    def columns(self) -> dict[str, Column]:
        """What the reader must supply."""
        return parse(self.linear, self.key).columns() | parse(self.arguments, self.key).columns()

    def joined(self, other: "Additive") -> "Additive":
        """The terms of both. Of two smooths of one argument, this formula's stays."""
        taken = {smooth.argument for smooth in self.smooths}
        smooths = self.smooths + tuple(smooth for smooth in other.smooths if smooth.argument not in taken)
        return Additive(self.key, tuple(dict.fromkeys(self.terms + other.terms)), smooths)


@functools.cache
def parse_additive(text: str, key: str) -> Additive:
    terms, smooths = [], dict[str, Smooth]()
    for term in masked_terms(text, key):
        kinds = [(factor.expr, factor.eval_method.value) for factor in term]
        if not any(kind == "python" and code.startswith("s(") for code, kind in kinds):
            terms.append(unmasked(":".join(f"{{{code}}}" if kind == "python" else code for code, kind in kinds)))
        elif len(kinds) > 1:
            shown = unmasked(":".join(code for code, _ in kinds))
            raise InputError(f'{key}: "{shown}" puts s() in an interaction. Give s() a term of its own.')
        elif (smooth := _smooth(kinds[0][0], key)).argument in smooths:
            raise InputError(f'{key} has two splines of "{smooth.argument}". Keep one.')
        else:
            smooths[smooth.argument] = smooth
    additive = Additive(key, tuple(terms), tuple(smooths.values()))
    additive.columns()  # refuses what no formula may hold
    return additive


def _smooth(code: str, key: str) -> Smooth:
    text = unmasked(code)
    match ast.parse(code, mode="eval").body:
        case ast.Call(func=ast.Name(), args=[argument], keywords=keywords):
            given = {keyword.arg: getattr(keyword.value, "value", None) for keyword in keywords}
            size, degree = given.pop("k", DEFAULT_SIZE), given.pop("degree", 3)
            if not given and size in range(FEWEST_VALUES, MOST_SIZE + 1) and degree in (1, 3):
                return Smooth(text, unmasked(ast.unparse(argument)), int(size or 0), int(degree or 0))
    raise InputError(
        f'{key}: cannot read "{text}". Write s(x), or s(x, k=20, degree=1), '
        f"with k from {FEWEST_VALUES} to {MOST_SIZE} and a degree of 1 or 3."
    )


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
        """`values` are those that `some_values` kept. The basis has no more functions than there are values."""
        if len(values) < FEWEST_VALUES:
            raise InputError(
                f'{key}: "{smooth.text}" needs at least {FEWEST_VALUES} distinct values, and "{smooth.argument}" has '
                f"{len(values)}. {f'Write C({smooth.argument}) instead' if len(values) > 1 else 'Remove it'}."
            )
        seen = {"size": min(smooth.size, len(values)), "low": min(values), "high": max(values)}
        return cls.model_validate(vars(smooth) | seen)

    @property
    def terms(self) -> list[str]:
        return [f"{self.text}[{number + 1}]" for number in range(self.size)]

    def matrix(self, values: Floats) -> Any:
        """Sparse, of shape (values, size)."""
        pieces = self.size - self.degree
        position = np.clip((values - self.low) / (self.high - self.low), 0, 1) * pieces
        return BSpline.design_matrix(position, np.arange(-self.degree, self.size + 1.0), self.degree, extrapolate=True)

    def penalty(self) -> Floats:
        """Of first differences for a linear spline, which tends to a level; of second ones for a cubic, to a line."""
        differences = np.diff(np.eye(self.size), 1 if self.degree == 1 else 2, axis=0)
        return differences.T @ differences


def some_values(values: Floats) -> set[float]:
    """Enough of the distinct values to tell their range, and their number up to the largest basis. These add up."""
    distinct = np.unique(values)
    return {*distinct[:MOST_SIZE].tolist(), *distinct[-1:].tolist()}
