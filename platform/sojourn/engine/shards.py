"""Shards as models see them: a recipe that any worker can follow to build one."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import pandas as pd
from typing_extensions import override

from sojourn.engine.chains import EngineChains
from sojourn.engine.context import RunContext
from sojourn.engine.pool import ShardTask, Slot, WorkerLostError
from sojourn.engine.saving import save_table
from sojourn.engine.solver import Computations, solve
from sojourn.modelling.sampler import Sampler, Schedule
from sojourn.modelling.shards import Shards
from sojourn.statistics.arrays import Arrays
from sojourn.statistics.mapreduce import add_up

ShardT = TypeVar("ShardT")
LatentT = TypeVar("LatentT")
ParamsT = TypeVar("ParamsT")
T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class EngineShards(Shards[ShardT]):
    """See `sojourn.modelling.shards.Shards`. A lost worker's shards are built again from the recipe."""

    context: RunContext
    recipe: ShardTask[ShardT]

    @staticmethod
    def read(context: RunContext, load: Callable[[int], T]) -> "EngineShards[T]":
        """Shards that each worker loads for itself, given their numbers."""
        return EngineShards(context, partial(_loaded, load))

    def apart(self, name: str) -> "EngineShards[ShardT]":
        """The same shards with checkpoints of their own, for a second fit."""
        folder = self.context.checkpoints
        return replace(self, context=replace(self.context, checkpoints=folder and folder / name))

    @override
    def map(self, function: Callable[[ShardT], T]) -> list[T]:
        pool, task = self.context.pool, self.derive(function).recipe
        return pool.with_retries(lambda: pool.run(task))

    @override
    def total(self, function: Callable[[ShardT], T]) -> T:
        return add_up(self.map(function))

    @override
    def derive(self, function: Callable[[ShardT], T]) -> "EngineShards[T]":
        return EngineShards(self.context, partial(_derived, self.recipe, function))

    @override
    @contextmanager
    def kept(self) -> Iterator["EngineShards[ShardT]"]:
        name = uuid.uuid4().hex
        yield replace(self, recipe=partial(_kept, self.recipe, name))
        with suppress(WorkerLostError):  # the next task notices it too, and recovers
            self.context.pool.run(partial(_dropped, name))

    @override
    def sample(
        self, name: str, sampler: Sampler[ShardT, LatentT, ParamsT], schedule: Schedule
    ) -> EngineChains[ShardT, LatentT, ParamsT]:
        return EngineChains(self.context, self.recipe, name, sampler, schedule)

    def solve(
        self, name: str, computations: Computations[ShardT] = (), title: str = "", *, quests: Computations[ShardT] = ()
    ) -> list[Arrays]:
        """See `Shards.solve`. `quests` is the first release's name for `computations`."""
        return solve(self.context, self.recipe, name, computations or quests, title)

    @override
    def each(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        return self.context.pool.each(function, items)

    @override
    def save(self, name: str, table: Callable[[ShardT], pd.DataFrame]) -> None:
        self.context.pool.with_retries(partial(save_table, self.context, name, self.derive(table).recipe))


def _loaded(load: Callable[[int], T], slot: Slot, shard: int) -> T:
    return load(shard)


def _derived(recipe: ShardTask[ShardT], function: Callable[[ShardT], T], slot: Slot, shard: int) -> T:
    return function(recipe(slot, shard))


def _kept(recipe: ShardTask[T], name: str, slot: Slot, shard: int) -> T:
    if name not in slot:
        slot[name] = recipe(slot, shard)
    kept: T = slot[name]
    return kept


def _dropped(name: str, slot: Slot, shard: int) -> None:
    slot.pop(name, None)
