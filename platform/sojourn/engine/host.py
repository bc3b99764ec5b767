"""The worker's side: it holds shards and latent state between calls, and runs orders on them."""

import asyncio
import pickle
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
from distributed import Worker
from distributed.core import error_message
from threadpoolctl import threadpool_limits

from sojourn.schemas.errors import InputError

OPERATION = "sojourn_order"
# What a coordinator that died left behind is dropped after this long. One that was only slow builds it again.
IDLE_SECONDS = 3600


class LostStateError(Exception):
    """The worker does not hold what the coordinator believes it does."""


class Slot(dict[str, Any]):
    """What a worker holds of one shard, by name."""

    def __missing__(self, key: str) -> Any:
        raise LostStateError(key)


Order = Callable[[Slot, int], Any]  # (the shard's slot, its number) -> a small result


@dataclass
class Host:
    """One worker's holdings for all runs, and the threads that work on them."""

    threads: ThreadPoolExecutor
    slots: dict[str, dict[int, Slot]] = field(default_factory=dict)  # run -> shard number -> slot
    last_used: dict[str, float] = field(default_factory=dict)

    def slots_of(self, run: str) -> dict[int, Slot]:
        now = self.last_used[run] = time.monotonic()
        for idle in [other for other, used in self.last_used.items() if now - used > IDLE_SECONDS]:
            self.forget(idle)
        return self.slots.setdefault(run, {})

    def forget(self, run: str) -> None:
        self.slots.pop(run, None)
        self.last_used.pop(run, None)


def _host(worker: Worker) -> Host:
    if "sojourn" not in worker.extensions:
        worker.extensions["sojourn"] = Host(ThreadPoolExecutor(worker.state.nthreads, "sojourn"))
    host: Host = worker.extensions["sojourn"]
    return host


def _load(order: bytes, first: bool) -> Order:
    loaded: Order = pickle.loads(order)
    if first:
        # A threaded BLAS would crowd the cores, and could sum in an order that depends on the machine.
        threadpool_limits(1, user_api="blas")
    return loaded


def _obey(order: bytes, slots: list[tuple[Slot, int]]) -> bytes:
    loaded = _load(order, first=not slots[0][0])
    results = {}
    for slot, shard in slots:
        try:
            results[shard] = loaded(slot, shard)
        except (InputError, LostStateError) as error:
            results[shard] = error  # the coordinator raises that of the lowest shard, whatever the placement
    return bytes(cloudpickle.dumps(results))


async def _serve(worker: Worker, run: str, shards: list[int], order: bytes) -> Any:
    """Run a pickled order on this worker's shards, off its event loop."""
    host = _host(worker)
    held = host.slots_of(run)
    slots = [(held.setdefault(shard, Slot()), shard) for shard in shards]
    lanes, loop = min(worker.state.nthreads, len(slots)), asyncio.get_running_loop()
    try:
        work = (loop.run_in_executor(host.threads, _obey, order, slots[i::lanes]) for i in range(lanes))
        return {"status": "OK", "lanes": await asyncio.gather(*work)}
    except Exception as error:
        return error_message(error)


def install(dask_worker: Worker) -> None:
    """`Client.run` would open a connection, and write a line of log, for every order."""

    async def serve(run: str, shards: list[int], order: bytes) -> Any:
        return await _serve(dask_worker, run, shards, order)

    dask_worker.handlers[OPERATION] = serve


def forget(run: str, dask_worker: Worker) -> None:
    _host(dask_worker).forget(run)
