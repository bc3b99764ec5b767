"""The columns that the messages model reads, and the faults that show in one table alone."""

from collections.abc import Container
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.design import BadValueError, as_array, find_levels, level_name, require_moderate
from sojourn.modelling.formulas import Formula, parse
from sojourn.modelling.model import BY_A_SAMPLE, Files
from sojourn.models.messages.columns import component_design, require_components
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.messages import MessagesJob, MessagesSpec
from sojourn.schemas.tables import Column, Kind, Table
from sojourn.statistics.moments import Moments, require_full_rank

TABLES = ("sends", "messages", "customers")  # a covariate comes from the first of them that has it
RESPONSE_KEYS = ("segment_covariates", "covariates")
HISTORY_KEYS = ("history_segment_covariates", "history_covariates")
LARGEST_COUNT = 100_000
SENDS_PER_SHARD = 200_000


def formula(spec: MessagesSpec, key: str) -> Formula:
    return parse(getattr(spec, key), f"spec.{key}")


def asked(spec: MessagesSpec, *keys: str) -> dict[str, Column]:
    """The columns that these formulas use."""
    return _merged(*(formula(spec, key).columns() for key in keys))


def time_column(stage: str) -> str:
    return f"{stage}_time"


def is_timed(spec: MessagesSpec, stage: str, columns: Container[str]) -> bool:
    """Whether sends with these columns say when they reached the stage."""
    return time_column(stage) in columns and time_column(stage) not in spec.stages


def tables(job: MessagesJob) -> dict[str, Table]:
    spec = job.spec
    outcomes = {stage: Column("flag", asked_by="spec.stages") for stage in spec.stages}
    for stage in (spec.stages[0], spec.stages[-1]):
        outcomes.setdefault(time_column(stage), Column("time", optional=True))
    barred = dict.fromkeys(RESPONSE_KEYS, (*outcomes, "customer", "time")) | dict.fromkeys(HISTORY_KEYS, ("customer",))
    for key, names in barred.items():
        for name in asked(spec, key).keys() & names:
            raise InputError(f'spec.{key} cannot use "{name}". Put what you need of it in a column of its own.')
    anywhere = {name: replace(column, optional=True) for name, column in asked(spec, *RESPONSE_KEYS).items()}
    history = {name: Column("number", asked_by="spec.history") for name in spec.history}
    customer, message = {"customer": Column("text", filled=True)}, {"message": Column("text", filled=True)}
    sends = customer | {"time": Column("time", filled=True)} | message | outcomes
    return {
        "customers": Table(
            _merged(customer, history, asked(spec, *HISTORY_KEYS), anywhere), split_by="customer", unique=("customer",)
        ),
        "sends": Table(anywhere | sends, split_by="customer", distinct=True, rows_per_shard=SENDS_PER_SHARD),
        "messages": Table(_merged(asked(spec, "components"), anywhere) | message, unique=("message",)),
    }


def screen(job: MessagesJob, files: Files, whole: bool) -> list[str]:
    """Refuse bad values. What may just lie beyond a sample is refused only if `files` are the `whole` input."""
    spec, warnings = job.spec, []
    found = {table: files.total(table, partial(_screen_rows, spec, table)) for table in TABLES}
    for name, column in asked(spec, *RESPONSE_KEYS).items():
        holders = [table for table in TABLES if name in found[table]]
        if not holders:
            headers = [header for table in TABLES for header in files.headers(table)]
            problem = f'{column.asked_by} uses "{name}", which is not in customers, sends or messages.'
            raise InputError(f"{problem} {suggest(name, headers)}")
        if len(holders) > 1 and name != "message":
            warnings.append(f'"{name}" is a column of {" and of ".join(holders)}; {column.asked_by} takes the first.')
    try:
        design = component_design(spec, files.total("messages", partial(find_levels, formula(spec, "components"))))
        moments = files.total("messages", lambda frame: Moments.of(require_components(design, frame)))
        require_full_rank(moments, design.terms, design.key)
    except InputError as error:
        if whole:
            raise
        warnings.append(f"{BY_A_SAMPLE} {error}")
    return warnings


def require_history(spec: MessagesSpec, customers: pd.DataFrame) -> None:
    """Refuse a value that its column's family cannot produce."""
    for name, family in spec.history.items():
        values = as_array(customers[name])
        require_moderate(values, f'"{name}"')
        if family == "normal":
            continue
        if family == "lognormal":
            bad, needs = values <= 0, "a positive number"
            remedy = "Leave the cell empty, and the customer is placed by the other columns"
        else:
            bad, needs = (values < 0) | (values % 1 > 0) | (values > LARGEST_COUNT), f"a count up to {LARGEST_COUNT:,}"
            remedy = "Mend the value"
        if bad.any():
            problem = f'"{name}" is {level_name(values[bad][0])}, and a {family} column needs {needs}.'
            raise BadValueError(f'{problem} {remedy}; or make spec.history.{name} "normal".', int(np.argmax(bad)))


def _screen_rows(spec: MessagesSpec, table: str, frame: pd.DataFrame) -> set[str]:
    """Evaluate every factor that this table alone decides, and return the table's columns."""
    if table == "customers":
        require_history(spec, frame)
    for key in (*RESPONSE_KEYS, *(HISTORY_KEYS if table == "customers" else ())):
        own = [factor for factor in formula(spec, key).factors.values() if factor.columns.keys() <= set(frame)]
        find_levels(Formula(f"spec.{key}", (tuple(own),)), frame)
    return set(frame.columns)


def _merged(*wishes: dict[str, Column]) -> dict[str, Column]:
    """Each column as its first wish has it, read as the strictest kind that any wants."""
    strictest_first: list[Kind] = ["number", "auto", "text"]
    columns: dict[str, Column] = {}
    for name, column in (item for wish in wishes for item in wish.items()):
        earlier = columns.get(name, column)
        columns[name] = replace(earlier, kind=min(earlier.kind, column.kind, key=strictest_first.index))
    return columns
