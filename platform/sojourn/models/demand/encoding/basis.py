"""The design matrix of one formula: its ordinary columns, then the B-splines of each smooth term."""

import functools
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel
from scipy import sparse

from sojourn.modelling.additive import Additive
from sojourn.modelling.design import Design, Levels, find_levels
from sojourn.modelling.encoding import impute
from sojourn.modelling.formulas import parse
from sojourn.statistics.arrays import Floats
from sojourn.statistics.moments import Moments, require_full_rank
from sojourn.statistics.splines import Spline, some_values


class Support(NamedTuple):
    """The levels and values that a formula meets in some rows, which fix its columns. Those of shards add up."""

    levels: Levels
    values: dict[str, set[float]]  # of each smooth's argument

    @classmethod
    def of(cls, formula: Additive, rows: pd.DataFrame) -> Self:
        """The support in one shard's rows."""
        arguments = _argument_design(formula).matrix(rows)
        values = {smooth.argument: some_values(x) for smooth, x in zip(formula.smooths, arguments.T, strict=True)}
        return cls(find_levels(parse(formula.linear, formula.key), rows), values)


class ColumnSums(NamedTuple):
    """The sums that fix the scales of a formula's columns. Those of shards add up."""

    moments: Moments  # of `Basis.features`
    sums: Floats  # (width,) of each column; the first is the number of rows


class Basis(BaseModel, frozen=True):
    """The intercept, the other ordinary columns, then each spline's. Numbers are standardised inside the model.

    Unlike `modelling.encoding.ScaledDesign`, it leaves indicators uncentred, so that the matrix stays sparse.
    """

    design: Design  # of the ordinary columns
    arguments: Design  # a column for the argument of each spline
    splines: list[Spline]
    means: list[float] = []  # of every column, on the user's scale
    scale: list[float] = []  # of the ordinary ones

    @classmethod
    def fix(cls, formula: Additive, support: Support) -> Self:
        """The basis for these levels and values. It still needs to be `scaled`."""
        splines = [Spline.fix(smooth, formula.key, support.values[smooth.argument]) for smooth in formula.smooths]
        design = Design.fix(formula.linear, formula.key, support.levels)
        smooth_terms = [term for spline in splines for term in spline.terms]
        return cls(design=design.apart_from(smooth_terms), arguments=_argument_design(formula), splines=splines)

    def column_sums(self, rows: pd.DataFrame, counts: Floats) -> ColumnSums:
        """The sums over these rows, each of which stands for `counts` equal ones."""
        linear = self.design.matrix(rows)
        arguments = self.arguments.matrix(rows)
        sums = [counts @ part for part in [linear, *self._spline_matrices(arguments)]]
        return ColumnSums(Moments.of(np.hstack([linear[:, 1:], arguments])), np.concatenate(sums))

    def require_full_rank(self, sums: ColumnSums) -> None:
        """Refuse a constant or collinear term. A spline is judged by its argument."""
        names = self.design.terms[1:] + [spline.text for spline in self.splines]
        require_full_rank(sums.moments, names, self.design.key)

    def scaled(self, sums: ColumnSums) -> Self:
        """The same basis with its means and scales. A number's scale is its standard deviation; an indicator's is 1."""
        scale = [1.0]
        for term, sd in zip(self.design.terms[1:], sums.moments.sd, strict=False):
            keeps_unit = self.design.is_indicator(term) or sd == 0
            scale.append(1.0 if keeps_unit else float(sd))
        means = sums.sums / sums.sums[0]
        return self.model_copy(update={"means": means.tolist(), "scale": scale})

    @property
    def terms(self) -> list[str]:
        """The names of all columns."""
        return self.design.terms + [term for spline in self.splines for term in spline.terms]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.means)

    @property
    def linear_width(self) -> int:
        """The number of ordinary columns, the intercept among them."""
        return len(self.scale)

    @property
    def spans(self) -> list[slice]:
        """The positions of each spline's columns."""
        ends = self.linear_width + np.cumsum([spline.size for spline in self.splines], dtype=int)
        return [slice(end - spline.size, end) for spline, end in zip(self.splines, ends.tolist(), strict=True)]

    def features(self, rows: pd.DataFrame) -> Floats:
        """The ordinary columns but the intercept, and each smooth's argument. An unseen level gives NaN."""
        return np.hstack([self.design.matrix(rows)[:, 1:], self.arguments.matrix(rows)])

    def linear(self, rows: pd.DataFrame) -> Floats:
        """The ordinary columns, standardised, with shape (rows, linear_width). An unseen level counts as the mean."""
        values = impute(self.design.matrix(rows), self.means[: self.linear_width])
        standardised: Floats = (values - self._centre) / self.scale
        return standardised

    def matrix(self, rows: pd.DataFrame) -> sparse.csr_array:
        """The design matrix, with shape (rows, width)."""
        parts = [sparse.csr_array(self.linear(rows)), *self._spline_matrices(self.arguments.matrix(rows))]
        return sparse.hstack(parts, format="csr")

    def to_user_scale(self) -> Floats:
        """The (width, width) matrix that turns the model's coefficients into those of the user's columns."""
        matrix = np.eye(self.width)
        matrix[0, : self.linear_width] -= self._centre
        matrix[:, : self.linear_width] /= self.scale
        return matrix

    @property
    def _centre(self) -> Floats:
        """What is taken from each ordinary column. Only columns with no zeros to lose are centred."""
        is_dense = [bool(parts) and all(level is None for _, level in parts) for parts in self.design.columns.values()]
        return np.where(is_dense, self.means[: len(is_dense)], 0.0)

    def _spline_matrices(self, arguments: Floats) -> list[sparse.csr_array]:
        return [spline.matrix(values) for spline, values in zip(self.splines, arguments.T, strict=True)]


@functools.cache
def _argument_design(formula: Additive) -> Design:
    return Design.fix(formula.arguments, formula.key, {})
