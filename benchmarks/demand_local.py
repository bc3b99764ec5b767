"""Shards held in this process, for tests and benchmarks that are not about the cluster."""

import tomllib
from contextlib import nullcontext
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd

from sojourn.inference.compute import add_up, generator, pursue
from sojourn.inference.model import Data
from sojourn.jobs.progress import Reporter
from sojourn.models.demand import estimate, search, simulate
from sojourn.schemas import jobfile
from sojourn.schemas.demand import DemandJob

BARE = {"bootstrap.replicates": 0, "holdout.fraction": 0, "dependence": None}


class Local:
    def __init__(self, parts, seed=0):
        self.parts, self.seed, self.passes = list(parts), seed, 0

    def total(self, function):
        self.passes += 1
        return add_up(map(function, self.parts))

    def derive(self, function):
        return Local(map(function, self.parts), self.seed)

    def kept(self):
        return nullcontext(self)

    def each(self, function, items):
        return list(map(function, items))

    def save(self, name, table):
        """There is no run folder."""

    def solve(self, name, quests, title):
        return [{key: np.asarray(value) for key, value in pursue(quest(), self.total).items()} for quest in quests]

    def sample(self, name, sampler, schedule):
        draws, sweeps = [], schedule.warmup + schedule.draws
        for chain in range(schedule.chains):
            rng = generator(self.seed, chain)
            state = sampler.start(rng)
            latents = [sampler.start_latent(part, state, rng) for part in self.parts]
            draws.append(
                [(state := sweep(sampler, self.parts, latents, state, rng)).correlation for _ in range(sweeps)]
            )
        return SimpleNamespace(draws={"correlation": np.array(draws)[:, schedule.warmup :]}, sweeps=sweeps)


def sweep(sampler, parts, latents, state, rng):
    for step in sampler.steps:
        sums = add_up(step.local(part, latent, state, rng) for part, latent in zip(parts, latents, strict=True))
        state = step.update(state, sums, rng)
    return state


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
