"""Fit the demand model to simulated bookings in this process. The benchmarks use these helpers too."""

import tomllib
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pandas as pd

from sojourn.engine.in_process import Silent, shards_of
from sojourn.modelling.model import Data
from sojourn.models.demand import simulate
from sojourn.models.demand.data.cells import training_cells
from sojourn.models.demand.data.shard import pack
from sojourn.models.demand.encoding.encoding import fix_encoding
from sojourn.models.demand.estimation.selection import select_models
from sojourn.models.demand.fit.fit import fit
from sojourn.models.demand.predict.questions import predictor
from sojourn.models.demand.report.report import report
from sojourn.schemas import jobfile
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.tables import FILE, LINE

BARE = {"bootstrap.replicates": 0, "holdout.fraction": 0, "dependence": None}


@cache
def simulated(rows, segments=2, seed=0):
    """Simulated bookings as one table, which callers share and so must not change."""
    return pd.concat([part for _, part in simulate.simulate(rows, seed, segments).parts], ignore_index=True)


def job_with(settings=None, **spec):
    """The simulation's job with no bootstrap, holdout or copula, and with these changes."""
    changes = BARE | {f"spec.{key}": value for key, value in spec.items()} | (settings or {})
    return DemandJob.model_validate(jobfile.override(tomllib.loads(simulate.JOB), changes))


def plain_job(settings=None, **spec):
    """A job with nothing but these keys, for tables other than the simulation's."""
    keys = {"model": "demand", "input": {"bookings": {"path": "bookings.csv"}}, "spec": spec}
    return DemandJob.model_validate(jobfile.override(keys, settings or {}))


def partitions(rows, count=2):
    """The rows of each shard, as the pipeline would give them."""
    shard = pd.factorize(rows["departure_date" if "departure_date" in rows else "flight"])[0] % count
    rows = rows.assign(_file="rows", _line=np.arange(len(rows)) + 1)
    return [{"bookings": rows[shard == number]} for number in range(count)]


def fitted(job, rows, previous=None):
    """The result of the whole fit."""
    return fit(job, Data(shards_of(partitions(rows)), Silent(), previous=previous))


def asked(job, result, question, rows, **options):
    """The answer of a result to a question about some rows."""
    placed = rows.reset_index(drop=True).assign(**{FILE: "rows", LINE: np.arange(len(rows)) + 2})
    return predictor(job, SimpleNamespace(result=result)).question(question)({"bookings": placed}, **options)


def findings_of(job, result):
    """The report's findings as one text."""
    return " ".join(report(job, result).findings)


def packed(job, parts):
    """Shards of blocks from `partitions`, and each group's encoding."""
    cells = [training_cells(job, part) for part in parts]
    encodings, _ = fix_encoding(job, shards_of(cells))
    return shards_of(map(partial(pack, job, encodings), cells)), encodings


def selected(job, rows, count=2):
    """The shards of blocks, and the selection, of a job with one group."""
    blocks, encodings = packed(job, partitions(rows, count))
    (selection,) = select_models(job, blocks, encodings, {})
    return blocks, selection


def only_block(blocks):
    """The block of a job with one group and one shard."""
    (block,) = blocks.map(lambda shard: shard[""])
    return block


def row(result, parameter, group="", term=None):
    """The one row of estimates with these labels."""
    rows = result.estimates[(result.estimates["parameter"] == parameter) & (result.estimates["group"] == group)]
    if term is not None:
        rows = rows[rows["term"] == term]
    (found,) = rows.itertuples()
    return found
