"""Let a model begin its fit on a small input in this process, to learn what it would refuse."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import pandas as pd

from sojourn.inference.compute import Shards
from sojourn.inference.model import Data
from sojourn.ingest.splitting import SplitTable
from sojourn.ingest.tables import LandedTable
from sojourn.jobs.loading import Task
from sojourn.jobs.progress import Reporter
from sojourn.jobs.screening import frames

MOST_ROWS = 300_000

ShardT = TypeVar("ShardT")
T = TypeVar("T")
R = TypeVar("R")


def rehearse(task: Task, tables: Mapping[str, LandedTable], plain: Mapping[str, SplitTable]) -> list[str]:
    """The model's warnings, or its `InputError`."""
    lookups = {name: table for name, table in plain.items() if tables[name].plan.joined_to}
    rows = {name: table.frame(0) for name, table in plain.items() if name not in lookups}
    for name in tables.keys() - plain.keys():
        parts = [part for file in tables[name].files for part in frames(file, tables[name].kinds, lookups)]
        rows[name] = pd.concat(parts, ignore_index=True)
    kinds = {name: table.kinds for name, table in tables.items()}
    return task.model.rehearse(task.job, Data(_OneShard(rows), Reporter(quiet=True), kinds=kinds))


@dataclass(frozen=True)
class _OneShard(Shards[ShardT]):
    """See `sojourn.inference.compute.Shards`. It can be surveyed, but not fitted."""

    shard: ShardT

    def map(self, function: Callable[[ShardT], R]) -> list[R]:
        return [function(self.shard)]

    def total(self, function: Callable[[ShardT], R]) -> R:
        return function(self.shard)

    def derive(self, function: Callable[[ShardT], T]) -> "_OneShard[T]":
        return _OneShard(function(self.shard))

    def kept(self) -> AbstractContextManager["_OneShard[ShardT]"]:
        return nullcontext(self)

    def each(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        return [function(item) for item in items]

    def sample(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("A rehearsal must end before the fit begins.")

    solve = save = sample
