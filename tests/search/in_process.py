"""Fit the search model to DataFrames in this process, with no files and no cluster."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from sojourn.engine.in_process import Silent, shards_of
from sojourn.modelling.model import Data
from sojourn.models.search.data.shard import Shard, kept_shards
from sojourn.models.search.encoding.fixing import fix_encoding
from sojourn.models.search.estimation.covariance import with_covariance
from sojourn.models.search.estimation.solution import solve
from sojourn.models.search.fit import fit
from sojourn.models.search.fitted import Fitted
from sojourn.models.search.inputs.rows import Rows
from sojourn.models.search.inputs.tables import tables
from sojourn.models.search.predict.questions import Questions
from sojourn.models.search.report.findings import findings
from sojourn.schemas.search import SearchJob
from sojourn.schemas.tables import FILE, LINE

TYPES = {"text": "str", "flag": "boolean", "number": float}


def job_for(frames, spec, **keys):
    """A job that reads these tables, and by default fits no baselines."""
    defaults = {"model": "search", "input": {name: {} for name in frames}, "fit": {"compare": False}}
    return SearchJob.model_validate(defaults | keys | {"spec": spec})


def as_read(job, frames, fitting=True):
    """The tables as the pipeline gives them to a model: only the columns asked for, typed and sorted."""
    partition = {}
    for name, frame in frames.items():
        table = tables(job, fitting)[name]
        kinds = {column: wanted.kind for column, wanted in table.columns.items() if column in frame}
        frame = frame[list(kinds)].astype({column: TYPES[kind] for column, kind in kinds.items() if kind in TYPES})
        frame = frame.assign(**{FILE: f"{name}.csv", LINE: np.arange(len(frame)) + 2})
        partition[name] = frame.sort_values(table.keys, kind="stable", ignore_index=True)
    return partition


def fit_frames(frames, spec, previous=None, **keys):
    """The `Result` of a whole fit."""
    job = job_for(frames, spec, **keys)
    return fit(job, Data(shards_of([as_read(job, frames)]), Silent(), previous=previous))


def asker(model, frames, result=None):
    """A function of a question's name and options, which a `FittedModel` answers for these tables.

    No product has a fitted ξ. Intervals need the `result`.
    """
    no_products = pd.DataFrame(columns=["market", "product", "share", "unobserved"])
    run = SimpleNamespace(result=result, rows=lambda *_: no_products)
    job = job_for(frames, model.encoding.spec)
    given = as_read(job, frames, fitting=False)
    questions = Questions(model, run).by_name()
    return lambda name, **options: questions[name](given, **options)


def fit_and_ask(frames, spec, **keys):
    """The `Result` of a whole fit, and its `asker` for the same tables."""
    result = fit_frames(frames, spec, **keys)
    return result, asker(model_of(result), frames, result)


def findings_of(result):
    """The report's findings, as one text."""
    return " ".join(findings(model_of(result).encoding, result.estimates, result.fit))


def model_of(result):
    """The `FittedModel` that a result stores."""
    return Fitted.load(result.files).model


def rows_and_encoding(frames, spec):
    """The usable rows, and the encoding that they fix."""
    job = job_for(frames, spec)
    rows = Rows.of(job.spec, as_read(job, frames))
    return rows, fix_encoding(
        job, lambda table, function: function(rows.tables[table]), job.spec.outside_option is not False
    )


def encoding_and_shard(frames, spec):
    """The encoding, and all the rows as one shard."""
    rows, encoding = rows_and_encoding(frames, spec)
    return encoding, Shard.of(encoding, None, rows)


def solve_frames(frames, spec):
    """The `Solution` with its covariance, without what it implies."""
    rows, encoding = rows_and_encoding(frames, spec)
    with kept_shards(encoding, shards_of([rows])) as (shards, statistics):
        return with_covariance(solve("the model", encoding, shards, statistics, {}), shards)
