"""A Dask cluster as the engine's back end."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import TypeVar

from distributed import Client
from typing_extensions import override
from upath import UPath

from sojourn.engine import monitor, readiness, reservations, tasks
from sojourn.engine.backend import Backend, Listener, Readable
from sojourn.engine.dask_pool import DaskPool

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class DaskBackend(Backend):
    """See `sojourn.engine.backend.Backend`."""

    client: Client
    is_embedded: bool  # the workers were started for this job, on this machine

    @override
    @contextmanager
    def watching(self, listener: Listener) -> Iterator[list[str]]:
        with monitor.watching(self.client, listener) as workers:
            yield workers.warnings

    @override
    def reserving(self, threads: int) -> AbstractContextManager[None]:
        return reservations.reserving(self.client, threads)

    @override
    def require_ready(self, work: UPath, files: Sequence[Readable]) -> None:
        if not self.is_embedded:
            readiness.require_version(self.client, list(monitor.WorkerMonitor.of(self.client).wait_for_workers()))
            readiness.require_storage(self.client, work, files)

    @override
    def require_memory(self, held: float, passing: float, shards: int) -> None:
        readiness.require_memory(self.client, held, passing, may_grow_to=0 if self.is_embedded else shards)

    @override
    def each(self, function: Callable[[T], R], items: Sequence[T]) -> Iterator[tuple[int, R]]:
        return tasks.each(self.client, function, items)

    @override
    def pool(self, shards: int) -> DaskPool:
        return DaskPool(self.client, shards)
