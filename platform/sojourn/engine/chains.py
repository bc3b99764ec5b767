"""The sampling loop. Every random generator is keyed by its place in the run."""

import time
import zlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from typing_extensions import override
from upath import UPath

from sojourn.engine.checkpoints import (
    CHECKPOINT_COST,
    COORDINATOR,
    Checkpoints,
    flatten,
    read_whole,
    restore,
    shard_file,
    warn_of_failure,
)
from sojourn.engine.context import RunContext
from sojourn.engine.pool import ShardTask, Slot
from sojourn.engine.saving import save_table
from sojourn.engine.threads import one_blas_thread
from sojourn.engine.trace import Trace
from sojourn.modelling.sampler import Sampler, Schedule
from sojourn.modelling.shards import Chains, Shards
from sojourn.statistics.arrays import Draws
from sojourn.statistics.mapreduce import add_up
from sojourn.statistics.streams import generator
from sojourn.store import leases
from sojourn.store.files import write_arrays

GROUPS = 2  # of chains: the workers serve one while the coordinator updates the other
_STATE = "chains"  # the key of a `_ShardState` in its shard's slot

ShardT = TypeVar("ShardT")
LatentT = TypeVar("LatentT")
ParamsT = TypeVar("ParamsT")
T = TypeVar("T")


@dataclass
class _ShardState(Generic[ShardT, LatentT, ParamsT]):
    """What a worker holds of one shard while chains run."""

    shard: ShardT
    sampler: Sampler[ShardT, LatentT, ParamsT]
    key: tuple[int, int]
    latents: list[LatentT]  # one for each chain


class _RoundTrip(NamedTuple):
    """A local step that the workers have been sent."""

    chains: range
    sweep: int
    step: int
    collect: Callable[[], list[list[object]]]  # the sums by shard and then by chain


