"""The job's five formulas, the columns that they use, and their designs."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sojourn.modelling.design import BadValueError, Design, Levels
from sojourn.modelling.formulas import Factor, Formula, parse
from sojourn.schemas.messages import MessagesSpec
from sojourn.schemas.tables import Column, Kind
from sojourn.statistics.arrays import Floats

# Keys of [spec]: the formula whose effects differ between segments, then the one whose effects do not.
RESPONSE_KEYS = ("segment_covariates", "covariates")
HISTORY_KEYS = ("history_segment_covariates", "history_covariates")


def formula(spec: MessagesSpec, key: str) -> Formula:
    """The parsed formula under one key of [spec]."""
    return parse(getattr(spec, key), f"spec.{key}")


def formula_columns(spec: MessagesSpec, *keys: str) -> dict[str, Column]:
    """The input columns that the formulas under these keys use."""
    return merge_columns(*(formula(spec, key).columns() for key in keys))


def merge_columns(*declarations: dict[str, Column]) -> dict[str, Column]:
    """Each column as it is first declared, but with the strictest kind that any declaration gives it."""
    strictest_first: list[Kind] = ["number", "auto", "text"]
    columns: dict[str, Column] = {}
    for declared in declarations:
        for name, column in declared.items():
            earlier = columns.get(name, column)
            columns[name] = replace(earlier, kind=min(earlier.kind, column.kind, key=strictest_first.index))
    return columns


def joint_formula(spec: MessagesSpec, keys: tuple[str, str]) -> tuple[str, str]:
    """The segment-specific and the global formula as one text, and the key that an error in it should name."""
    given = [key for key in keys if formula(spec, key).factors]
    text = " + ".join(["1", *(f"({getattr(spec, key)})" for key in given)])
    return text, " with ".join(f"spec.{key}" for key in given)


def joint_design(spec: MessagesSpec, keys: tuple[str, str], levels: Levels) -> tuple[Design, int]:
    """The design of both formulas, with the segment-specific columns first, and how many those are."""
    design = Design.fix(*joint_formula(spec, keys), levels, intercept=False)
    factors = parse(design.formula, design.key).factors
    segment_terms = {frozenset(map(_identity, term)) for term in formula(spec, keys[0]).terms}
    varying = {}
    for name, parts in design.columns.items():
        term = frozenset(_identity(factors[text]) for text, _ in parts)
        if term in segment_terms:
            varying[name] = parts
    return design.model_copy(update={"columns": varying | design.columns}), len(varying)


def component_design(spec: MessagesSpec, levels: Levels) -> Design:
    """The design of a message's components, u_k in equation (3)."""
    return Design.fix(spec.components, "spec.components", levels, intercept=False)


def require_components(design: Design, messages: pd.DataFrame) -> Floats:
    """The components of each message, with shape (messages, terms). A missing value is an error; a new level is NaN."""
    matrix = design.matrix(messages)
    for row, column in np.argwhere(np.isnan(matrix)):
        term = design.terms[column]
        if messages[sorted(design.uses(term))].iloc[row].isna().any():
            raise BadValueError(
                f'message "{messages["message"].iloc[row]}" has no value for the component "{term}". '
                "Fill it in, with 0 if the message lacks that component.",
                int(row),
            )
    return matrix


def _identity(factor: Factor) -> tuple[str, ...]:
    """What identifies a factor in any formula, whether or not its text has been put in backticks there."""
    return factor.text.strip("`"), *factor.columns
