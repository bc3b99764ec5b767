"""The form of `what_if` that every model accepts: `change={column: new value}`."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from sojourn.modelling.design import Columns, Design, as_array
from sojourn.modelling.formulas import parse
from sojourn.modelling.questions import Options
from sojourn.modelling.shards import Partition
from sojourn.schemas.errors import InputError, suggest
from sojourn.statistics.arrays import Array, Arrays, Floats

Change = Mapping[str, float | str]


class WhatIfOptions(Options):
    """The options of every model's `what_if`. A model may add its own."""

    change: Change | None = None
    """New values by column, each a number, a level, or arithmetic on the columns such as `price * 1.05`."""


def require_changeable(change: Change | None, changeable: Collection[str]) -> Change:
    """The change, once it is known to name some of the `changeable` columns and no others."""
    known = sorted(changeable)
    if not change:
        example = known[0] if known else "price"
        raise InputError(f'what_if needs a change, such as change={{"{example}": ...}}. {suggest("", known)}'.rstrip())
    for column in change:
        if column not in known:
            hint = suggest(column, known) or "The model uses none that can."
            raise InputError(f'`change` names "{column}", which is no column that what_if can change. {hint}')
    return change


def levels_set(options: Options, designs: Sequence[Design]) -> Partition:
    """The levels that a what-if gives to categorical columns, as a table in which new levels can be looked for.

    Where a model's what-if takes further keywords, each of those names a column too.
    """
    if not isinstance(options, WhatIfOptions):
        return {}
    change = {**(options.model_extra or {}), **(options.change or {})}
    numeric = {column for design in designs for column in design.numeric_columns}
    levels = {column: [value] for column, value in change.items() if column not in numeric}
    return {"change": pd.DataFrame(levels)} if levels else {}


def changed_columns(change: Change, data: Columns) -> Arrays:
    """The new values of each column in `change`. All are worked out from the columns as they were."""
    return {column: changed_column(column, value, data) for column, value in change.items()}


def changed_column(column: str, value: float | str, data: Columns) -> Array:
    """One column's new values. For a column of text, `value` is a level; for one of numbers, a number or arithmetic."""
    key, old = f"change.{column}", as_array(data[column])
    if old.dtype == object:
        if not isinstance(value, str):
            raise InputError(f"{key} is {value:g}, and that column holds text. Give a level, in quotes.")
        return np.full(len(old), value, object)
    try:
        number = float(value)
    except ValueError:
        return _evaluated(str(value), key, data)
    if not np.isfinite(number):
        raise InputError(f"{key} is {value}. Give a finite number.")
    return np.full(len(old), number)


def _evaluated(arithmetic: str, key: str, data: Columns) -> Floats:
    """The result is NaN in a row that lacks one of its columns, and must be finite in every other."""
    factor, *_ = parse(f"I({arithmetic})", key).factors.values()
    inputs = {}
    for name, kind in factor.columns.items():
        if name not in data:
            raise InputError(f'{key} uses "{name}", which these rows lack. {suggest(name, map(str, data))}')
        inputs[name] = as_array(data[name])
        if (inputs[name].dtype == object) != (kind == "text"):
            raise InputError(f'{key} cannot use "{name}" in this way. Compare text like product == "7".')
    values = np.asarray(factor.evaluate(inputs), float)
    is_known = np.all([~np.isnan(column) for column in inputs.values() if column.dtype != object], axis=0)
    if (~np.isfinite(values) & is_known).any():
        raise InputError(f'{key}: "{arithmetic}" is not a finite number in every row. Mend it.')
    return values
