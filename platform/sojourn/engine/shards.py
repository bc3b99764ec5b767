"""Shards as models see them: a recipe that any worker can follow to build one."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from sojourn.engine.chains import DaskChains, Venue
from sojourn.engine.host import Slot
from sojourn.engine.lookout import WorkerLostError
from sojourn.engine.quests import solve
from sojourn.engine.saving import save_table
from sojourn.engine.tasks import each
from sojourn.inference.compute import Arrays, Quest, Sampler, Schedule, Shards, add_up

ShardT = TypeVar("ShardT")
T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class DaskShards(Shards[ShardT]):
    """See `sojourn.inference.compute.Shards`. A lost worker's shards are built again from the recipe."""

    venue: Venue
    recipe: Callable[[Slot, int], ShardT]

    @staticmethod
    def read(venue: Venue, load: Callable[[int], T]) -> "DaskShards[T]":
        """Shards that each worker loads for itself."""
        return DaskShards(venue, partial(_loaded, load))

    def apart(self, name: str) -> "DaskShards[ShardT]":
        """The same shards with checkpoints of their own, for a second fit."""
        return replace(self, venue=replace(self.venue, checkpoints=self.venue.checkpoints / name))

    def map(self, function: Callable[[ShardT], T]) -> list[T]:
        crew = self.venue.crew
        return crew.persevere(lambda: crew.order(self.derive(function).recipe))

    def total(self, function: Callable[[ShardT], T]) -> T:
        return add_up(self.map(function))

    def derive(self, function: Callable[[ShardT], T]) -> "DaskShards[T]":
        return DaskShards(self.venue, partial(_derived, self.recipe, function))

    @contextmanager
    def kept(self) -> Iterator["DaskShards[ShardT]"]:
        name = uuid.uuid4().hex
        yield replace(self, recipe=partial(_kept, self.recipe, name))
        with suppress(WorkerLostError):  # the next order notices it too, and recovers
            self.venue.crew.order(partial(_dropped, name))

    def sample(self, name: str, sampler: Sampler[Any, Any, Any], schedule: Schedule) -> DaskChains:
        return DaskChains(self.venue, self.recipe, name, sampler, schedule)

    def solve(self, name: str, quests: Sequence[Callable[[], Quest[Any, Arrays]]], title: str) -> list[Arrays]:
        return solve(self.venue, self.recipe, name, quests, title)

    def each(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        results = dict(each(self.venue.crew.client, function, items))
        return [results[position] for position in range(len(items))]

    def save(self, name: str, table: Callable[[ShardT], pd.DataFrame]) -> None:
        crew = self.venue.crew
        crew.persevere(partial(save_table, crew, self.venue.results, name, self.derive(table).recipe))


def _loaded(load: Callable[[int], T], slot: Slot, shard: int) -> T:
    return load(shard)


def _derived(recipe: Callable[[Slot, int], ShardT], function: Callable[[ShardT], T], slot: Slot, shard: int) -> T:
    return function(recipe(slot, shard))


def _kept(recipe: Callable[[Slot, int], T], name: str, slot: Slot, shard: int) -> T:
    if name not in slot:
        slot[name] = recipe(slot, shard)
    kept: T = slot[name]
    return kept


def _dropped(name: str, slot: Slot, shard: int) -> None:
    slot.pop(name, None)
