"""Show a job to Dask's scheduler, which counts only tasks as work and so cannot see our own round trips.

The stand-in tasks take no thread from other work, and the scheduler drops them if the client dies.
"""

import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask
from distributed import Client, Future, get_worker, secede

_WANTED, _HELD = "sojourn_wants_thread", "sojourn_holds_shards"  # as the dashboard names them


class Reservation:
    """What one job asks of a cluster until it calls `release`."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._tasks: set[Future[Any]] = set()
        self._changing = threading.RLock()

    def want(self, threads: int) -> None:
        """Tasks that no worker can take. The cluster is then not idle, and an adaptive one grows by a thread each."""

        def weigh() -> None:  # nested, so it travels as code: the scheduler's host may have no Sojourn
            # An adaptive cluster aims to finish the waiting tasks within its target duration.
            target = dask.config.get("distributed.adaptive.target-duration")
            dask.config.set({f"distributed.scheduler.default-task-durations.{_WANTED}": target})

        if threads:
            self._client.run_on_scheduler(weigh)
            self._add_waiting(threads)

    def hold(self, addresses: Iterable[str]) -> None:
        """A long-running task on each of these workers, which an adaptive cluster then does not retire."""
        for address in addresses:
            key = f"{_HELD}-{uuid.uuid4().hex}"
            self._tasks.add(self._client.submit(_stay, key.encode(), key=key, workers=[address], priority=1))

    def release(self) -> None:
        """Cancel the stand-in tasks."""
        with self._changing:
            tasks, self._tasks = list(self._tasks), set()
        if tasks:
            with suppress(Exception):  # the scheduler may be gone
                self._client.cancel(tasks)

    def _add_waiting(self, count: int) -> None:
        keys = [f"{_WANTED}-{uuid.uuid4().hex}" for _ in range(count)]
        with self._changing:
            for task in self._client.map(str, range(count), key=keys, resources={_WANTED: 1}):
                self._tasks.add(task)
                task.add_done_callback(self._renew)

    def _renew(self, task: "Future[Any]") -> None:
        """A scheduler with a `no-workers-timeout` fails a task that has waited for so long."""
        with self._changing:
            if task in self._tasks and task.status == "error":
                self._tasks.remove(task)
                self._add_waiting(1)


@contextmanager
def reserving(client: Client, threads: int) -> Iterator[None]:
    """Ask for so many threads while the block lasts."""
    reservation = Reservation(client)
    try:
        reservation.want(threads)
        yield
    finally:
        reservation.release()


def _stay(key: bytes) -> None:
    """Until the task is cancelled. Dask would take its key, given as text, for a task to wait for."""
    worker = get_worker()
    secede()
    while worker.status.name not in ("closing", "closed"):
        task = worker.state.tasks.get(key.decode())
        if task is None or task.state not in ("executing", "long-running"):
            return
        time.sleep(0.2)
