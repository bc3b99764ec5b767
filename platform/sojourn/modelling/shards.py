"""What a model may ask of the cluster. The engine implements it; a model sees nothing else of it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import pandas as pd
from typing_extensions import TypeVar

from sojourn.modelling.sampler import Sampler, Schedule
from sojourn.statistics.arrays import Arrays, Draws
from sojourn.statistics.mapreduce import MapReduce

Partition = dict[str, pd.DataFrame]  # table name -> the rows that belong to one shard

T = TypeVar("T")
R = TypeVar("R")
ShardT_co = TypeVar("ShardT_co", covariant=True)
LatentT = TypeVar("LatentT", default=Any)
ParamsT = TypeVar("ParamsT", default=Any)


class Chains(Protocol[LatentT, ParamsT]):
    """Finished chains, whose latent variables are on the workers."""

    params: list[ParamsT]  # the last state of each chain
    sweeps: int  # of each chain, warm-up included
    thin: int

    @property
    def draws(self) -> Draws:
        """What `Sampler.record` kept."""

    @property
    def acceptance(self) -> Draws:
        """By move, the acceptance rate at the sweep of each draw: (chain, draw). NaN where it was not tried."""

    @property
    def diverging(self) -> Draws:
        """By the number of a Hamiltonian step, 1 where its trajectory diverged and 0 where not: (chain, draw)."""

    @property
    def warmup(self) -> int:
        """The sweeps of each chain that were thrown away."""

    def save(self, name: str, shards: "Shards[T]", table: Callable[[T, list[LatentT]], pd.DataFrame]) -> None:
        """Store `table(shard, its latents in all chains)` of every shard with the run, as `name`.parquet."""


class Shards(Protocol[ShardT_co]):
    """Data split over the workers. A function sent to them must be pure, and cloudpickle must be able to send it."""

    def map(self, function: Callable[[ShardT_co], R]) -> list[R]:
        """The function's small result for each shard, in shard order."""

    def total(self, function: Callable[[ShardT_co], R]) -> R:
        """The sum of those results, by `statistics.mapreduce.add_up`."""

    def derive(self, function: Callable[[ShardT_co], T]) -> "Shards[T]":
        """Shards made from these by the function. It is lazy, and runs again at each use unless they are `kept`."""

    def kept(self) -> AbstractContextManager["Shards[ShardT_co]"]:
        """The same shards, held in the workers' memory while the block lasts."""

    def sample(
        self, name: str, sampler: Sampler[Any, LatentT, ParamsT], schedule: Schedule
    ) -> Chains[LatentT, ParamsT]:
        """Run chains over kept shards. `name` seeds them, and names the checkpoint from which they go on."""

    def solve(
        self, name: str, computations: Sequence[Callable[[], MapReduce[ShardT_co, Arrays]]], title: str
    ) -> list[Arrays]:
        """Run many computations, such as starts or replicates, side by side. Finished ones are kept under `name`."""

    def each(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Independent tasks that need no shard, on whichever workers are free."""

    def save(self, name: str, table: Callable[[ShardT_co], pd.DataFrame]) -> None:
        """Store a table made from every shard with the run, as `name`.parquet."""


class Progress(Protocol):
    """Where long work reports."""

    def task(
        self, description: str, total: int | None = None, done: int = 0
    ) -> AbstractContextManager[Callable[[int], None]]:
        """A block of work; call what it yields with the number of units just finished."""

    def say(self, message: str) -> None:
        """Tell the user something."""
