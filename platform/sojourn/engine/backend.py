"""Where a job's work runs, from reading its files to its last draw."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import IO, Protocol, TypeVar

from upath import UPath

from sojourn.engine.pool import Pool

T = TypeVar("T")
R = TypeVar("R")


class Listener(Protocol):
    """Who hears what becomes of the workers."""

    def say(self, message: str) -> None:
        """Tell the user something."""

    def note(self, **changes: object) -> None:
        """Keep facts for `sojourn status`."""


class Readable(Protocol):
    """An input file."""

    @property
    def name(self) -> str:
        """What messages call it."""

    def open(self) -> AbstractContextManager[IO[bytes]]:
        """Its content."""


class Backend(Protocol):
    """A Dask cluster (`engine.dask_backend`), or this process (`engine.in_process`). Both give the same results."""

    def watching(self, listener: Listener) -> AbstractContextManager[list[str]]:
        """The block in which one job runs. It gives the list to which warnings about the workers are added."""

    def reserving(self, threads: int) -> AbstractContextManager[None]:
        """Ask an adaptive cluster for so many threads while the block lasts."""

    def require_ready(self, work: UPath, files: Sequence[Readable]) -> None:
        """Refuse workers that lack this version of Sojourn, or cannot write to `work` or read `files`."""

    def require_memory(self, held: float, passing: float, shards: int) -> None:
        """Refuse workers that cannot hold `held` bytes among them, and `passing` more each while they pack a shard."""

    def each(self, function: Callable[[T], R], items: Sequence[T]) -> Iterator[tuple[int, R]]:
        """The (position, result) of each item, as it finishes."""

    def pool(self, shards: int) -> Pool:
        """Workers for so many shards."""
