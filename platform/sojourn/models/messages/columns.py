"""Design matrices on the scale that the priors are stated on."""

from typing import Self

import numpy as np
import pandas as pd
from pydantic import BaseModel

from sojourn.modelling.design import BadValueError, Design, Levels
from sojourn.modelling.design import Columns as Data
from sojourn.modelling.formulas import Factor, parse
from sojourn.schemas.messages import MessagesSpec
from sojourn.statistics.arrays import Floats
from sojourn.statistics.moments import Moments


class Columns(BaseModel, frozen=True):
    """Centred columns with no intercept. A flag keeps its unit; any other column is divided by twice its deviation."""

    design: Design
    varying: int  # so many leading columns have effects that differ between segments
    centre: list[float]
    scale: list[float]

    @classmethod
    def fix(cls, design: Design, varying: int, moments: Moments) -> Self:
        is_flag = np.isclose(moments.sd**2, moments.mean * (1 - moments.mean), rtol=1e-9, atol=0)
        scale = np.where(is_flag, 1.0, 2 * moments.sd)
        return cls(design=design, varying=varying, centre=moments.mean.tolist(), scale=scale.tolist())

    @property
    def terms(self) -> list[str]:
        return self.design.terms

    def matrix(self, data: Data, rows: int) -> Floats:
        """Shape (rows, terms). A missing value or an unseen level counts as the mean."""
        matrix = self.design.matrix(data, rows)
        matrix -= self.centre
        matrix /= self.scale
        matrix[np.isnan(matrix)] = 0
        return matrix


def joint_formula(spec: MessagesSpec, keys: tuple[str, str]) -> tuple[str, str]:
    """The segment-specific and the global formula as one, and the key to blame for a fault in it."""
    given = [key for key in keys if parse(getattr(spec, key), f"spec.{key}").factors]
    text = " + ".join(["1", *(f"({getattr(spec, key)})" for key in given)])
    return text, " with ".join(f"spec.{key}" for key in given)


def joint_design(spec: MessagesSpec, keys: tuple[str, str], levels: Levels) -> tuple[Design, int]:
    """The design of both formulas, with the segment-specific columns first, and how many those are."""
    design = Design.fix(*joint_formula(spec, keys), levels, intercept=False)
    identity = {text: _identity(factor) for text, factor in parse(design.formula, design.key).factors.items()}
    own = {frozenset(map(_identity, term)) for term in parse(getattr(spec, keys[0]), keys[0]).terms}
    varying = {name: parts for name, parts in design.columns.items() if frozenset(identity[f] for f, _ in parts) in own}
    return design.model_copy(update={"columns": varying | design.columns}), len(varying)


def _identity(factor: Factor) -> tuple[str, ...]:
    """What is the same of a factor in any formula, whether or not its text has been set apart there."""
    return factor.text.strip("`"), *factor.columns


def component_design(spec: MessagesSpec, levels: Levels) -> Design:
    return Design.fix(spec.components, "spec.components", levels, intercept=False)


def require_components(design: Design, messages: pd.DataFrame) -> Floats:
    """The components of each message, which must all be known."""
    matrix = design.matrix(messages)
    for row, column in np.argwhere(np.isnan(matrix))[:1]:
        raise BadValueError(
            f'message "{messages["message"].iloc[row]}" has no value, or an unknown level, for the component '
            f'"{design.terms[column]}". Fill it in, with 0 if the message lacks that component.',
            int(row),
        )
    return matrix
