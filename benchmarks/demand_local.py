"""Fit the demand model to simulated bookings in this process."""

import tomllib
from functools import cache

import numpy as np
import pandas as pd
from benchmarks.local import Local

from sojourn.jobs.progress import Reporter
from sojourn.modelling.model import Data
from sojourn.models.demand import estimate, search, simulate
from sojourn.schemas import jobfile
from sojourn.schemas.demand import DemandJob

BARE = {"bootstrap.replicates": 0, "holdout.fraction": 0, "dependence": None}


@cache
def simulated(rows, segments=2, seed=0):
    return pd.concat([part for _, part in simulate.simulate(rows, seed, segments).parts], ignore_index=True)


def job_with(settings=None, **spec):
    """The simulation's job with no bootstrap, holdout or copula, and with these changes."""
    changes = BARE | {f"spec.{key}": value for key, value in spec.items()} | (settings or {})
    return DemandJob.model_validate(jobfile.override(tomllib.loads(simulate.JOB), changes))


def shards_of(rows, count=2):
    key = pd.factorize(rows["departure_date" if "departure_date" in rows else "flight"])[0] % count
    rows = rows.assign(_file="rows", _line=np.arange(len(rows)) + 1)
    return Local({"bookings": rows[key == number]} for number in range(count))


def fitted(job, rows, previous=None):
    return estimate.estimate(job, Data(shards_of(rows), Reporter(quiet=True), previous=previous))


def packed(job, shards):
    cells = shards.derive(lambda shard: estimate.grouped(job, False, shard))
    encodings, _ = estimate.encode(job, cells)
    return cells.derive(lambda groups: estimate.packed(job, encodings, groups)), encodings


def searched(job, rows, count=2):
    """The blocks and the search of a job with one group."""
    blocks, encodings = packed(job, shards_of(rows, count))
    return blocks, search.search(job, blocks, encodings, {})[0]


def row(result, parameter, group="", term=None):
    rows = result.estimates[(result.estimates["parameter"] == parameter) & (result.estimates["group"] == group)]
    (found,) = rows[(rows["term"] == term) | (term is None)].itertuples()
    return found
