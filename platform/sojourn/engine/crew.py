"""The coordinator's side: which worker holds which shard, and one round trip to all of them."""

import asyncio
import concurrent.futures
import logging
import pickle
import queue
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import dask
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker
from distributed.core import clean_exception

from sojourn.engine import host
from sojourn.engine.readiness import require_version
from sojourn.schemas.errors import ClusterError, InputError

PATIENCE = "120s"  # how long to wait when the cluster has no worker, unless Dask's `sojourn.patience` says otherwise
LOOK_SECONDS = 2  # how often a long wait looks whether the workers are still there
MOST_LOSSES = 5  # in a row, with no progress between them

T = TypeVar("T")
R = TypeVar("R")
log = logging.getLogger(__name__)


class WorkerLostError(Exception):
    """A worker went away, and its shards with it."""


class Crew:
    """The workers that hold one run's shards."""

    def __init__(self, client: Client, shards: int) -> None:
        self.client = client
        self.shards = shards
        self.run = ""
        self.placement: dict[str, list[int]] = {}
        self.losses = 0

    def order(self, order: host.Order) -> list[Any]:
        """The order's result on each shard, in shard order."""
        return self.send(order)()

    def send(self, order: host.Order) -> Callable[[], list[Any]]:
        """Start an order. Calling what this returns waits for its results."""
        if not self.placement:
            self._place()
        trip = self._round_trip(self.run, self.placement, cloudpickle.dumps(order))
        loop: Any = self.client.loop
        return partial(self._collect, asyncio.run_coroutine_threadsafe(trip, loop.asyncio_loop))

    def _collect(self, trip: "concurrent.futures.Future[dict[str, Any]]") -> list[Any]:
        results: dict[int, Any] = {}
        for address, reply in trip.result().items():
            if reply is None or isinstance(reply, OSError):  # it has restarted, or cannot be reached
                raise WorkerLostError(address)
            if isinstance(reply, BaseException):
                raise reply
            if reply["status"] == "error":
                _, error, traceback = clean_exception(**reply)
                assert error
                raise error.with_traceback(traceback)
            for lane in reply["lanes"]:
                results |= pickle.loads(lane)
        ordered = [results[shard] for shard in range(self.shards)]
        for result in ordered:
            if isinstance(result, InputError):
                raise result
            if isinstance(result, host.LostStateError):
                raise WorkerLostError("a worker that restarted")
        return ordered

    async def _round_trip(self, run: str, placement: dict[str, list[int]], order: bytes) -> dict[str, Any]:
        """A frozen worker never answers, so this also waits for the scheduler to give up on one."""
        calls = (self._call(address, run=run, shards=shards, order=order) for address, shards in placement.items())
        replies = asyncio.gather(*calls, return_exceptions=True)
        try:
            while not (await asyncio.wait([replies], timeout=LOOK_SECONDS))[0]:
                if gone := set(placement) - set(await self.client.nthreads()):
                    return {min(gone): None}
            return dict(zip(placement, replies.result(), strict=True))
        finally:
            replies.cancel()

    async def _call(self, address: str, **message: Any) -> Any:
        """A client outside the cluster's network may reach the scheduler alone, which then passes messages on."""
        if self.client.direct_to_workers:
            return await getattr(self.client.rpc(address), host.OPERATION)(**message)
        assert self.client.scheduler
        return await self.client.scheduler.proxy(msg=message | {"op": host.OPERATION}, worker=address)

    def could_grow(self) -> bool:
        """Whether a worker has joined that would get shards. Whoever can rebuild its state then calls `dismiss`."""
        return bool(self.placement) and len(set(self._seats(self.client.nthreads()))) > len(self.placement)

    def persevere(self, work: Callable[[], T]) -> T:
        """Do `work`, and do it again on the remaining workers whenever one is lost."""
        while True:
            try:
                result = work()
            except WorkerLostError as lost:
                self.losses += 1
                if self.losses > MOST_LOSSES:
                    raise ClusterError(
                        f"Workers were lost {self.losses} times in a row, likely for lack of memory. See their logs."
                    ) from None
                log.warning("Lost %s; its shards move to the other workers.", lost)
                self.dismiss()
            else:
                self.losses = 0
                return result

    def dismiss(self) -> None:
        """Free what the workers hold."""
        if self.placement:
            with suppress(Exception):  # a cluster that is gone holds nothing
                self.client.run(host.forget, self.run, on_error="ignore", callback_timeout=10)
        self.placement = {}

    def _seats(self, threads: dict[str, int]) -> list[str]:
        """Each shard's worker: every worker's first thread, then every second one, and so on."""
        seats = [address for _, address in sorted((i, address) for address, n in threads.items() for i in range(n))]
        return [seats[shard % len(seats)] for shard in range(self.shards)] if seats else []

    def _place(self) -> None:
        seats = self._seats(wait_for_workers(self.client))
        require_version(self.client, sorted(set(seats)))
        self.client.run(host.install, workers=sorted(set(seats)), on_error="ignore")
        self.run = uuid.uuid4().hex
        for shard, address in enumerate(seats):
            self.placement.setdefault(address, []).append(shard)


def wait_for_workers(client: Client) -> dict[str, int]:
    """The threads of each worker, once there is one."""
    patience = parse_timedelta(dask.config.get("sojourn.patience", PATIENCE))
    deadline = time.monotonic() + patience
    while not (threads := client.nthreads()):
        if time.monotonic() > deadline:
            raise ClusterError(f"The Dask cluster has had no worker for {patience:g} s. Start one and run again.")
        time.sleep(0.2)
    return dict(threads)


def each(client: Client, function: Callable[[T], R], items: Sequence[T]) -> Iterator[tuple[int, R]]:
    """Independent tasks: (position, result) as each finishes. Bad input in the earliest item is raised at the end."""
    wait_for_workers(client)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # XGBoost's sample, which is bounded
        futures = {client.submit(_guarded, function, _Opaque(item), pure=False): i for i, item in enumerate(items)}
    faults: dict[int, InputError] = {}
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    try:
        for future in futures:
            future.add_done_callback(finished.put)
        for _ in futures:
            future = _next_finished(client, finished)
            try:
                result = future.result()
            except KilledWorker:
                raise ClusterError(
                    "One task ended several workers, likely for lack of memory. See their logs."
                ) from None
            if isinstance(result, InputError):
                faults[futures[future]] = result
            else:
                yield futures[future], result
    finally:
        with suppress(Exception):  # the scheduler may be gone
            client.cancel(list(futures))
    if faults:
        raise faults[min(faults)]


def _next_finished(client: Client, finished: "queue.SimpleQueue[Future[Any]]") -> "Future[Any]":
    while True:
        try:
            return finished.get(timeout=LOOK_SECONDS)
        except queue.Empty:
            wait_for_workers(client)


class _Opaque:
    """Keeps Dask from looking for tasks inside an argument."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _guarded(function: Callable[[Any], R], item: _Opaque) -> R | InputError:
    try:
        return function(item.value)
    except InputError as error:
        return error
