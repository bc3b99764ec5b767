"""Shards as models see them: a recipe that any worker can follow to build one."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import pandas as pd
from upath import UPath

from sojourn.engine.chains import DaskChains, Venue
from sojourn.engine.crew import WorkerLostError
from sojourn.engine.host import Slot
from sojourn.inference.compute import Sampler, Schedule, add_up
from sojourn.store.files import write_frame

ShardT = TypeVar("ShardT")
T = TypeVar("T")


@dataclass(frozen=True)
class DaskShards(Generic[ShardT]):
    """See `sojourn.inference.compute.Shards`. A lost worker's shards are built again from the recipe."""

    venue: Venue
    recipe: Callable[[Slot, int], ShardT]

    @staticmethod
    def read(venue: Venue, load: Callable[[int], T]) -> "DaskShards[T]":
        """Shards that each worker loads for itself."""
        return DaskShards(venue, partial(_loaded, load))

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

    def save(self, name: str, table: Callable[[ShardT], pd.DataFrame]) -> None:
        order = partial(_saved, self.derive(table).recipe, self.venue.results / f"{name}.parquet")
        self.venue.crew.persevere(lambda: self.venue.crew.order(order))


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


def _saved(recipe: Callable[[Slot, int], pd.DataFrame], folder: UPath, slot: Slot, shard: int) -> None:
    write_frame(folder / f"part-{shard:05}.parquet", recipe(slot, shard))
