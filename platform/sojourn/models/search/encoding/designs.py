"""The job's formulas, and chosen columns of their design matrices."""

import numpy as np

from sojourn.modelling.design import Columns, Design, as_array
from sojourn.modelling.formulas import Formula, parse
from sojourn.schemas.search import SearchSpec
from sojourn.statistics.arrays import Floats

UTILITY = "spec.utility"
COST = "spec.cost"
INSTRUMENTS = "spec.instruments"


def formulas(spec: SearchSpec) -> dict[str, Formula]:
    """The formulas that the job gives, by their key."""
    texts = {UTILITY: spec.utility, COST: spec.cost, INSTRUMENTS: spec.instruments}
    return {key: parse(text, key) for key, text in texts.items() if text is not None}


def covariates(spec: SearchSpec) -> list[str]:
    """The columns that utility and cost read, each once."""
    names = [name for key, formula in formulas(spec).items() if key != INSTRUMENTS for name in formula.columns()]
    return list(dict.fromkeys(names))


def design_columns(design: Design | None, terms: list[str], data: Columns, rows: int) -> Floats:
    """Some columns of a design matrix, with shape (rows, terms).

    An entry is NaN where a value is missing, where a level is new, or where `data` lacks a column that it needs.
    """
    if design is None or not terms:
        return np.empty((rows, 0))
    needed = {name for term in terms for name in design.uses(term)}
    inputs = {name: as_array(data[name]) if name in data else np.full(rows, np.nan) for name in needed}
    part = design.model_copy(update={"columns": {term: design.columns[term] for term in terms}})
    return np.ascontiguousarray(part.matrix(inputs, rows))