class EngineChains(Chains[LatentT, ParamsT], Generic[ShardT, LatentT, ParamsT]):
    """Runs the chains when made. See `sojourn.modelling.shards.Chains`."""

    def __init__(
        self,
        context: RunContext,
        recipe: ShardTask[ShardT],
        name: str,
        sampler: Sampler[ShardT, LatentT, ParamsT],
        schedule: Schedule,
    ) -> None:
        self._context = context
        self._pool = context.pool
        self._recipe = recipe
        self._sampler = sampler
        self._schedule = schedule
        self._key = (context.seed, zlib.crc32(name.encode()))
        self._checkpoints = Checkpoints(context.checkpoints / name) if context.checkpoints else None
        self._costs: deque[float] = deque(maxlen=2)  # seconds, of the latest checkpoints
        self._trace: Trace
        self.params: list[ParamsT] = []
        self.sweeps = 0
        self.thin = schedule.thin
        with one_blas_thread():
            self._pool.with_retries(self._run)

    @property
    @override
    def draws(self) -> Draws:
        return self._trace.draws

    @property
    @override
    def acceptance(self) -> Draws:
        return self._trace.acceptance

    @property
    @override
    def diverging(self) -> Draws:
        return self._trace.diverging

    @property
    @override
    def warmup(self) -> int:
        schedule = self._schedule
        return schedule.warmup * (self.thin // schedule.thin if schedule.warmup_doubles else 1)

    @override
    def save(self, name: str, shards: Shards[T], table: Callable[[T, list[LatentT]], pd.DataFrame]) -> None:
        recipe = cast(ShardTask[T], vars(shards)["recipe"])

        def write() -> None:
            if self._pool.resident != (self, self._pool.epoch):  # lost with a worker, or replaced by later chains
                self._run()
            save_table(self._context, name, partial(_table, recipe, table))

        self._pool.with_retries(write)

    def _run(self) -> None:
        """Sample from the newest checkpoint on, doubling the length and the thinning while the draws are not enough."""
        schedule = self._schedule
        self._resume()
        while not self._advance() and self.thin < schedule.thin << schedule.doublings:
            earlier_warmup = self.warmup
            self.thin *= 2
            self._trace.halve(dropped=2 * (self.warmup - earlier_warmup) // self.thin)
            self._context.progress.say(
                "The chains do not agree well enough yet, so they run to up to twice the length."
            )

    def _resume(self) -> None:
        """Put the chains at the newest whole checkpoint, or at the start."""
        chains = range(self._schedule.chains)
        start = [self._sampler.start(generator(*self._key, chain)) for chain in chains]
        load = partial(_load, self._recipe, self._sampler, self._key, start)
        for checkpoint in self._checkpoints.newest_first() if self._checkpoints else []:
            saved = read_whole(checkpoint / COORDINATOR)
            if saved is not None and all(self._pool.run(partial(load, checkpoint))):
                self.params = [restore(start[chain], saved, f"chain.{chain}") for chain in chains]
                self._trace = Trace.from_checkpoint(saved)
                self.sweeps = int(saved["sweeps"])
                self.thin = int(saved["thin"])
                self._context.progress.say(f"Going on from the checkpoint at sweep {self.sweeps:,}.")
                kinds = saved.get("processors", ())
                self._pool.note_processors({str(kind): "one that made the checkpoint" for kind in kinds})
                break
        else:
            self._pool.run(partial(load, None))
            self.params = list(start)
            self._trace = Trace.empty(self._sampler.record(start[0]), len(start), self._schedule.draws)
            self.sweeps = 0
            self.thin = self._schedule.thin
        self._pool.resident = (self, self._pool.epoch)

    def _advance(self) -> bool:
        """Sample until there are as many draws as the schedule keeps, or enough. Says whether there are enough.

        Chains that have doubled are judged at 5/8, 6/8, 7/8 and all of their draws, so that they can stop on the way.
        """
        schedule = self._schedule
        eighths = range(5, 9) if self.thin > schedule.thin else [8]
        total = self.warmup + schedule.draws * self.thin
        with self._context.progress.task("Sampling", total, self.sweeps) as advance:
            for count in (schedule.draws * eighth // 8 for eighth in eighths):
                last = self.warmup + count * self.thin
                if self.sweeps <= last:
                    self._advance_to(last, advance)
                    so_far = self._trace.first(count)
                    if not schedule.doublings or schedule.enough(so_far.draws):
                        self._trace = so_far
                        return True
        return False

    def _advance_to(self, last: int, advance: Callable[[int], None]) -> None:
        """Run the chains up to sweep `last`, pausing for checkpoints. `advance` is told of each finished sweep."""
        every = self._context.checkpoint_seconds
        due = time.monotonic() + every
        while self.sweeps < last:
            self._sweep(last, due, advance)
            began = time.monotonic()
            is_saved = self._checkpoint()
            self._costs.append(time.monotonic() - began)
            # The cheaper of the latest checkpoints sets the interval, since the other may have waited out an outage.
            due = time.monotonic() + max(every, min(self._costs) / CHECKPOINT_COST)
            if self.sweeps < last and is_saved and self._pool.could_grow():
                self._context.progress.say("A worker has joined, and takes some of the shards.")
                self._pool.release()
                self._resume()

    def _sweep(self, last: int, due: float, advance: Callable[[int], None]) -> None:
        """Run the chains up to sweep `last`, or until the time is `due`."""
        steps, count = len(self._sampler.steps), len(self.params)
        groups = [range(first, count, GROUPS) for first in range(min(GROUPS, count))]
        sent = deque(self._send(group, self.sweeps, 0) for group in groups)
        while sent:
            trip = sent.popleft()
            self._update(trip)
            sweep, step = divmod(trip.sweep * steps + trip.step + 1, steps)
            ends_sweep = step == 0
            if ends_sweep and trip.chains == groups[0] and time.monotonic() >= due:
                last = sweep
            if sweep < last:
                sent.append(self._send(trip.chains, sweep, step))
            if ends_sweep and (draw := self._draw_of(trip.sweep)) is not None:
                for chain in trip.chains:
                    self._trace.record(chain, draw, self._sampler.record(self.params[chain]))
            if ends_sweep and trip.chains == groups[-1]:
                self.sweeps = sweep
                advance(1)

    def _send(self, chains: range, sweep: int, step: int) -> _RoundTrip:
        broadcasts = {chain: self._sampler.steps[step].broadcast(self.params[chain]) for chain in chains}
        return _RoundTrip(chains, sweep, step, self._pool.send(partial(_local_step, sweep, step, broadcasts)))

    def _update(self, trip: _RoundTrip) -> None:
        """The global half of a step, once the workers' sums are in."""
        by_chain = zip(*trip.collect(), strict=True)
        draw = self._draw_of(trip.sweep)
        for chain, sums in zip(trip.chains, by_chain, strict=True):
            rng = generator(*self._key, chain, trip.sweep, trip.step)
            transition = self._sampler.steps[trip.step].transition(self.params[chain], add_up(sums), rng)
            self.params[chain] = transition.params
            if draw is not None:
                self._trace.record_transition(chain, draw, trip.step, transition)

    def _draw_of(self, sweep: int) -> int | None:
        """The draw that this sweep, counted from 0, ends in; None if it is warm-up or thinned away."""
        kept, remainder = divmod(sweep + 1 - self.warmup, self.thin)
        return kept - 1 if kept > 0 and not remainder else None

    def _checkpoint(self) -> bool:
        """Write a checkpoint, if the run keeps any, and say whether that succeeded."""
        if self._checkpoints is None:
            return False
        place = {"sweeps": self.sweeps, "thin": self.thin, "processors": np.array(list(self._pool.processors), str)}
        try:
            leases.require_valid(self._checkpoints.folder.path)  # the workers know nothing of the lock
            self._pool.run(partial(_save_latents, self._checkpoints.at(self.sweeps)))
            self._checkpoints.commit(self.sweeps, flatten(self.params) | self._trace.to_checkpoint() | place)
        except OSError as error:
            warn_of_failure(self._pool, error)
            self._checkpoints.abandon(self.sweeps)
            return False
        self._pool.note_progress()
        return True


def _load(
    recipe: ShardTask[ShardT],
    sampler: Sampler[ShardT, LatentT, ParamsT],
    key: tuple[int, int],
    start: list[ParamsT],
    checkpoint: UPath | None,
    slot: Slot,
    number: int,
) -> bool:
    """Give a shard its latent variables, from a checkpoint or afresh. False if the checkpoint lacks them."""
    slot.pop(_STATE, None)
    shard = recipe(slot, number)
    latents = [
        sampler.start_latent(shard, params, generator(*key, chain, number)) for chain, params in enumerate(start)
    ]
    if checkpoint is not None:
        if (saved := read_whole(shard_file(checkpoint, number))) is None:
            return False
        latents = [restore(latent, saved, f"chain.{chain}") for chain, latent in enumerate(latents)]
    slot[_STATE] = _ShardState(shard, sampler, key, latents)
    return True


def _local_step(sweep: int, step: int, broadcasts: dict[int, object], slot: Slot, number: int) -> list[object]:
    held = slot[_STATE]
    local = held.sampler.steps[step].local
    return [
        local(held.shard, held.latents[chain], broadcast, generator(*held.key, chain, sweep, step, number))
        for chain, broadcast in broadcasts.items()
    ]


def _save_latents(checkpoint: UPath, slot: Slot, number: int) -> None:
    write_arrays(shard_file(checkpoint, number), flatten(slot[_STATE].latents))


def _table(
    recipe: ShardTask[T], table: Callable[[T, list[LatentT]], pd.DataFrame], slot: Slot, number: int
) -> pd.DataFrame:
    return table(recipe(slot, number), slot[_STATE].latents)
