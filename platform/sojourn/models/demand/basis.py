"""A formula's columns, ordinary and smooth, with the penalties on their coefficients."""

import functools
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel
from scipy import sparse

from sojourn.modelling.additive import Additive
from sojourn.modelling.design import Design, Levels, find_levels
from sojourn.modelling.formulas import parse
from sojourn.statistics.arrays import Floats
from sojourn.statistics.moments import Moments, require_full_rank
from sojourn.statistics.splines import Spline, some_values

# A spline and the intercept can trade a constant at no cost to the fit, so any weight holds the spline's mean at zero.
CENTRING = 1e4


@functools.cache
def _arguments(formula: Additive) -> Design:
    return Design.fix(formula.arguments, formula.key, {})


class Outline(NamedTuple):
    """What fixes a formula's columns. Those of several shards add up."""

    levels: Levels
    values: dict[str, set[float]]  # of each smooth's argument

    @classmethod
    def of(cls, formula: Additive, rows: pd.DataFrame) -> Self:
        arguments = _arguments(formula).matrix(rows)
        values = {smooth.argument: some_values(x) for smooth, x in zip(formula.smooths, arguments.T, strict=True)}
        return cls(find_levels(parse(formula.linear, formula.key), rows), values)


class Measures(NamedTuple):
    """What fixes their scales. These add up too."""

    moments: Moments  # of `Basis.features`
    sums: Floats  # of each column


class Basis(BaseModel, frozen=True):
    """The intercept, the other ordinary columns, then each spline's. Numbers are standardised inside the model."""

    design: Design
    arguments: Design
    splines: list[Spline]
    means: list[float] = []  # of every column, on the user's scale
    scale: list[float] = []  # of the ordinary ones

    @classmethod
    def fix(cls, formula: Additive, outline: Outline) -> Self:
        """The columns. They still need to be `scaled`."""
        splines = [Spline.fix(smooth, formula.key, outline.values[smooth.argument]) for smooth in formula.smooths]
        design = Design.fix(formula.linear, formula.key, outline.levels)
        smooth_terms = [term for spline in splines for term in spline.terms]
        return cls(design=design.apart_from(smooth_terms), arguments=_arguments(formula), splines=splines)

    def measure(self, rows: pd.DataFrame, counts: Floats) -> Measures:
        """Each of the rows stands for `counts` equal ones."""
        linear, arguments = self.design.matrix(rows), self.arguments.matrix(rows)
        sums = [counts @ linear, *(counts @ part for part in self._smooth_parts(arguments))]
        return Measures(Moments.of(np.hstack([linear[:, 1:], arguments])), np.concatenate(sums))

    def require_full_rank(self, measures: Measures) -> None:
        names = self.design.terms[1:] + [spline.text for spline in self.splines]
        require_full_rank(measures.moments, names, self.design.key)

    def scaled(self, measures: Measures) -> Self:
        spreads = zip(self.design.terms[1:], measures.moments.sd, strict=False)
        scale = [1.0, *(1.0 if self.design.is_indicator(term) else float(sd) or 1.0 for term, sd in spreads)]
        return self.model_copy(update={"means": (measures.sums / measures.sums[0]).tolist(), "scale": scale})

    @property
    def terms(self) -> list[str]:
        return self.design.terms + [term for spline in self.splines for term in spline.terms]

    @property
    def width(self) -> int:
        return len(self.means)

    @property
    def spans(self) -> list[slice]:
        """Where each spline's columns are."""
        ends = len(self.scale) + np.cumsum([spline.size for spline in self.splines], dtype=int)
        return [slice(end - spline.size, end) for spline, end in zip(self.splines, ends.tolist(), strict=True)]

    def features(self, rows: pd.DataFrame) -> Floats:
        """The ordinary columns but the intercept, and each smooth's argument. An unseen level gives NaN."""
        return np.hstack([self.design.matrix(rows)[:, 1:], self.arguments.matrix(rows)])

    def linear(self, rows: pd.DataFrame) -> Floats:
        """The ordinary columns, standardised. An unseen level takes the average of those seen."""
        values = self.design.matrix(rows)
        filled = np.where(np.isnan(values), self.means[: len(self.scale)], values)
        standardised: Floats = (filled - self._centre) / self.scale
        return standardised

    def matrix(self, rows: pd.DataFrame) -> Any:
        """All columns, in compressed rows."""
        parts = [sparse.csr_array(self.linear(rows)), *self._smooth_parts(self.arguments.matrix(rows))]
        return sparse.hstack(parts, format="csr")

    def to_user_scale(self) -> Floats:
        """The matrix that turns the model's coefficients into those of the user's columns."""
        matrix, linear = np.eye(self.width), slice(len(self.scale))
        matrix[0, linear] -= self._centre
        matrix[:, linear] /= self.scale
        return matrix

    def fixed_penalty(self, ridge: float, on_all: bool = False) -> Floats:
        """What centres the splines, and a ridge, which unless `on_all` spares them and the intercept."""
        position = np.arange(self.width)
        penalty = np.diag(ridge * (on_all | (position > 0) & (position < len(self.scale))))
        for span in self.spans:
            penalty[span, span] += CENTRING * np.outer(self.means[span], self.means[span])
        return penalty

    def roughness(self) -> Floats:
        """Each spline's penalty, with shape (splines, width, width)."""
        penalties = np.zeros((len(self.splines), self.width, self.width))
        for penalty, spline, span in zip(penalties, self.splines, self.spans, strict=True):
            penalty[span, span] = spline.penalty()
        return penalties

    @property
    def _centre(self) -> Floats:
        """Only columns with no zeros to lose are centred."""
        dense = [bool(parts) and all(level is None for _, level in parts) for parts in self.design.columns.values()]
        return np.where(dense, self.means[: len(dense)], 0.0)

    def _smooth_parts(self, arguments: Floats) -> list[Any]:
        return [spline.matrix(values) for spline, values in zip(self.splines, arguments.T, strict=True)]
