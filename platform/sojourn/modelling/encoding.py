"""Centred and scaled design matrices, and the one rule for missing values and new levels.

The rule: a term whose value is missing, or whose level the fit never saw, counts as its mean in the fitted rows. A
fit warns of the first with `missing_value_warnings`, and an answer warns of the second with `new_level_warnings`. A row
that lacks a column which its table declares `filled` never comes this far: it is set aside and counted.
"""

from collections.abc import Iterable
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import AliasChoices, BaseModel, Field

from sojourn.modelling.design import Columns, Design, find_levels
from sojourn.modelling.formulas import parse
from sojourn.modelling.shards import Partition, Shards
from sojourn.schemas.errors import quoted
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import add_up
from sojourn.statistics.moments import Moments, require_full_rank

NewLevels = dict[tuple[str, str], set[str]]  # by (formula's key, factor); those of shards add up


def impute(matrix: Floats, means: ArrayLike) -> Floats:
    """A design matrix of shape (rows, terms), with each NaN replaced by its column's mean in the fitted rows."""
    return np.where(np.isnan(matrix), means, matrix)


def standardise(matrix: Floats, means: ArrayLike, scales: ArrayLike) -> Floats:
    """A design matrix centred and scaled, in place. A NaN becomes 0, which is its column's mean."""
    matrix -= means
    matrix /= scales
    matrix[np.isnan(matrix)] = 0
    return matrix


class ScaledDesign(BaseModel, frozen=True):
    """A design with no intercept, whose columns are centred and put on one scale, so that one prior suits them all.

    An indicator keeps its unit. Any other column is divided by twice its standard deviation (Gelman, 2008).
    """

    design: Design
    centre: list[float] = Field(validation_alias=AliasChoices("centre", "mean"))  # the paths model stored it as `mean`
    scale: list[float]

    @classmethod
    def fix(cls, design: Design, moments: Moments) -> Self:
        """The scaling for columns with these moments in the fitted rows."""
        is_indicator = np.isclose(moments.sd**2, moments.mean * (1 - moments.mean), rtol=1e-9, atol=0)
        scale = np.where(is_indicator, 1.0, 2 * moments.sd)
        return cls(design=design, centre=moments.mean.tolist(), scale=scale.tolist())

    @property
    def terms(self) -> list[str]:
        """The names of the columns."""
        return self.design.terms

    def matrix(self, data: Columns, rows: int | None = None) -> Floats:
        """Shape (rows, terms), with no NaN. `rows` is needed only if `data` is not a DataFrame."""
        return standardise(self.design.matrix(data, rows), self.centre, self.scale)

    def to_user_scale(self, coefficients: Floats) -> Floats:
        """Coefficients of the user's own columns, from those of the scaled ones. The last axis is intercept, terms."""
        converted: Floats = coefficients / np.array([1.0, *self.scale])
        converted[..., 0] -= converted[..., 1:] @ np.array(self.centre)
        return converted


def fix_design(text: str, key: str, frames: Shards[pd.DataFrame]) -> tuple[ScaledDesign, list[str]]:
    """The scaled design of a formula, from two passes over the fitted rows, and warnings of missing values.

    The design is for a model that has an intercept of its own. Constant and collinear columns are refused.
    """
    text = f"{text.strip() or 1} + 1"
    design = Design.fix(text, key, frames.total(partial(find_levels, parse(text, key))), intercept=False)
    moments, rows = frames.total(partial(_moments, design))
    require_full_rank(moments, design.terms, key)
    return ScaledDesign.fix(design, moments), missing_value_warnings(design, moments, rows, "rows")


def missing_value_warnings(design: Design, moments: Moments, rows: int, unit: str) -> list[str]:
    """A warning if some of the fitted `rows`, which are so many of `unit`, lack a value of the design's terms."""
    lacking = [term for term, count in zip(design.terms, moments.count, strict=True) if count < rows]
    if not lacking:
        return []
    most = rows - int(moments.count.min())
    return [f"{design.key}: up to {most:,} {unit} lack {quoted(lacking, 4)}, and count as average."]


def find_new_levels(designs: Iterable[Design], tables: Partition) -> NewLevels:
    """The levels in these tables that the designs lack. A factor is looked for in each table that has its columns."""
    found: list[NewLevels] = [{}]
    for design in designs:
        for table in tables.values():
            for factor, levels in design.new_levels(table).items():
                found.append({(design.key, factor): levels})
    return add_up(found)


def new_level_warnings(new_levels: NewLevels) -> list[str]:
    """A warning for each factor that met levels which the fit never saw."""
    return [
        f"{key}: the fit never saw {quoted(sorted(levels), 5)} in {factor}, so those rows count as average there. "
        "Fit again on data that have them."
        for (key, factor), levels in sorted(new_levels.items())
    ]


def _moments(design: Design, rows: pd.DataFrame) -> tuple[Moments, int]:
    return Moments.of(design.matrix(rows)), len(rows)
