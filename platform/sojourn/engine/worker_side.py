"""The worker's side: it holds shards and latent state between calls, and runs tasks on them."""

import asyncio
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import cloudpickle
from distributed import Worker, get_worker
from distributed.core import error_message
from threadpoolctl import threadpool_limits

from sojourn.engine import watchdog
from sojourn.engine.pool import LostStateError, ShardTask, Slot
from sojourn.schemas.errors import InputError

OPERATION = "sojourn_task"
# What a coordinator that died left behind is dropped after this long. One that was only slow builds it again.
IDLE_SECONDS = 3600
REMEMBERED = 4  # replies, for a task that is sent again; more than a run ever has under way


@dataclass
class WorkerState:
    """One worker's holdings for all runs, and the threads that work on them."""

    threads: ThreadPoolExecutor
    slots: dict[str, dict[int, Slot]] = field(default_factory=dict)  # run -> shard number -> slot
    last_used: dict[str, float] = field(default_factory=dict)
    replies: dict[str, dict[int, asyncio.Task[object]]] = field(default_factory=dict)  # run -> task's number -> reply

    def slots_of(self, run: str) -> dict[int, Slot]:
        """What is held for one run. This also drops what idle runs have left."""
        now = self.last_used[run] = time.monotonic()
        for idle in [other for other, used in self.last_used.items() if now - used > IDLE_SECONDS]:
            self.forget(idle)
        return self.slots.setdefault(run, {})

    def forget(self, run: str) -> None:
        """Drop all that is held for one run."""
        self.slots.pop(run, None)
        self.last_used.pop(run, None)
        self.replies.pop(run, None)


class PickledCall:
    """A pickled function and its argument. Dask would open them, with all their imports, on the event loop."""

    def __init__(self, function: bytes, argument: bytes) -> None:
        self.function, self.argument = function, argument


def _state_of(worker: Worker) -> WorkerState:
    if "sojourn" not in worker.extensions:
        worker.extensions["sojourn"] = WorkerState(ThreadPoolExecutor(worker.state.nthreads, "sojourn"))
    state: WorkerState = worker.extensions["sojourn"]
    return state


def _load(task: bytes, first: bool) -> ShardTask[object]:
    loaded: ShardTask[object] = pickle.loads(task)
    if first:
        # A threaded BLAS would crowd the cores, and could sum in an order that depends on the machine.
        threadpool_limits(1, user_api="blas")
    return loaded


def _run(task: bytes, slots: list[tuple[Slot, int]]) -> bytes:
    loaded = _load(task, first=not slots[0][0])
    results = {}
    for slot, shard in slots:
        try:
            results[shard] = loaded(slot, shard)
        except (InputError, LostStateError) as error:
            results[shard] = error  # the coordinator raises that of the lowest shard, whatever the placement
    return bytes(cloudpickle.dumps(results))


async def _serve(worker: Worker, run: str, shards: list[int], task: bytes) -> object:
    """Run a pickled task on this worker's shards, off its event loop."""
    state = _state_of(worker)
    held = state.slots_of(run)
    slots = [(held.setdefault(shard, Slot()), shard) for shard in shards]
    lanes, loop = min(worker.state.nthreads, len(slots)), asyncio.get_running_loop()
    work = (loop.run_in_executor(state.threads, _run, task, slots[i::lanes]) for i in range(lanes))
    # Also after an error no lane may be left running, since the next task changes what it reads.
    done = await asyncio.gather(*work, return_exceptions=True)
    errors = [lane for lane in done if isinstance(lane, BaseException)]
    return error_message(errors[0]) if errors else {"status": "OK", "lanes": done}


def install(dask_worker: Worker) -> None:
    """Give the worker a handler for tasks. `Client.run` would open a connection, and log a line, for each."""

    async def serve(run: str, shards: list[int], task: bytes, number: int) -> object:
        replies = _state_of(dask_worker).replies.setdefault(run, {})
        if number not in replies:
            replies[number] = asyncio.create_task(_serve(dask_worker, run, shards, task))
            for old in sorted(replies)[:-REMEMBERED]:
                del replies[old]
        return await asyncio.shield(replies[number])

    watchdog.start(dask_worker)
    dask_worker.handlers[OPERATION] = serve


def run_pickled(work: PickledCall) -> object:
    """One independent task. Bad input is its result, so that the coordinator can choose which to report."""
    watchdog.start(get_worker())
    try:
        return pickle.loads(work.function)(pickle.loads(work.argument))
    except InputError as error:
        return error


async def aside(function: bytes, dask_worker: Worker) -> object:
    """Run a pickled function on a thread. `Client.run` would stop the heartbeat while it imports or waits."""
    watchdog.start(dask_worker)
    return await asyncio.to_thread(lambda: pickle.loads(function)())


def memory(dask_worker: Worker) -> int:
    """The bytes that the worker may use."""
    from distributed.system import MEMORY_LIMIT

    return int(dask_worker.memory_manager.memory_limit or MEMORY_LIMIT)


def forget(run: str, dask_worker: Worker) -> None:
    """Drop all that the worker holds for one run."""
    _state_of(dask_worker).forget(run)
