"""Simulated visits, packed, and chains over them, all in this process."""

import tomllib
from functools import partial

import pandas as pd
from benchmarks.local import Local

from sojourn.modelling.sampler import Schedule
from sojourn.models.paths import sampler
from sojourn.models.paths.chains import SETTLING
from sojourn.models.paths.encoding import fix_encoding
from sojourn.models.paths.pack import pack
from sojourn.models.paths.simulate import JOB, log_of
from sojourn.models.paths.start import cold_start, count_choices
from sojourn.models.paths.state import Structure
from sojourn.models.paths.visits import Visits
from sojourn.schemas.events import SESSION
from sojourn.schemas.paths import PathsJob
from sojourn.statistics.streams import generator


def shop_visits(visitors, seed=0):
    job = PathsJob.model_validate(tomllib.loads(JOB.format(seed=seed)))
    log = log_of(0, visitors, generator(seed, 0)).sort_values(["customer", "time"])
    log = log.assign(time=pd.to_datetime(log["time"]), **{SESSION: 0})
    visits = Visits.of(job, log["time"].max().value // 1000, {"events": log})
    return fix_encoding(job, Local([visits]), Local([visits]), [])[0], visits


def packed_shop(visitors, seed=0):
    encoding, visits = shop_visits(visitors, seed)
    return encoding, Structure.of(encoding, visitors), pack(encoding, visits)


def cold_sampler(structure, shard, warmup=0):
    start = partial(cold_start, structure, count_choices(structure.categories, shard))
    return sampler.sampler(structure, start, SETTLING, warmup)


def run_chains(structure, shard, chains, warmup, draws, thin=1):
    """Draws by name, of shape (chain, draw, ...)."""
    gibbs = cold_sampler(structure, shard, warmup)
    return Local([shard]).sample("", gibbs, Schedule(chains, warmup, draws, thin)).draws
