"""Design matrices whose columns are fixed once, for all shards, and saved with the run."""

import math
from collections.abc import Iterable, Mapping
from typing import Self, cast

import formulaic
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import BaseModel

from sojourn.modelling.formulas import Factor, Formula, parse
from sojourn.modelling.names import set_apart
from sojourn.schemas.errors import InputError, suggest
from sojourn.statistics.arrays import Array, Floats

MAX_LEVELS = 1000
LARGEST = 1e30  # within single precision, which kernels and trees work in
_FEW_ROWS = 1000
Levels = dict[str, set[str]]  # factor -> the levels seen; shards' add up by union
Columns = Mapping[str, Array] | pd.DataFrame


class BadValueError(InputError):
    """A formula gave no finite number for the row at position `row`."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


class Design(BaseModel, frozen=True):
    """How rows become a matrix. A missing value or an unseen level gives NaN: see `modelling.encoding`."""

    formula: str
    key: str
    levels: dict[str, list[str]]  # of each categorical factor
    columns: dict[str, list[tuple[str, int | None]]]  # name -> the (factor, level number) whose product it is

    @classmethod
    def fix(cls, text: str, key: str, seen: Levels, intercept: bool = True) -> Self:
        """The design for the levels that `find_levels` saw. `intercept=False` drops that column and no other."""
        formula = parse(text, key)
        levels = {name: _ordered(formula.factors[name], found, key) for name, found in sorted(seen.items())}
        columns = _columns(formula, levels)
        if not intercept:
            columns.pop("Intercept", None)
        return cls(formula=text, key=key, levels=levels, columns=columns)

    @property
    def terms(self) -> list[str]:
        """The names of the matrix's columns."""
        return list(self.columns)

    @property
    def numeric_columns(self) -> set[str]:
        """The input columns that some factor reads as numbers."""
        return {
            column
            for text, factor in parse(self.formula, self.key).factors.items()
            for column, kind in factor.columns.items()
            if kind == "number" or (kind == "auto" and text not in self.levels)
        }

    def apart_from(self, taken: Iterable[str]) -> Self:
        """The same design, with no term named like one of the model's own."""
        columns = dict(zip(set_apart(self.columns, taken), self.columns.values(), strict=True))
        return self.model_copy(update={"columns": columns})

    def uses(self, term: str) -> set[str]:
        """The input columns behind one column of the matrix."""
        factors = parse(self.formula, self.key).factors
        return {name for factor, _ in self.columns[term] for name in factors[factor].columns}

    def is_indicator(self, term: str) -> bool:
        """Whether the column is made of levels alone, and so is 0 or 1."""
        return all(level is not None for _, level in self.columns[term])

    def matrix(self, data: Columns, rows: int | None = None) -> Floats:
        """The design matrix, of shape (rows, terms). `rows` is needed only if `data` is not a DataFrame."""
        values = {}
        used = {name for parts in self.columns.values() for name, _ in parts}
        for name, factor in parse(self.formula, self.key).factors.items():
            if name not in used:
                continue
            values[name] = _values(factor, data, self.key)
            if name in self.levels:
                codes = level_codes(values[name], self.levels[name])
                values[name] = np.where(codes < 0, np.nan, codes)
            elif values[name].dtype == object:
                if not pd.isna(values[name]).all():
                    raise InputError(
                        f'{self.key}: column "{name}" held numbers when fitted and holds text here. Mend it.'
                    )
                values[name] = np.full(len(values[name]), np.nan)
        matrix = np.ones((len(data) if rows is None else rows, len(self.columns)), order="F")
        for position, parts in enumerate(self.columns.values()):
            for name, level in parts:
                # Adding 0 times the codes keeps the NaN of a missing or new level.
                matrix[:, position] *= values[name] if level is None else (values[name] == level) + 0 * values[name]
        return matrix

    def new_levels(self, data: pd.DataFrame) -> Levels:
        """The levels that these rows have and the design lacks, for each factor whose columns they have."""
        factors = parse(self.formula, self.key).factors
        found = {}
        for name, known in self.levels.items():
            if all(column in data for column in factors[name].columns):
                distinct = pd.factorize(_values(factors[name], data, self.key))[1]
                found[name] = set(map(level_name, distinct)).difference(known)
        return {name: levels for name, levels in found.items() if levels}


def find_levels(formula: Formula, data: Columns) -> Levels:
    """The levels of each categorical factor in these rows."""
    found = {}
    for name, factor in formula.factors.items():
        values = _values(factor, data, formula.key)
        if factor.categorical or values.dtype == object:
            found[name] = set(count_levels(values, f'{formula.key}: "{name}"'))
    return found


def count_levels(values: Array, subject: str) -> dict[str, int]:
    """The number of rows at each level. `subject` is what a message calls the column if it has too many."""
    codes, distinct = pd.factorize(values)
    _check_level_count(len(distinct), subject)
    return {
        level_name(value): int(count) for value, count in zip(distinct, np.bincount(codes[codes >= 0]), strict=True)
    }


def level_codes(values: Array, levels: list[str]) -> NDArray[np.int32]:
    """Each value's position among `levels`, or -1."""
    codes, distinct = pd.factorize(values)
    position = {level: i for i, level in enumerate(levels)}
    return np.array([*(position.get(level_name(value), -1) for value in distinct), -1], np.int32)[codes]


def level_name(value: object) -> str:
    """The name of a level. A number is written without needless digits, so that 2 and 2.0 are one level."""
    return value if isinstance(value, str) else f"{float(cast(float, value)):.15g}"


