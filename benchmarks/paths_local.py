"""Simulated visits, packed, and chains over them, all in this process."""

import tomllib
from functools import partial

import numpy as np
import pandas as pd
from benchmarks.local import Local

from sojourn.inference.compute import Schedule, generator
from sojourn.models.paths import sampler
from sojourn.models.paths.encoding import fix_encoding
from sojourn.models.paths.pack import pack
from sojourn.models.paths.simulate import JOB, log_of
from sojourn.models.paths.start import cold_start
from sojourn.models.paths.state import Structure
from sojourn.models.paths.visits import Visits
from sojourn.schemas.events import SESSION
from sojourn.schemas.paths import PathsJob


def packed_shop(visitors, seed=0):
    job = PathsJob.model_validate(tomllib.loads(JOB.format(seed=seed)))
    log = log_of(0, visitors, generator(seed, 0)).sort_values(["customer", "time"])
    log = log.assign(time=pd.to_datetime(log["time"]), **{SESSION: 0})
    visits = Visits.of(job, log["time"].max().value // 1000, {"events": log})
    encoding, _ = fix_encoding(job, Local([visits]), Local([visits]), [])
    return encoding, Structure.of(encoding, visitors), pack(encoding, visits)


def start(structure, shard, rng):
    transitions = sampler.count_flows(structure, shard, np.zeros_like(shard.tiles.link)).sum(axis=0)
    params = cold_start(structure, transitions, rng)
    return params, sampler.start_latent(structure, 3, shard, params, rng)


def run_chains(structure, shard, chains, warmup, draws, thin=1):
    """Draws by name, of shape (chain, draw, ...)."""
    transitions = sampler.count_flows(structure, shard, np.zeros_like(shard.tiles.link)).sum(axis=0)
    gibbs = sampler.sampler(structure, partial(cold_start, structure, transitions), 3, warmup)
    return Local([shard]).sample("", gibbs, Schedule(chains, warmup, draws, thin)).draws
