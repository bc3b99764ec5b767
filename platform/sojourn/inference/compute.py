"""What a model may ask of the cluster. The engine implements it; a model sees nothing else of it."""

from collections import abc
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray

Floats = NDArray[Any]  # of float64. numpy's own annotations lose the precision in most operations
Arrays = dict[str, NDArray[Any]]
Draws = dict[str, NDArray[Any]]  # name -> (chain, draw, ...)
Partition = dict[str, pd.DataFrame]  # table name -> the rows that belong to one shard

T = TypeVar("T")
R = TypeVar("R")
ShardT = TypeVar("ShardT")
ShardT_co = TypeVar("ShardT_co", covariant=True)
LatentT = TypeVar("LatentT")
ParamsT = TypeVar("ParamsT")

# A calculation that needs sums over the shards: `total = yield function` gives it the sum of `function(shard)`.
Quest = abc.Generator[Callable[[ShardT], Any], Any, R]


def generator(*key: int) -> Generator:
    """The random stream of one piece of work. It depends on the key alone, never on where the work runs."""
    return Generator(np.random.SFC64([len(key), *key]))


def add_up(parts: Iterable[T]) -> T:
    """Sum numbers, arrays, or tuples and dicts of them, in the order given. None adds nothing."""
    total: Any = None
    for part in parts:
        total = part if total is None else _add(total, part)
    return total  # type: ignore[no-any-return]


def pursue(quest: Quest[ShardT, R], total: Callable[[Callable[[ShardT], Any]], Any]) -> R:
    """Run one quest to its end; `total` is `shards.total`, or any other way to sum a function."""
    try:
        function = next(quest)
        while True:
            function = quest.send(total(function))
    except StopIteration as finished:
        return finished.value  # type: ignore[no-any-return]


def _add(left: Any, right: Any) -> Any:
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict):
        return left | right | {key: _add(left[key], right[key]) for key in left if key in right}
    if isinstance(left, tuple):
        return getattr(left, "_make", tuple)(_add(a, b) for a, b in zip(left, right, strict=True))
    return left | right if isinstance(left, set | frozenset) else left + right


@dataclass(frozen=True)
class Step(Generic[ShardT, LatentT, ParamsT]):
    """One round trip of a sweep: work on every shard, then an update of the globals from the sum."""

    local: Callable[[ShardT, LatentT, Any, Generator], Any]  # given the brief; may change the latent arrays in place
    update: Callable[[ParamsT, Any, Generator], ParamsT]
    brief: Callable[[ParamsT], Any] = lambda params: params  # what the workers are sent, worked out once for them all


@dataclass(frozen=True)
class Sampler(Generic[ShardT, LatentT, ParamsT]):
    """A Markov chain. Latents and params are named tuples of arrays and numbers, so checkpoints need no pickle."""

    start: Callable[[Generator], ParamsT]
    start_latent: Callable[[ShardT, ParamsT, Generator], LatentT]
    steps: Sequence[Step[ShardT, LatentT, ParamsT]]
    record: Callable[[ParamsT], dict[str, Any]]  # what one draw keeps


@dataclass(frozen=True)
class Schedule:
    """How long chains run: `warmup` sweeps, then one draw every `thin` sweeps until there are `draws`.

    While `enough` says no, the chains go on to twice their length, keeping every other draw, up to `doublings` times.
    They stop on the way, with fewer draws, if it says yes.
    """

    chains: int
    warmup: int
    draws: int
    thin: int = 1
    doublings: int = 0
    warmup_doubles: bool = False  # with the chains; `warmup` must then be a multiple of `thin`
    enough: Callable[[Draws], bool] = lambda draws: True


class Chains(Protocol):
    """Finished chains, whose latent state is still on the workers."""

    draws: Draws
    params: list[Any]  # the last state of each chain
    sweeps: int  # of each chain, warm-up included
    thin: int

    @property
    def warmup(self) -> int: ...

    def save(self, name: str, shards: "Shards[T]", table: Callable[[T, list[Any]], pd.DataFrame]) -> None:
        """Store `table(shard, its latents in all chains)` of every shard with the run, as `name`.parquet."""


class Shards(Protocol[ShardT_co]):
    """Data split over the workers. Functions sent to them must be pure and importable, or partials of such."""

    def map(self, function: Callable[[ShardT_co], R]) -> list[R]:
        """The function's small result for each shard, in shard order."""

    def total(self, function: Callable[[ShardT_co], R]) -> R:
        """The sum of those results."""

    def derive(self, function: Callable[[ShardT_co], T]) -> "Shards[T]":
        """Shards made from these, afresh at each use."""

    def kept(self) -> AbstractContextManager["Shards[ShardT_co]"]:
        """The same shards, held in the workers' memory while the block lasts."""

    def sample(self, name: str, sampler: Sampler[Any, Any, Any], schedule: Schedule) -> Chains:
        """Run chains over kept shards, going on from the checkpoint called `name` if there is one."""

    def solve(self, name: str, quests: Sequence[Callable[[], Quest[Any, Arrays]]], title: str) -> list[Arrays]:
        """Run many quests, such as starts or replicates, side by side. Finished ones are kept under `name`."""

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