def sorted_levels(levels: Iterable[str], subject: str) -> list[str]:
    """The levels in numerical order if all are numbers, else alphabetical."""
    ordered = sorted(levels)
    _check_level_count(len(ordered), subject)
    try:
        return sorted(ordered, key=float)
    except ValueError:
        return ordered


def as_array(column: Array | pd.Series) -> Array:
    """A column as an array: numbers and flags as floats, anything else as objects."""
    if isinstance(column, np.ndarray):
        return column
    if pd.api.types.is_numeric_dtype(column):
        return np.asarray(column.to_numpy(float, na_value=np.nan))
    if len(column) < _FEW_ROWS:
        return np.asarray(column.to_numpy(object, na_value=None))  # type: ignore[call-overload]
    codes, distinct = pd.factorize(column)  # so that each text is made once, and not once a row
    return np.asarray(np.append(distinct.to_numpy(object), [None])[codes])


def require_moderate(values: Array, subject: str) -> None:
    """Refuse a number whose sums and squares would overflow. Some exports write one where they have no value."""
    if (bad := np.flatnonzero(np.abs(values) > LARGEST)).size:
        raise BadValueError(
            f"{subject} is {level_name(values[bad[0]])}, and the limit is ±{LARGEST:g}. "
            "If that stands for a missing value, leave the cell empty; otherwise use larger units.",
            int(bad[0]),
        )


def _check_level_count(count: int, subject: str) -> None:
    if count > MAX_LEVELS:
        raise InputError(
            f"{subject} has more than {MAX_LEVELS:,} levels, which is the limit. "
            "If it is an identifier, leave it out; otherwise group its rare levels."
        )


def _values(factor: Factor, data: Columns, key: str) -> Array:
    inputs = {name: as_array(data[name]) for name in factor.columns}
    for name, column in inputs.items():
        if factor.columns[name] == "number" and column.dtype == object:
            raise InputError(
                f'{key}: {factor.text} needs numbers, and "{name}" is read as text. '
                "Give that column a second name under the input's `columns`, and use that name here."
            )
    values: Array = factor.evaluate(inputs)
    if values.dtype == object:
        return values
    missing = np.logical_or.reduce([pd.isna(column) for column in inputs.values()])
    if (bad := np.flatnonzero(~np.isfinite(values) & ~missing)).size:
        where = " and ".join(f'"{name}" is {level_name(column[bad[0]])}' for name, column in inputs.items())
        remedy = (
            "Use log1p() if zeros are real, or mend the value"
            if "log" in factor.text
            else "Mend the value or the formula"
        )
        raise BadValueError(f"{key}: {factor.text} is not a finite number where {where}. {remedy}.", int(bad[0]))
    values = np.where(missing, np.nan, values)
    if not factor.categorical:
        require_moderate(values, f'{key}: "{factor.text}"')
    return values


def _ordered(factor: Factor, found: set[str], key: str) -> list[str]:
    levels = sorted_levels(found, f'{key}: "{factor.text}"')
    if len(levels) < 2:
        has = f'only the level "{levels[0]}"' if levels else "no values"
        raise InputError(f'{key}: "{factor.text}" has {has}, so its effect cannot be estimated. Remove it.')
    if factor.base is None:
        return levels
    if factor.base not in levels:
        raise InputError(f'{key}: "{factor.text}" has no level "{factor.base}". {suggest(factor.base, levels)}')
    return [factor.base, *(level for level in levels if level != factor.base)]


def _columns(formula: Formula, levels: dict[str, list[str]]) -> dict[str, list[tuple[str, int | None]]]:
    """Formulaic decides which levels each term drops. It sees only stand-in names, so it evaluates no user's text."""
    names = list(formula.factors)
    terms = [":".join(f"f{names.index(factor.text)}" for factor in term) or "1" for term in formula.terms]
    stand_ins = {f"f{i}": ["a", "b"] if name in levels else [0.0, 1.0] for i, name in enumerate(names)}
    spec = formulaic.model_matrix(
        " + ".join(["0", *terms]), pd.DataFrame(stand_ins, index=[0, 1]), context={}
    ).model_spec
    columns: list[tuple[str, list[tuple[str, int | None]]]] = []
    for scoped in (scoped for row in spec.structure for scoped in row.scoped_terms):
        parts = [(names[int(factor.factor.expr[1:])], factor.reduced) for factor in scoped.factors]
        _check_level_count(math.prod(len(levels.get(name, "1")) for name, _ in parts), f"{formula.key}: an interaction")
        products: list[tuple[list[str], list[tuple[str, int | None]]]] = [([], [])]
        for name, reduced in parts:
            options: list[tuple[str, int | None]] = [(name, None)]
            if name in levels:
                options = [(f"{name}[{'T.' * reduced}{levels[name][i]}]", i) for i in range(reduced, len(levels[name]))]
            products = [([*labels, label], [*made, (name, i)]) for label, i in options for labels, made in products]
        columns += [(":".join(labels) or "Intercept", made) for labels, made in products]

    # A column may be called "Intercept", or "a:b". Its term gives way to the one that the formula makes.
    plain = [len(made) == 1 and made[0][1] is None for _, made in columns]
    order = sorted((i for i, (_, made) in enumerate(columns) if made), key=plain.__getitem__)
    terms_at = dict(zip(order, set_apart((columns[i][0] for i in order), ["Intercept"]), strict=True))
    return {terms_at.get(i, label): made for i, (label, made) in enumerate(columns)}
