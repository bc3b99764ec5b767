"""Turn a job file, or its keys, into a job and its model. This imports neither Spark nor Dask."""

import difflib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, Union

import pandas as pd

from sojourn.ingest.lookups import lookup_table
from sojourn.ingest.plan import AUXILIARY, USER_AGENT, Plan
from sojourn.ingest.values.text import fold
from sojourn.modelling.model import Model
from sojourn.models import get_model, model_names
from sojourn.schemas import jobfile
from sojourn.schemas.credentials import without_credentials
from sojourn.schemas.drafts import BLANK, blanks
from sojourn.schemas.errors import InputError, quoted, suggest
from sojourn.schemas.events import EVENTS, LOOKUPS, EventJob
from sojourn.schemas.job import Job, Source
from sojourn.schemas.tables import RESERVED, Kinds, Table

if TYPE_CHECKING:
    from pyspark.sql import DataFrame as SparkFrame

Frame: TypeAlias = Union[pd.DataFrame, "SparkFrame"]
Origin: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | Frame  # of one table's rows
JobLike = str | os.PathLike[str] | Mapping[str, object]


@dataclass(frozen=True)
class Task:
    """A checked job, with absolute paths, and how each of its tables is read."""

    job: Job
    model: Model
    plans: dict[str, Plan]
    frames: Mapping[str, Frame] = field(default_factory=dict, repr=False)  # in place of a table's files

    @property
    def keys(self) -> dict[str, object]:
        """The job as it is stored, without credentials."""
        return self.job.model_dump(mode="json")

    @property
    def private_keys(self) -> dict[str, object]:
        """The job with its credentials, for the process that will run it."""
        keys = self.job.model_dump(mode="json")
        for name, source in self.job.input.items():
            keys["input"][name] |= {"path": source.path, "storage_options": source.storage_options}
        return keys

    def with_kinds(self, kinds: Kinds) -> "Task":
        """The same task, with `auto` columns read as they were in the data that gave `kinds`."""
        fixed = {}
        for name, plan in self.plans.items():
            log = plan.joined_to or name  # a log and the tables joined to it share their columns
            kin = [log, *(LOOKUPS if self.plans[log].table.events else ())]
            known = {column: kind for table in kin for column, kind in kinds.get(table, {}).items()}
            fixed[name] = replace(plan, table=plan.table.with_kinds(known))
        return replace(self, plans=fixed)


def load_task(
    job: JobLike, settings: Mapping[str, object] | None = None, inputs: Mapping[str, Origin] | None = None
) -> Task:
    """Read and check a job. Paths in a job file are relative to it; other paths, to the working directory.

    `inputs` gives tables another origin and keeps their other keys: a path, a list of paths, or a DataFrame.
    """
    if isinstance(job, Mapping):
        keys, name, folder = dict(job), "job", Path.cwd()
    elif "://" in os.fspath(job):
        shown = without_credentials(os.fspath(job))
        raise InputError(f"{shown}: a job file must be local. Copy it here; its input may be a URL.")
    else:
        keys, name, folder = jobfile.read_keys(Path(job)), os.fspath(job), Path(job).resolve().parent
    origins, frames = _origins(inputs or {})
    keys = jobfile.override(keys, {**(settings or {}), **origins})
    if left := list(blanks(keys)):
        raise InputError(f'{name}: replace "{BLANK}" in {", ".join(left)}.')
    if not isinstance(model_name := keys.get("model"), str):
        raise InputError(f'{name}: the key "model" is missing. Add it at the top, as one of {quoted(model_names())}.')
    try:
        model = get_model(model_name)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    checked = jobfile.validate(model.job_type, keys, name)
    sources = {
        table: source.model_copy(update={"path": [_absolute(path, folder) for path in source.path]})
        for table, source in checked.input.items()
    }
    checked = checked.model_copy(update={"input": sources})
    try:
        return Task(checked, model, plans_of(checked, model.tables(checked), frames), frames)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def stored_task(keys: Mapping[str, object]) -> Task:
    """The job of a finished run. Its input may be gone, or have been DataFrames, so it has no plans."""
    model = get_model(str(keys["model"]))
    return Task(jobfile.validate(model.job_type, dict(keys), "the run's job"), model, {})


