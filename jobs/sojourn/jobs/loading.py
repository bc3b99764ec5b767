"""Turn a job file, or its keys, into a job and its model."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sojourn.inference.model import Model
from sojourn.ingest.reader import Plan
from sojourn.models import NAMES, get_model
from sojourn.schemas import jobfile
from sojourn.schemas.errors import InputError, quoted, suggest
from sojourn.schemas.events import EVENTS
from sojourn.schemas.job import Job

JobLike = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Task:
    """A checked job, with absolute paths, and how each of its tables is read."""

    job: Job
    model: Model[Any]
    plans: dict[str, Plan]

    @property
    def keys(self) -> dict[str, Any]:
        return self.job.model_dump(mode="json")


def load_task(job: JobLike, settings: Mapping[str, Any] | None = None) -> Task:
    """Paths in a job file are relative to it; paths in a mapping, to the working directory."""
    if isinstance(job, Mapping):
        keys, name, folder = dict(job), "job", Path.cwd()
    else:
        keys, name, folder = jobfile.read_keys(Path(job)), os.fspath(job), Path(job).resolve().parent
    keys = jobfile.override(keys, settings or {})
    if not isinstance(keys.get("model"), str):
        raise InputError(f'{name}: the key "model" is missing. Add it at the top, as one of {quoted(NAMES)}.')
    try:
        model = get_model(keys["model"])
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    checked = jobfile.validate(model.job_type, keys, name)
    sources = {
        table: source.model_copy(update={"path": [_absolute(path, folder) for path in source.path]})
        for table, source in checked.input.items()
    }
    checked = checked.model_copy(update={"input": sources})
    try:
        return Task(checked, model, _plans(checked, model))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _absolute(path: str, folder: Path) -> str:
    return path if "://" in path else os.path.normpath(folder / Path(path).expanduser())


def _plans(job: Job, model: Model[Any]) -> dict[str, Plan]:
    tables = model.tables(job)
    for name, source in job.input.items():
        if name not in tables:
            raise InputError(f'the {job.model} model reads no table "{name}". {suggest(name, tables)}')
        for event in source.events:
            if event not in EVENTS:
                raise InputError(f'unknown key "input.{name}.events.{event}". {suggest(event, EVENTS)}')
    for name in tables:
        if name not in job.input or not job.input[name].path:
            raise InputError(f"input.{name}.path is missing. Add [input.{name}] with the path of the files.")
    return {name: Plan(name, job.input[name], table, job.timezone) for name, table in tables.items()}
