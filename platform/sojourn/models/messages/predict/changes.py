"""The rows as `what_if` changes them."""

import numpy as np
import pandas as pd

from sojourn.modelling.changes import changed_column, require_changeable
from sojourn.modelling.design import Design, as_array
from sojourn.modelling.formulas import parse
from sojourn.modelling.shards import Partition
from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.inputs.formulas import HISTORY_KEYS, formula_columns
from sojourn.models.messages.predict.options import MessagesWhatIfOptions
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.messages import MessagesSpec
from sojourn.statistics.arrays import Array


def changed_rows(spec: MessagesSpec, encoding: Encoding, rows: Partition, options: MessagesWhatIfOptions) -> Partition:
    """The rows with new values in the messages and the customers. The sends are the past, and stay as they are.

    A covariate of the sends is changed among the customers, since that is where a question looks for it.
    """
    of_messages = set(formula_columns(spec, "components"))
    of_customers = {*spec.history, *formula_columns(spec, *HISTORY_KEYS)}
    for name, origin in encoding.origins.items():
        (of_messages if origin == "messages" else of_customers).add(name)

    keywords = options.model_extra or {}
    _require_known(keywords, of_messages | of_customers)
    if twice := sorted(keywords.keys() & (options.change or {}).keys()):
        raise InputError(f'what_if: "{twice[0]}" is both a keyword and in `change`. Give it once.')
    literals = {name: value for name, value in keywords.items() if name in of_messages}
    others = {name: value for name, value in keywords.items() if name not in of_messages}
    change = _as_change(others) | dict(options.change or {})
    if change or not literals:
        require_changeable(change, of_messages | of_customers)

    messages = _with_literals(rows["messages"], literals)
    customers = rows["customers"].copy()
    for name, value in change.items():
        if name in of_messages:
            messages[name] = changed_column(name, value, rows["messages"])
        if name in of_customers:
            customers[name] = _customer_column(name, value, rows["customers"], encoding.covariates.design)
    return rows | {"messages": messages, "customers": customers}


def _require_known(keywords: dict[str, object], columns: set[str]) -> None:
    for name in keywords:
        if name not in columns:
            hint = suggest(name, [*sorted(columns), *MessagesWhatIfOptions.model_fields])
            raise InputError(f'what_if: "{name}" is neither an option nor a column that the model uses. {hint}')


def _as_change(keywords: dict[str, object]) -> dict[str, float | str]:
    change: dict[str, float | str] = {}
    for name, value in keywords.items():
        if not isinstance(value, int | float | str):
            raise InputError(f"what_if: {name} = {value!r} is neither a number nor text. Give one of those.")
        change[name] = value
    return change


def _with_literals(messages: pd.DataFrame, literals: dict[str, object]) -> pd.DataFrame:
    """A copy of the messages, with these columns set to these values as they stand."""
    for name, value in literals.items():
        if isinstance(value, str) != (as_array(messages[name]).dtype == object):
            raise InputError(f'what_if: {name} = {value!r} is not like that column\'s "{messages[name].iloc[0]}".')
    return pd.DataFrame(dict(messages.items()) | literals)


def _customer_column(name: str, value: float | str, customers: pd.DataFrame, design: Design) -> Array:
    """The new values of a column. The customers may lack it, if the fit found it among the sends."""
    if name in customers:
        return changed_column(name, value, customers)
    is_level = isinstance(value, str) and _holds_text(name, design)
    placeholder = np.full(len(customers), None if is_level else np.nan)
    columns = {str(column): as_array(values) for column, values in customers.items()}
    values = changed_column(name, value, columns | {name: placeholder})
    if len(values) and pd.isna(values).all():
        raise InputError(
            f'change.{name}: the next send has no "{name}" to work from. '
            "Give a number, or give the customers a column of that name."
        )
    return values


def _holds_text(column: str, design: Design) -> bool:
    """Whether the design takes the column's values as levels, or compares them with text."""
    for text, factor in parse(design.formula, design.key).factors.items():
        kind = factor.columns.get(column)
        if kind == "text" or (kind == "auto" and text in design.levels):
            return True
    return False
