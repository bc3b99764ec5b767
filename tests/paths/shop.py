"""Simulated visits, packed, and chains over them, all in this process."""

import tomllib
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from sojourn.engine.in_process import shards_of
from sojourn.modelling.sweeps import chain
from sojourn.models.paths.data.shard import pack
from sojourn.models.paths.data.visits import Visits
from sojourn.models.paths.encoding import fix_encoding
from sojourn.models.paths.estimation import sampler
from sojourn.models.paths.estimation.start import cold_start, count_choices
from sojourn.models.paths.estimation.structure import Structure
from sojourn.models.paths.fit.chains import INITIAL_DRAWS
from sojourn.models.paths.simulate.simulate import JOB, simulate_log
from sojourn.schemas.events import SESSION
from sojourn.schemas.paths import PathsJob
from sojourn.statistics.streams import generator


def shop_visits(visitors, seed=0):
    """The encoding and the visits of so many of the simulated shop's visitors."""
    job = PathsJob.model_validate(tomllib.loads(JOB.format(seed=seed)))
    log = simulate_log(0, visitors, generator(seed, 0)).sort_values(["customer", "time"])
    log = log.assign(time=pd.to_datetime(log["time"]), **{SESSION: 0})
    visits = Visits.of(job, log["time"].max().value // 1000, {"events": log})
    return fix_encoding(job, shards_of([visits]), shards_of([visits]), [])[0], visits


def packed_shop(visitors, seed=0):
    """The same as the sampler takes them: the encoding, the structure and one shard."""
    encoding, visits = shop_visits(visitors, seed)
    return encoding, Structure.of(encoding, visitors), pack(encoding, visits)


def cold_sampler(structure, shard, warmup=0):
    """The sampler from its cold start."""
    start = partial(cold_start, structure, count_choices(structure.categories, shard))
    return sampler.sampler(structure, start, INITIAL_DRAWS, warmup)


def run_chains(structure, shard, chains, warmup, draws, thin=1, seed=0):
    """Draws by name, of shape (chain, draw, ...)."""
    gibbs = cold_sampler(structure, shard, warmup)
    records = []
    for number in range(chains):
        states = chain(gibbs, [shard], generator(seed, number))
        kept = islice(states, warmup + thin - 1, warmup + draws * thin, thin)
        records.append([gibbs.record(state) for state in kept])
    return {name: np.array([[draw[name] for draw in own] for own in records]) for name in records[0][0]}
