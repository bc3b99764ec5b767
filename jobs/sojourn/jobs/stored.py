"""A finished run as its model sees it: what a worker opens in order to score a shard."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from upath import UPath

from sojourn.jobs.loading import Origin, Task, plans_of, stored_task, with_origins
from sojourn.modelling.model import Result
from sojourn.modelling.questions import Predictor
from sojourn.schemas.errors import InputError, quoted, suggest
from sojourn.schemas.events import LOOKUPS
from sojourn.schemas.run import Conventions
from sojourn.store.files import read_frame, read_json
from sojourn.store.folder import MANIFEST, RunFolder
from sojourn.store.results import read_estimates, read_posterior

MODEL_FILES = "model"
FEW = 32  # for up to so many keys, as in a live request, `rows` keeps the table in memory

NewData = Origin | Mapping[str, Origin] | None  # for the model's main table, or by table


class StoredRun:
    """The files of a run folder. See `sojourn.Run`, and `sojourn.modelling.model.Stored`."""

    def __init__(self, folder: RunFolder) -> None:
        manifest = folder.manifest()
        if manifest is None:
            raise InputError(
                f"{folder.path} is not a run folder: it has no readable {MANIFEST}. Give the --out of a run."
            )
        if manifest.status != "complete":
            raise InputError(f'{folder.path} has the status "{manifest.status}". Finish it with `sojourn run`.')
        if missing := [name for name in manifest.files if not (folder.path / name).exists()]:
            raise InputError(f"{folder.path} has lost {missing[0]}. Restore it, or run the job again.")
        self._manifest = manifest
        self._indexed: dict[tuple[str, str], tuple[pd.DataFrame, pd.Index]] = {}
        self.path: UPath = folder.path
        self.job = manifest.job
        self.model: str = manifest.job["model"]
        self.summary: dict[str, Any] = read_json(self.path / "summary.json")
        self.estimates: pd.DataFrame = read_estimates(self.path / "estimates.csv")

    @cached_property
    def posterior(self) -> xr.DataTree:
        """Draws of the global parameters, in ArviZ's format."""
        return read_posterior(self.path / "posterior.nc")

    def table(self, name: str) -> pd.DataFrame:
        """Results with a row for each customer or journey.

        Example:
            >>> run.table("journeys").groupby("context").size()
        """
        tables = [file.removesuffix(".parquet") for file in self._manifest.files if file.endswith(".parquet")]
        if name not in tables:
            raise InputError(f'This run has no table "{name}". {suggest(name, tables)}')
        return read_frame(self.path / f"{name}.parquet")

    def rows(self, table: str, key: str, values: Iterable[object]) -> pd.DataFrame:
        """The rows of a `table` whose `key` is among `values`. Asking for a few keeps the table in memory."""
        distinct = list(dict.fromkeys(values))
        if len(distinct) > FEW:
            return read_frame(self.path / f"{table}.parquet", filters=[(key, "in", distinct)])
        if (table, key) not in self._indexed:
            whole = self.table(table).sort_values(key, kind="stable", ignore_index=True)
            self._indexed[table, key] = whole, pd.Index(whole[key].to_numpy(object), dtype=object)
        whole, keys = self._indexed[table, key]
        wanted = np.array(distinct, object)
        spans = zip(keys.searchsorted(wanted, "left"), keys.searchsorted(wanted, "right"), strict=True)
        return whole.take([row for start, stop in spans for row in range(start, stop)]).reset_index(drop=True)

    @cached_property
    def result(self) -> Result:
        """The fit as its model made it."""
        files = {}
        if MODEL_FILES in self._manifest.files:
            files = {file.name: file.read_bytes() for file in (self.path / MODEL_FILES).iterdir()}
        summary = self.summary
        return Result(self.estimates, self.posterior, summary["fit"], summary["holdout"], summary["warnings"], files)

    @cached_property
    def predictor(self) -> Predictor:
        """The model, ready to be asked."""
        if self._task.model.predictor is None:
            raise InputError(f"The {self.model} model makes no predictions.")
        return self._task.model.predictor(self._task.job, self)

    def task_for(self, data: NewData, unread: Collection[str] = ()) -> Task:
        """How the input of a question is read. A table that `data` lacks is the one that the job names.

        `unread` are the tables that the question makes no use of.
        """
        tables = self.predictor.tables
        inputs: Mapping[str, Origin] = {}
        if isinstance(data, Mapping):
            inputs = {name: origin for name, origin in data.items() if name not in self.predictor.ignored}
        elif data is not None:
            inputs = {next(iter(tables)): data}
        is_log = any(table.events for table in tables.values())
        known = [*tables, *LOOKUPS] if is_log else list(tables)
        if unknown := sorted(set(inputs) - set(known)):
            raise InputError(f'this run reads no table "{unknown[0]}" to predict. {suggest(unknown[0], known)}')
        if inputs and set(inputs) <= set(unread):
            read = [name for name in tables if name not in unread]
            raise InputError(f"this question does not read {quoted(inputs)}. Give the new data as {quoted(read)}.")

        job, frames = with_origins(self._task.job, inputs)
        job = job.model_copy(update={"input": {name: source for name, source in job.input.items() if name in known}})
        plans = {
            name: replace(plan, fitted=self._manifest.conventions.get(name, Conventions()))
            for name, plan in plans_of(job, tables, frames).items()
        }
        return replace(self._task, job=job, plans=plans, frames=frames).with_kinds(self._manifest.kinds)

    @cached_property
    def _task(self) -> Task:
        return stored_task(self.job)
