"""The tables and columns that the messages model reads, and the faults that show in one table alone."""

from collections.abc import Container
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.design import BadValueError, as_array, find_levels, level_name, require_moderate
from sojourn.modelling.formulas import Formula
from sojourn.modelling.model import BY_A_SAMPLE, Files
from sojourn.models.messages.inputs.formulas import (
    HISTORY_KEYS,
    RESPONSE_KEYS,
    component_design,
    formula,
    formula_columns,
    merge_columns,
    require_components,
)
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.messages import MessagesJob, MessagesSpec
from sojourn.schemas.tables import Column, Table
from sojourn.statistics.moments import Moments, require_full_rank

TABLES = ("sends", "messages", "customers")  # a covariate comes from the first of them that has it
MAX_COUNT = 100_000
SENDS_PER_SHARD = 200_000


def tables(job: MessagesJob) -> dict[str, Table]:
    """The three tables. A covariate is optional in each, since it may be in any."""
    spec = job.spec
    outcomes = {stage: Column("flag", asked_by="spec.stages") for stage in spec.stages}
    for stage in (spec.stages[0], spec.stages[-1]):
        outcomes.setdefault(time_column(stage), Column("time", optional=True))
    _refuse_columns(spec, RESPONSE_KEYS, {*outcomes, "customer", "time"})
    _refuse_columns(spec, HISTORY_KEYS, {"customer"})

    covariates = {
        name: replace(column, optional=True) for name, column in formula_columns(spec, *RESPONSE_KEYS).items()
    }
    history = {name: Column("number", asked_by="spec.history") for name in spec.history}
    customer = {"customer": Column("text", filled=True)}
    message = {"message": Column("text", filled=True)}
    time = {"time": Column("time", filled=True)}

    of_customers = merge_columns(customer, history, formula_columns(spec, *HISTORY_KEYS), covariates)
    of_sends = covariates | customer | time | message | outcomes
    of_messages = merge_columns(formula_columns(spec, "components"), covariates) | message
    return {
        "customers": Table(of_customers, split_by="customer", unique=("customer",)),
        "sends": Table(of_sends, split_by="customer", distinct=True, rows_per_shard=SENDS_PER_SHARD),
        "messages": Table(of_messages, unique=("message",)),
    }


def screen(job: MessagesJob, files: Files, whole: bool) -> list[str]:
    """Refuse bad values, and return warnings. What more rows could mend is refused only in the `whole` input."""
    spec = job.spec
    warnings = []
    columns_of = {table: files.total(table, partial(screen_rows, spec, table)) for table in TABLES}
    for name, column in formula_columns(spec, *RESPONSE_KEYS).items():
        holders = [table for table in TABLES if name in columns_of[table]]
        if not holders:
            headers = [header for table in TABLES for header in files.headers(table)]
            problem = f'{column.asked_by} uses "{name}", which is not in customers, sends or messages.'
            raise InputError(f"{problem} {suggest(name, headers)}")
        if len(holders) > 1 and name != "message":
            warnings.append(f'"{name}" is a column of {" and of ".join(holders)}; {column.asked_by} takes the first.')
    try:
        _screen_components(spec, files)
    except InputError as error:
        if whole:
            raise
        warnings.append(f"{BY_A_SAMPLE} {error}")
    return warnings


def time_column(stage: str) -> str:
    """The name of the column that says when a send reached the stage."""
    return f"{stage}_time"


def is_timed(spec: MessagesSpec, stage: str, columns: Container[str]) -> bool:
    """Whether sends with these columns say when they reached the stage."""
    return time_column(stage) in columns and time_column(stage) not in spec.stages


def require_history(spec: MessagesSpec, customers: pd.DataFrame) -> None:
    """Refuse a history value that its column's family cannot produce."""
    for name, family in spec.history.items():
        values = as_array(customers[name])
        require_moderate(values, f'"{name}"')
        if family == "normal":
            continue
        if family == "lognormal":
            is_bad = values <= 0
            needs = "a positive number"
            remedy = "Leave the cell empty, and the customer is placed by the other columns"
        else:
            is_bad = (values < 0) | (values % 1 > 0) | (values > MAX_COUNT)
            needs = f"a count up to {MAX_COUNT:,}"
            remedy = "Mend the value"
        if is_bad.any():
            problem = f'"{name}" is {level_name(values[is_bad][0])}, and a {family} column needs {needs}.'
            raise BadValueError(f'{problem} {remedy}; or make spec.history.{name} "normal".', int(np.argmax(is_bad)))


def _refuse_columns(spec: MessagesSpec, keys: tuple[str, ...], barred: set[str]) -> None:
    for key in keys:
        for name in formula_columns(spec, key):
            if name in barred:
                raise InputError(f'spec.{key} cannot use "{name}". Put what you need of it in a column of its own.')


def screen_rows(spec: MessagesSpec, table: str, frame: pd.DataFrame) -> set[str]:
    """Evaluate every factor that this table alone decides, and return the table's columns."""
    keys = list(RESPONSE_KEYS)
    if table == "customers":
        require_history(spec, frame)
        keys += HISTORY_KEYS
    for key in keys:
        factors = [factor for factor in formula(spec, key).factors.values() if factor.columns.keys() <= set(frame)]
        find_levels(Formula(f"spec.{key}", (tuple(factors),)), frame)
    return set(frame.columns)


def _screen_components(spec: MessagesSpec, files: Files) -> None:
    """Refuse components that are missing, constant or collinear."""
    levels = files.total("messages", partial(find_levels, formula(spec, "components")))
    design = component_design(spec, levels)
    moments = files.total("messages", lambda frame: Moments.of(require_components(design, frame)))
    require_full_rank(moments, design.terms, design.key)
