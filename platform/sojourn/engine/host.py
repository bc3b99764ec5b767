"""The worker's side: it holds shards and latent state between calls, and runs orders on them."""

import asyncio
import pickle
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
from distributed import Worker, get_worker
from distributed.core import error_message
from threadpoolctl import threadpool_limits

from sojourn.engine import pulse
from sojourn.schemas.errors import InputError

OPERATION = "sojourn_order"
# What a coordinator that died left behind is dropped after this long. One that was only slow builds it again.
IDLE_SECONDS = 3600
REMEMBERED = 4  # replies, for an order that is sent again; more than a run ever has under way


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
    replies: dict[str, dict[int, asyncio.Task[Any]]] = field(default_factory=dict)  # run -> order's number -> reply

    def slots_of(self, run: str) -> dict[int, Slot]:
        now = self.last_used[run] = time.monotonic()
        for idle in [other for other, used in self.last_used.items() if now - used > IDLE_SECONDS]:
            self.forget(idle)
        return self.slots.setdefault(run, {})

    def forget(self, run: str) -> None:
        self.slots.pop(run, None)
        self.last_used.pop(run, None)
        self.replies.pop(run, None)


class Sealed:
    """A pickled function and its argument. Dask would open them, with all their imports, on the event loop."""

    def __init__(self, function: bytes, argument: bytes) -> None:
        self.function, self.argument = function, argument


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
    work = (loop.run_in_executor(host.threads, _obey, order, slots[i::lanes]) for i in range(lanes))
    # Also after an error no lane may be left running, since the next order changes what it reads.
    done = await asyncio.gather(*work, return_exceptions=True)
    errors = [lane for lane in done if isinstance(lane, BaseException)]
    return error_message(errors[0]) if errors else {"status": "OK", "lanes": done}


def install(dask_worker: Worker) -> None:
    """`Client.run` would open a connection, and write a line of log, for every order."""

    async def serve(run: str, shards: list[int], order: bytes, number: int) -> Any:
        replies = _host(dask_worker).replies.setdefault(run, {})
        if number not in replies:
            replies[number] = asyncio.create_task(_serve(dask_worker, run, shards, order))
            for old in sorted(replies)[:-REMEMBERED]:
                del replies[old]
        return await asyncio.shield(replies[number])

    pulse.start(dask_worker)
    dask_worker.handlers[OPERATION] = serve


def perform(work: Sealed) -> Any:
    """One independent task. Bad input is its result, so that the coordinator can choose which to report."""
    pulse.start(get_worker())
    try:
        return pickle.loads(work.function)(pickle.loads(work.argument))
    except InputError as error:
        return error


async def aside(function: bytes, dask_worker: Worker) -> Any:
    """For `Client.run`, which would stop the worker's heartbeat while a function imports or waits for storage."""
    pulse.start(dask_worker)
    return await asyncio.to_thread(lambda: pickle.loads(function)())


def memory(dask_worker: Worker) -> int:
    from distributed.system import MEMORY_LIMIT

    return int(dask_worker.memory_manager.memory_limit or MEMORY_LIMIT)


def forget(run: str, dask_worker: Worker) -> None:
    _host(dask_worker).forget(run)
