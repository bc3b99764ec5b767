"""Simulated visits, packed, and chains over them, all in this process."""

import tomllib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sojourn.inference.compute import generator
from sojourn.models.paths import sampler
from sojourn.models.paths.encoding import fix_encoding
from sojourn.models.paths.pack import pack
from sojourn.models.paths.simulate import JOB, log_of
from sojourn.models.paths.start import cold_start
from sojourn.models.paths.state import Structure
from sojourn.models.paths.visits import Visits
from sojourn.schemas.events import SESSION
from sojourn.schemas.paths import PathsJob


@dataclass
class Here:
    """One shard."""

    shard: object

    def total(self, function):
        return function(self.shard)


def packed_shop(visitors, seed=0):
    job = PathsJob.model_validate(tomllib.loads(JOB.format(seed=seed)))
    log = log_of(0, visitors, generator(seed, 0)).sort_values(["customer", "time"])
    log = log.assign(time=pd.to_datetime(log["time"]), **{SESSION: 0})
    visits = Visits.of(job, log["time"].max().value // 1000, {"events": log})
    encoding, _ = fix_encoding(job, Here(visits), Here(visits), [])
    return encoding, Structure.of(encoding, visitors), pack(encoding, visits)


def start(structure, shard, rng):
    transitions = sampler.count_flows(structure, shard, np.zeros_like(shard.tiles.link)).sum(axis=0)
    params = cold_start(structure, transitions, rng)
    return params, sampler.start_latent(structure, 3, shard, params, rng)


def run_chains(structure, shard, chains, warmup, draws, thin=1):
    """Draws by name, of shape (chain, draw, ...)."""
    kept = [[] for _ in range(chains)]
    for chain in range(chains):
        rng = generator(chain)
        params, latent = start(structure, shard, rng)
        for sweep in range(warmup + draws * thin):
            sums = sampler.local_step(structure, warmup, shard, latent, params, rng)
            params = sampler.global_step(structure, params, sums, rng)
            if sweep >= warmup and (sweep - warmup) % thin == 0:
                kept[chain].append(sampler.record(params))
    return {name: np.array([[draw[name] for draw in chain] for chain in kept]) for name in kept[0][0]}
