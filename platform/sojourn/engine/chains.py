"""The sampling loop. Every generator is keyed by its place in the run."""

import time
import zlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from upath import UPath

from sojourn.engine.checkpoints import (
    COORDINATOR,
    Checkpoints,
    flatten,
    read_whole,
    restore,
    shard_file,
    warn_of_failure,
)
from sojourn.engine.crew import Crew
from sojourn.engine.host import Slot
from sojourn.engine.saving import save_table
from sojourn.inference.compute import Draws, Progress, Sampler, Schedule, add_up, generator
from sojourn.store import holdings
from sojourn.store.files import write_arrays

TEAMS = 2  # of chains, which take turns
CHECKPOINT_COST = 0.05  # the most of the running time that checkpoints may take


@dataclass(frozen=True)
class Venue:
    """Where one run's work happens."""

    crew: Crew
    seed: int
    checkpoints: UPath
    checkpoint_seconds: float
    results: UPath
    progress: Progress


@dataclass
class _Resident:
    """What a worker holds of one shard while chains run."""

    shard: Any
    sampler: Sampler[Any, Any, Any]
    key: tuple[int, int]
    latents: list[Any]


class DaskChains:
    """Runs the chains when made. See `sojourn.inference.compute.Chains`."""

    def __init__(
        self,
        venue: Venue,
        recipe: Callable[[Slot, int], Any],
        name: str,
        sampler: Sampler[Any, Any, Any],
        schedule: Schedule,
    ) -> None:
        self._venue, self._recipe, self._name, self._sampler, self._schedule = venue, recipe, name, sampler, schedule
        self._key = (venue.seed, zlib.crc32(name.encode()))
        self._checkpoints = Checkpoints(venue.checkpoints / name)
        self._seated_in = ""
        self._saved = False  # whether the latest checkpoint was written
        self._costs: deque[float] = deque(maxlen=2)  # seconds, of the latest checkpoints
        self.draws: Draws = {}
        self.params: list[Any] = []
        self.sweeps = 0
        self.thin = schedule.thin
        with threadpool_limits(1, user_api="blas"):
            venue.crew.persevere(self._run)

    def save(self, name: str, shards: Any, table: Callable[[Any, list[Any]], pd.DataFrame]) -> None:
        crew = self._venue.crew

        def write() -> None:
            if not crew.placement or crew.run != self._seated_in:
                self._run()
            save_table(crew, self._venue.results, name, partial(_table, shards.recipe, table))

        crew.persevere(write)

    @property
    def warmup(self) -> int:
        schedule = self._schedule
        return schedule.warmup * (self.thin // schedule.thin if schedule.warmup_doubles else 1)

    def _run(self) -> None:
        schedule = self._schedule
        self._resume()
        while True:
            if self._advance() or self.thin >= schedule.thin << schedule.doublings:
                return
            earlier_warmup, self.thin = self.warmup, 2 * self.thin
            now_warmup = 2 * (self.warmup - earlier_warmup) // self.thin  # draws that the longer warm-up takes
            for values in self.draws.values():
                staying = values[:, now_warmup + 1 :: 2].copy()
                values[:, : staying.shape[1]] = staying
            self._venue.progress.say("The chains do not agree well enough yet, so they run to up to twice the length.")

    def _resume(self) -> None:
        """Seat the chains at the newest whole checkpoint, or at the start."""
        chains = range(self._schedule.chains)
        start = [self._sampler.start(generator(*self._key, chain)) for chain in chains]
        seat = partial(_seat, self._recipe, self._sampler, self._key, start)
        for checkpoint in self._checkpoints.newest_first():
            saved = read_whole(checkpoint / COORDINATOR)
            if saved is not None and all(self._venue.crew.order(partial(seat, checkpoint))):
                self.params = [restore(start[chain], saved, f"chain.{chain}") for chain in chains]
                self.draws = {name[5:]: values for name, values in saved.items() if name.startswith("draw.")}
                self.sweeps, self.thin = int(saved["sweeps"]), int(saved["thin"])
                self._venue.progress.say(f"Going on from the checkpoint at sweep {self.sweeps:,}.")
                kinds = saved.get("processors", ())
                self._venue.crew.note_processors({str(kind): "one that made the checkpoint" for kind in kinds})
                break
        else:
            self._venue.crew.order(partial(seat, None))
            self.params, self.sweeps, self.thin = list(start), 0, self._schedule.thin
            self.draws = {
                name: np.zeros((len(start), self._schedule.draws, *np.shape(value)), np.asarray(value).dtype)
                for name, value in self._sampler.record(start[0]).items()
            }
        self._seated_in = self._venue.crew.run

    def _advance(self) -> bool:
        """Sample until there are as many draws as the schedule keeps, or enough. Says whether there are enough."""
        schedule = self._schedule
        eighths = range(5, 9) if self.thin > schedule.thin else [8]
        with self._venue.progress.task("Sampling", self.warmup + schedule.draws * self.thin, self.sweeps) as advance:
            for count in (schedule.draws * eighth // 8 for eighth in eighths):
                if self.sweeps <= (last := self.warmup + count * self.thin):
                    self._advance_to(last, advance)
                    kept = {name: values[:, :count] for name, values in self.draws.items()}
                    if not schedule.doublings or schedule.enough(kept):
                        self.draws = kept
                        return True
        return False

    def _advance_to(self, last: int, advance: Callable[[int], None]) -> None:
        venue = self._venue
        due = time.monotonic() + venue.checkpoint_seconds
        while self.sweeps < last:
            self._sweep(last, due, advance)
            now = time.monotonic()
            self._checkpoint()
            self._costs.append(time.monotonic() - now)
            # One that waited out an outage says nothing of what the next will cost.
            due = time.monotonic() + max(venue.checkpoint_seconds, min(self._costs) / CHECKPOINT_COST)
            if self.sweeps < last and self._saved and venue.crew.could_grow():
                venue.progress.say("A worker has joined, and takes some of the shards.")
                venue.crew.dismiss()
                self._resume()

    def _sweep(self, last: int, due: float, advance: Callable[[int], None]) -> None:
        """Up to sweep `last`, or until the time is `due`. The workers serve one team while the other is updated."""
        steps, count = self._sampler.steps, len(self.params)
        teams = [range(first, count, TEAMS) for first in range(min(TEAMS, count))]

        def send(team: range, sweep: int, step: int) -> tuple[range, int, int, Callable[[], list[Any]]]:
            briefs = {chain: steps[step].brief(self.params[chain]) for chain in team}
            return team, sweep, step, self._venue.crew.send(partial(_local_step, sweep, step, briefs))

        sent = deque(send(team, self.sweeps, 0) for team in teams)
        while sent:
            team, sweep, step, collect = sent.popleft()
            for chain, sums in zip(team, zip(*collect(), strict=True), strict=True):
                rng = generator(*self._key, chain, sweep, step)
                self.params[chain] = steps[step].update(self.params[chain], add_up(sums), rng)
            sweep, step = divmod(sweep * len(steps) + step + 1, len(steps))
            if not step and team == teams[0] and time.monotonic() >= due:
                last = sweep
            if sweep < last:
                sent.append(send(team, sweep, step))
            if not step:
                self._record(team, sweep)
            if not step and team == teams[-1]:
                self.sweeps = sweep
                advance(1)

    def _record(self, team: range, sweeps: int) -> None:
        kept, remainder = divmod(sweeps - self.warmup, self.thin)
        for chain in team if kept > 0 and not remainder else ():
            for name, value in self._sampler.record(self.params[chain]).items():
                self.draws[name][chain, kept - 1] = value

    def _checkpoint(self) -> None:
        crew, self._saved = self._venue.crew, False
        draws = {f"draw.{name}": values for name, values in self.draws.items()}
        place = {"sweeps": self.sweeps, "thin": self.thin, "processors": np.array(list(crew.processors), str)}
        try:
            holdings.require(self._checkpoints.folder.path)  # the workers know nothing of the lock
            crew.order(partial(_save_latents, self._checkpoints.at(self.sweeps)))
            self._checkpoints.commit(self.sweeps, flatten(self.params) | draws | place)
        except OSError as error:
            warn_of_failure(crew.lookout, error)
            self._checkpoints.abandon(self.sweeps)
        else:
            crew.losses, self._saved = 0, True


def _seat(
    recipe: Callable[[Slot, int], Any],
    sampler: Sampler[Any, Any, Any],
    key: tuple[int, int],
    start: list[Any],
    checkpoint: UPath | None,
    slot: Slot,
    number: int,
) -> bool:
    slot.pop("chains", None)
    shard = recipe(slot, number)
    latents = [
        sampler.start_latent(shard, params, generator(*key, chain, number)) for chain, params in enumerate(start)
    ]
    if checkpoint is not None:
        if (saved := read_whole(shard_file(checkpoint, number))) is None:
            return False
        latents = [restore(latent, saved, f"chain.{chain}") for chain, latent in enumerate(latents)]
    slot["chains"] = _Resident(shard, sampler, key, latents)
    return True


def _local_step(sweep: int, step: int, briefs: dict[int, Any], slot: Slot, number: int) -> list[Any]:
    held: _Resident = slot["chains"]
    local = held.sampler.steps[step].local
    return [
        local(held.shard, held.latents[chain], brief, generator(*held.key, chain, sweep, step, number))
        for chain, brief in briefs.items()
    ]


def _save_latents(checkpoint: UPath, slot: Slot, number: int) -> None:
    write_arrays(shard_file(checkpoint, number), flatten(slot["chains"].latents))


def _table(
    recipe: Callable[[Slot, int], Any], table: Callable[[Any, list[Any]], pd.DataFrame], slot: Slot, number: int
) -> pd.DataFrame:
    return table(recipe(slot, number), slot["chains"].latents)
