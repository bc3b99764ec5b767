"""Shards held in this process, for tests and benchmarks that are not about the cluster."""

import time
from collections import Counter
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import numpy as np

from sojourn.jobs.progress import Reporter
from sojourn.statistics.mapreduce import add_up, run_map_reduce
from sojourn.statistics.streams import generator


class Local:
    """See `sojourn.modelling.shards.Shards`."""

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
        return [
            {key: np.asarray(value) for key, value in run_map_reduce(quest(), self.total).items()} for quest in quests
        ]

    def sample(self, name, sampler, schedule):
        sweeps, kept = schedule.warmup + schedule.draws * schedule.thin, []
        for chain in range(schedule.chains):
            states = self.chain(sampler, generator(self.seed, chain))
            records = [sampler.record(next(states)) for _ in range(sweeps)]
            kept.append(records[schedule.warmup + schedule.thin - 1 :: schedule.thin])
        draws = {key: np.array([[draw[key] for draw in chain] for chain in kept]) for key in kept[0][0]}
        return SimpleNamespace(draws=draws, sweeps=sweeps)

    def chain(self, sampler, rng):
        """The state after each sweep, for ever."""
        state = sampler.start(rng)
        latents = [sampler.start_latent(part, state, rng) for part in self.parts]
        while True:
            yield (state := sweep(sampler, self.parts, latents, state, rng))


def sweep(sampler, parts, latents, state, rng):
    for step in sampler.steps:
        brief = step.broadcast(state)
        sums = add_up(step.local(part, latent, brief, rng) for part, latent in zip(parts, latents, strict=True))
        state = step.update(state, sums, rng)
    return state


class Stopwatch(Reporter):
    """Keeps the seconds that each stage took, without those of the stages inside it."""

    def __init__(self, quiet=True):
        super().__init__(quiet)
        self.seconds, self.stage = Counter(), ""

    @contextmanager
    def task(self, description, total=None, done=0):
        outer, self.stage, began = self.stage, description, time.monotonic()
        with super().task(description, total, done) as advance:
            yield advance
        self.stage, spent = outer, time.monotonic() - began
        self.seconds[description] += spent
        if outer:
            self.seconds[outer] -= spent
