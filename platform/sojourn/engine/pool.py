"""The worker pool: what holds a run's shards and runs tasks on them. It is Dask's workers, or this process."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class WorkerLostError(Exception):
    """A worker went away, and its shards with it."""


class LostStateError(Exception):
    """The worker does not hold what the coordinator believes it does."""


class Slot(dict[str, Any]):
    """What a worker holds of one shard, by name."""

    def __missing__(self, key: str) -> None:
        raise LostStateError(key)


ShardTask = Callable[[Slot, int], R]  # (the shard's slot, its number) -> a small result


class Pool(ABC):
    """The workers that hold one run's shards. The methods that it defines suit workers which cannot be lost.

    Attributes:
        shards: The number of shards.
        warnings: What the run's summary must tell of the workers and the checkpoints.
        epoch: A name for what the workers now hold, which is new after each `release`; "" while they hold nothing.
        resident: The chains whose latent variables the workers hold, and the epoch in which they got them.
        processors: Each kind of processor that has had a part in the run, and the first worker that had it.
    """

    def __init__(self, shards: int, warnings: list[str]) -> None:
        self.shards = shards
        self.warnings = warnings
        self.epoch = ""
        self.resident: tuple[object, str] | None = None
        self.processors: dict[str, str] = {}

    @abstractmethod
    def send(self, task: ShardTask[R]) -> Callable[[], list[R]]:
        """Start a task on every shard. Calling what this returns waits for the results, in shard order."""

    @abstractmethod
    def each(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """The function's result for each item, from whichever workers are free."""

    @abstractmethod
    def release(self) -> None:
        """Free what the workers hold."""

    @abstractmethod
    def warn(self, warning: str) -> None:
        """Tell the user now, and add it to `warnings`."""

    def run(self, task: ShardTask[R]) -> list[R]:
        """The task's result on each shard, in shard order."""
        return self.send(task)()

    def with_retries(self, work: Callable[[], T]) -> T:
        """Do `work`, and do it again on the remaining workers whenever one is lost."""
        return work()

    def note_progress(self) -> None:  # noqa: B027
        """Take note that work was saved, so that earlier losses of workers no longer count against the run."""

    def note_processors(self, owners: Mapping[str, str]) -> None:
        """Take note of kinds of processor and who has them."""
        for kind, owner in owners.items():
            self.processors.setdefault(kind, owner)

    def could_grow(self) -> bool:
        """Whether a worker has joined that would get shards. Whoever can rebuild its state then calls `release`."""
        return False
