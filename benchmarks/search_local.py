"""Fit the search model to DataFrames in this process, so that a fit can be timed or sent to a worker as one task."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.local import Local

from sojourn.jobs.progress import Reporter
from sojourn.modelling.model import Data, Result
from sojourn.modelling.shards import Partition
from sojourn.models.search.covariance import with_covariance
from sojourn.models.search.estimate import estimate
from sojourn.models.search.fitting import Fitted, fit
from sojourn.models.search.inputs import tables
from sojourn.models.search.pack import Pack, packed
from sojourn.models.search.rows import Rows
from sojourn.models.search.terms import Terms
from sojourn.schemas.search import SearchJob
from sojourn.schemas.tables import FILE, LINE


def job_for(frames: Mapping[str, pd.DataFrame], spec: dict[str, Any], **keys: Any) -> SearchJob:
    keys = {"model": "search", "input": {name: {} for name in frames}, "fit": {"compare": False}} | keys
    return SearchJob.model_validate(keys | {"spec": spec})


def as_read(job: SearchJob, frames: Mapping[str, pd.DataFrame], fitting: bool = True) -> Partition:
    """The tables as the pipeline gives them to a model: only the columns asked for, typed and sorted."""
    partition = {}
    for name, frame in frames.items():
        table = tables(job, fitting)[name]
        types = {"text": "str", "flag": "boolean", "number": float}
        columns = {column: wanted.kind for column, wanted in table.columns.items() if column in frame}
        frame = frame[list(columns)].astype({column: types[kind] for column, kind in columns.items() if kind in types})
        frame = frame.assign(**{FILE: f"{name}.csv", LINE: np.arange(len(frame)) + 2})
        partition[name] = frame.sort_values(table.keys, kind="stable", ignore_index=True)
    return partition


def fit_here(frames: Mapping[str, pd.DataFrame], spec: dict[str, Any], previous: Any = None, **keys: Any) -> Result:
    job = job_for(frames, spec, **keys)
    shards = Local([as_read(job, frames)])
    return estimate(job, Data(shards, Reporter(quiet=True), previous=previous))


def rows_and_terms(frames: Mapping[str, pd.DataFrame], spec: dict[str, Any]) -> tuple[Rows, Terms]:
    job = job_for(frames, spec)
    rows = Rows.of(job.spec, as_read(job, frames))
    return rows, Terms.fix(job, lambda table, function: function(rows.tables[table]))


def packed_here(frames: Mapping[str, pd.DataFrame], spec: dict[str, Any]) -> tuple[Terms, Pack]:
    rows, terms = rows_and_terms(frames, spec)
    return terms, Pack.of(terms, {}, None, rows)


def fit_alone(frames: Mapping[str, pd.DataFrame], spec: dict[str, Any]) -> Fitted:
    """The estimates and their covariance, without what they imply."""
    rows, terms = rows_and_terms(frames, spec)
    shards = Local([rows])
    with packed(terms, shards) as (packs, survey):
        return with_covariance(fit("", terms, packs, survey, {}), packs)
