"""Independent tasks, which Dask gives to whichever workers are free."""

import queue
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Generic, TypeVar

import cloudpickle
from distributed import Client, Future, KilledWorker

from sojourn.engine import worker_side
from sojourn.engine.monitor import POLL_SECONDS, WorkerMonitor
from sojourn.engine.pool import WorkerLostError
from sojourn.schemas.errors import ClusterError, InputError

T = TypeVar("T")
R = TypeVar("R")


def each(client: Client, function: Callable[[T], R], items: Sequence[T]) -> Iterator[tuple[int, R]]:
    """(position, result) as each finishes. Bad input in the earliest item is raised at the end."""
    batch = _Batch(WorkerMonitor.of(client), function, items)
    faults: dict[int, InputError] = {}
    try:
        batch.submit(range(len(items)))
        while batch.pending:
            position, result = batch.next_result()
            if isinstance(result, InputError):
                faults[position] = result
            else:
                yield position, result
    finally:
        if batch.pending:  # the scheduler tells all its clients even of an empty cancellation
            with suppress(Exception):  # it may be gone
                client.cancel(list(batch.pending))
    if faults:
        raise faults[min(faults)]


class _Batch(Generic[T, R]):
    """Dask moves the tasks of a worker that has died. Those of one that is frozen are moved here."""

    def __init__(self, monitor: WorkerMonitor, function: Callable[[T], R], items: Sequence[T]) -> None:
        self.pending: dict[Future[R], int] = {}  # -> position
        self._monitor, self._client = monitor, monitor.client
        self._function, self._items = cloudpickle.dumps(function), items
        self._finished: queue.SimpleQueue[Future[R]] = queue.SimpleQueue()
        self._checked = time.monotonic()

    def submit(self, positions: Sequence[int]) -> None:
        usable = list(self._monitor.wait_for_workers())
        where: dict[str, Any] = {"workers": usable, "allow_other_workers": True} if self._monitor.given_up else {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # XGBoost's sample, which is bounded
            for position in positions:
                work = worker_side.PickledCall(self._function, cloudpickle.dumps(self._items[position]))
                future: Future[Any] = self._client.submit(worker_side.run_pickled, work, pure=False, **where)
                self.pending[future] = position
                future.add_done_callback(self._finished.put)

    def next_result(self) -> tuple[int, R | InputError]:
        while True:
            if time.monotonic() - self._checked >= POLL_SECONDS:
                self._rescue()
            try:
                future = self._finished.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            if future not in self.pending:
                continue
            try:
                result = self._fetch(future)
            except WorkerLostError:
                self._again([future])
            except KilledWorker:
                raise ClusterError(
                    "One task ended several workers, likely for lack of memory. See their logs."
                ) from None
            else:
                return self.pending.pop(future), result

    def _fetch(self, future: "Future[R]") -> R | InputError:
        """A worker can also freeze between finishing a task and handing over its result."""

        async def fetch() -> R | InputError:
            result: R | InputError = await self._client.gather(future, asynchronous=True)
            return result

        holders = self._client.who_has([future]).get(future.key, ())
        if future.status != "error" and (not holders or self._monitor.given_up.intersection(holders)):
            if future.status == "cancelled":
                future.result()  # raises the reason
            raise WorkerLostError(future.key)
        return self._monitor.result(self._monitor.begin(fetch()), holders)

    def _rescue(self) -> None:
        self._monitor.wait_for_workers()
        if self._monitor.given_up:
            processing = self._client.processing()
            stuck = {key for address in self._monitor.given_up for key in processing.get(address, ())}
            self._again([future for future in self.pending if future.key in stuck])
        self._checked = time.monotonic()

    def _again(self, futures: "list[Future[R]]") -> None:
        if futures:
            self._client.cancel(futures)
            self.submit([self.pending.pop(future) for future in futures])
