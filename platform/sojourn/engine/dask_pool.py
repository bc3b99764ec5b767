"""The coordinator's side of a Dask cluster: which worker holds which shard, and one round trip to all of them."""

import asyncio
import concurrent.futures
import pickle
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import cloudpickle
from distributed import Client
from distributed.core import clean_exception
from typing_extensions import override

from sojourn.engine import processors, tasks, worker_side
from sojourn.engine.monitor import WorkerMonitor
from sojourn.engine.pool import LostStateError, Pool, ShardTask, WorkerLostError
from sojourn.engine.readiness import ask_aside, require_version
from sojourn.engine.reservations import Reservation
from sojourn.schemas.errors import ClusterError, InputError

MAX_LOSSES = 5  # in a row, with no progress between them
FORGET_SECONDS = 10  # how long the workers get to free their memory

T = TypeVar("T")
R = TypeVar("R")
Replies = dict[str, Any]  # each worker's message from `worker_side`, or the error that came in its place


class DaskPool(Pool):
    """The Dask workers that hold one run's shards. See `sojourn.engine.pool.Pool`."""

    def __init__(self, client: Client, shards: int) -> None:
        self.client = client
        self.monitor = WorkerMonitor.of(client)
        super().__init__(shards, self.monitor.warnings)
        self.placement: dict[str, list[int]] = {}  # worker's address -> its shards
        self._losses = 0
        self._reservation = Reservation(client)
        self._tasks_sent = 0
        self._trips: set[concurrent.futures.Future[Replies]] = set()

    @override
    def send(self, task: ShardTask[R]) -> Callable[[], list[R]]:
        if not self.placement:
            self._place()
        self._tasks_sent += 1
        round_trip = self._round_trip(self.epoch, self._tasks_sent, self.placement, cloudpickle.dumps(task))
        trip = self.monitor.begin(round_trip)
        self._trips.add(trip)
        return partial(self._collect, trip)

    @override
    def each(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        results = dict(tasks.each(self.client, function, items))
        return [results[position] for position in range(len(items))]

    @override
    def warn(self, warning: str) -> None:
        self.monitor.warn(warning)

    @override
    def note_progress(self) -> None:
        self._losses = 0

    def _collect(self, trip: "concurrent.futures.Future[Replies]") -> list[Any]:
        self._trips.discard(trip)
        results: dict[int, object] = {}
        replies = self.monitor.result(trip, self.placement)
        for address, reply in replies.items():
            if reply is None or isinstance(reply, OSError):  # it has restarted, or cannot be reached
                raise WorkerLostError(address)
        for reply in replies.values():
            if isinstance(reply, BaseException):
                raise reply
            if reply["status"] == "error":
                _, error, traceback = clean_exception(**reply)
                assert error
                raise error.with_traceback(traceback)
            for lane in reply["lanes"]:
                results |= pickle.loads(lane)
        ordered = [results[shard] for shard in range(self.shards)]
        for shard, result in enumerate(ordered):
            if isinstance(result, InputError):
                raise result
            if isinstance(result, LostStateError):
                raise WorkerLostError(next(address for address, held in self.placement.items() if shard in held))
        return ordered

    async def _round_trip(self, run: str, number: int, placement: dict[str, list[int]], task: bytes) -> Replies:
        calls = (
            self._deliver(address, run=run, number=number, shards=shards, task=task)
            for address, shards in placement.items()
        )
        return dict(zip(placement, await asyncio.gather(*calls, return_exceptions=True), strict=True))

    async def _deliver(self, address: str, **message: object) -> object:
        """Connections to a worker time out while its GIL is held. It runs a task once, however often it is sent."""
        while True:
            began = time.monotonic()
            try:
                return await self._call(address, **message)
            except OSError:
                if not self.monitor.was_busy(address, since=began):
                    raise

    async def _call(self, address: str, **message: object) -> object:
        """A client outside the cluster's network may reach the scheduler alone, which then passes messages on."""
        if self.client.direct_to_workers:
            return await getattr(self.client.rpc(address), worker_side.OPERATION)(**message)
        assert self.client.scheduler
        return await self.client.scheduler.proxy(msg=message | {"op": worker_side.OPERATION}, worker=address)

    @override
    def could_grow(self) -> bool:
        return bool(self.placement) and len(set(self._assign(self.monitor.threads()))) > len(self.placement)

    @override
    def with_retries(self, work: Callable[[], T]) -> T:
        while True:
            try:
                result = work()
            except WorkerLostError as lost:
                self._losses += 1
                if self._losses > MAX_LOSSES:
                    raise ClusterError(
                        f"Workers were lost {self._losses} times in a row, likely for lack of memory. See their logs."
                    ) from None
                self.monitor.lose(str(lost), "it has ended, restarted or been cut off")
                self.release()
            else:
                self._losses = 0
                return result

    @override
    def release(self) -> None:
        while self._trips:
            self._trips.pop().cancel()
        if self.placement:
            with suppress(Exception):  # a cluster that is gone holds nothing
                present = self.placement.keys() & self.client.nthreads(callback_timeout=FORGET_SECONDS).keys()
                calls = {
                    one: self.monitor.begin(self.monitor.run_on(one, worker_side.forget, self.epoch)) for one in present
                }
                # One that was given up gets the message when it wakes.
                concurrent.futures.wait([calls[one] for one in present - self.monitor.given_up], FORGET_SECONDS)
        self._reservation.release()
        self.placement = {}
        self.epoch = ""

    def note_processors(self, owners: Mapping[str, str]) -> None:
        """Take note of kinds of processor, and warn when the run first meets a second kind."""
        before = len(self.processors)
        super().note_processors(owners)
        if before < 2 <= len(self.processors):
            self.monitor.warn(processors.warning(self.processors))

    def _assign(self, threads: dict[str, int]) -> list[str]:
        """Each shard's worker: every worker's first thread, then every second one, and so on."""
        holders = [address for _, address in sorted((i, address) for address, n in threads.items() for i in range(n))]
        return [holders[shard % len(holders)] for shard in range(self.shards)] if holders else []

    def _place(self) -> None:
        holders: list[str] = []
        while not holders or self.monitor.given_up.intersection(holders):
            self._reservation.release()
            threads = self.monitor.wait_for_workers()
            holders = self._assign(threads)
            require_version(self.client, sorted(set(holders)), self.monitor)
            self._reservation.hold(set(holders))
            self.monitor.ask(worker_side.install, among=set(holders) - self.monitor.given_up)
            # All of them, since another run may use others.
            kinds = ask_aside(self.monitor, processors.describe, among=threads.keys() - self.monitor.given_up)
        self.note_processors({kind: address for address, kind in kinds.items() if isinstance(kind, str)})
        self.epoch = uuid.uuid4().hex
        for shard, address in enumerate(holders):
            self.placement.setdefault(address, []).append(shard)