def with_origins(job: Job, inputs: Mapping[str, Origin]) -> tuple[Job, dict[str, Frame]]:
    """The job with these tables taken from elsewhere, and the DataFrames among them."""
    settings, frames = _origins(inputs)
    sources = {
        name: job.input.get(name, Source()).model_copy(update={"path": settings[f"input.{name}.path"], "table": None})
        for name in inputs
    }
    return job.model_copy(update={"input": job.input | sources}), frames


def plans_of(job: Job, tables: Mapping[str, Table], frames: Mapping[str, Frame]) -> dict[str, Plan]:
    """How to read each table that the job gives."""
    log = next((name for name, table in tables.items() if table.events), None)
    if log and any(table.split_by for table in tables.values()):
        raise ValueError("Spark shards a log in its own way, so the tables beside it cannot have `split_by`")
    joined = {}
    if log and isinstance(job, EventJob):
        offered = [name for name, key in LOOKUPS.items() if name not in tables and key in tables[log].columns]
        joined = {name: lookup_table(name, tables[log], job.journeys.key) for name in offered}
    tables = {**tables, **joined}
    for name, source in job.input.items():
        if name not in tables:
            raise InputError(f'the {job.model} model reads no table "{name}". {suggest(name, tables)}')
        _check_source(name, source, tables[name])
    plans = {}
    for name, table in tables.items():
        source = job.input.get(name, Source())
        if source.path or source.table or name in frames:
            bots = table.events and isinstance(job, EventJob) and job.bots.by_user_agent
            plans[name] = Plan(name, source, table, job.timezone, bots, log if name in joined else None)
        elif name in job.input or not table.optional:
            raise InputError(f"input.{name}.path is missing. Add [input.{name}] with the path of the files.")
    return plans


def _check_source(name: str, source: Source, table: Table) -> None:
    if not table.events and (source.format != "events" or source.login):
        raise InputError(f"input.{name} is not an event log. Remove its `format` and `login`.")
    if source.until and not table.events:
        raise InputError(f"input.{name} is not an event log. Remove its `until`.")
    for ours in set(source.constants or ()) - {*table.columns, *AUXILIARY}:
        raise InputError(f'unknown key "input.{name}.constants.{ours}". {suggest(ours, table.columns)}')
    for column in table.columns:
        if column.startswith(RESERVED):
            remedy = f'Use another name, and give "{column}" for it under input.{name}.columns'
            raise InputError(f'names that begin with "{RESERVED}" are kept for Sojourn\'s own columns. {remedy}.')
    meanings: dict[str, str] = {}
    for event, theirs in source.events.items():
        if event not in EVENTS:
            raise InputError(f'unknown key "input.{name}.events.{event}". {suggest(event, EVENTS)}')
        for one in theirs:
            if (earlier := meanings.setdefault(fold(one), event)) != event:
                raise InputError(f'input.{name}.events gives "{one}" as both {earlier} and {event}. Keep one.')
    # A name that the job does not use is harmless, unless it is a slip for one that it does.
    known = {*table.columns, USER_AGENT}
    unmapped = known - set(source.columns) - {column for column, wanted in table.columns.items() if wanted.asked_by}
    for ours in sorted(set(source.columns) - known - set(AUXILIARY)):
        if near := difflib.get_close_matches(ours.lower(), unmapped, n=1, cutoff=0.75):
            raise InputError(f'unknown key "input.{name}.columns.{ours}". Did you mean "{near[0]}"?')


def _origins(inputs: Mapping[str, Origin]) -> tuple[dict[str, object], dict[str, Frame]]:
    """Settings that point each table at its new origin, and the DataFrames among those."""
    settings: dict[str, object] = {}
    frames: dict[str, Frame] = {}
    for table, origin in inputs.items():
        paths: Sequence[str | os.PathLike[str]] = []
        if isinstance(origin, str | os.PathLike):
            paths = [origin]
        elif isinstance(origin, Sequence):
            paths = origin
        elif isinstance(origin, pd.DataFrame) or hasattr(origin, "sparkSession"):
            frames[table] = origin
        else:
            raise InputError(f'inputs["{table}"] is a {type(origin).__name__}. Give a pandas or Spark DataFrame.')
        settings[f"input.{table}.path"] = [_absolute(str(path), Path.cwd()) for path in paths]
        settings[f"input.{table}.table"] = None
    return settings, frames


def _absolute(path: str, folder: Path) -> str:
    return path if "://" in path else os.path.normpath(folder / Path(path).expanduser())
