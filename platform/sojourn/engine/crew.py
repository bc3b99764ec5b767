"""The coordinator's side: which worker holds which shard, and one round trip to all of them."""

import asyncio
import concurrent.futures
import pickle
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import cloudpickle
from distributed import Client
from distributed.core import clean_exception

from sojourn.engine import host, processors
from sojourn.engine.claims import Claim
from sojourn.engine.lookout import Lookout, WorkerLostError
from sojourn.engine.readiness import ask_aside, require_version
from sojourn.engine.tasks import each
from sojourn.schemas.errors import ClusterError, InputError

__all__ = ["Crew", "WorkerLostError", "each", "wait_for_workers"]

MOST_LOSSES = 5  # in a row, with no progress between them
FORGET_SECONDS = 10  # how long the workers get to free their memory

T = TypeVar("T")


class Crew:
    """The workers that hold one run's shards."""

    def __init__(self, client: Client, shards: int) -> None:
        self.client = client
        self.shards = shards
        self.run = ""
        self.placement: dict[str, list[int]] = {}
        self.losses = 0
        self.lookout = Lookout.of(client)
        self.processors: dict[str, str] = {}  # each kind that has had a part in the run -> the first who had it
        self._claim = Claim(client)
        self._orders = 0
        self._trips: set[concurrent.futures.Future[dict[str, Any]]] = set()

    def order(self, order: host.Order) -> list[Any]:
        """The order's result on each shard, in shard order."""
        return self.send(order)()

    def send(self, order: host.Order) -> Callable[[], list[Any]]:
        """Start an order. Calling what this returns waits for its results."""
        if not self.placement:
            self._place()
        self._orders += 1
        trip = self.lookout.begin(self._round_trip(self.run, self._orders, self.placement, cloudpickle.dumps(order)))
        self._trips.add(trip)
        return partial(self._collect, trip)

    def _collect(self, trip: "concurrent.futures.Future[dict[str, Any]]") -> list[Any]:
        self._trips.discard(trip)
        results: dict[int, Any] = {}
        replies = self.lookout.result(trip, self.placement)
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
            if isinstance(result, host.LostStateError):
                raise WorkerLostError(next(address for address, held in self.placement.items() if shard in held))
        return ordered

    async def _round_trip(self, run: str, number: int, placement: dict[str, list[int]], order: bytes) -> dict[str, Any]:
        calls = (
            self._deliver(address, run=run, number=number, shards=shards, order=order)
            for address, shards in placement.items()
        )
        return dict(zip(placement, await asyncio.gather(*calls, return_exceptions=True), strict=True))

    async def _deliver(self, address: str, **message: Any) -> Any:
        """Connections to a worker time out while its GIL is held. It obeys an order once, however often it is sent."""
        while True:
            began = time.monotonic()
            try:
                return await self._call(address, **message)
            except OSError:
                if not self.lookout.was_busy(address, since=began):
                    raise

    async def _call(self, address: str, **message: Any) -> Any:
        """A client outside the cluster's network may reach the scheduler alone, which then passes messages on."""
        if self.client.direct_to_workers:
            return await getattr(self.client.rpc(address), host.OPERATION)(**message)
        assert self.client.scheduler
        return await self.client.scheduler.proxy(msg=message | {"op": host.OPERATION}, worker=address)

    def could_grow(self) -> bool:
        """Whether a worker has joined that would get shards. Whoever can rebuild its state then calls `dismiss`."""
        return bool(self.placement) and len(set(self._seats(self.lookout.threads()))) > len(self.placement)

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
                self.lookout.lose(str(lost), "it has ended, restarted or been cut off")
                self.dismiss()
            else:
                self.losses = 0
                return result

    def dismiss(self) -> None:
        """Free what the workers hold."""
        while self._trips:
            self._trips.pop().cancel()
        if self.placement:
            with suppress(Exception):  # a cluster that is gone holds nothing
                present = self.placement.keys() & self.client.nthreads(callback_timeout=FORGET_SECONDS).keys()
                calls = {one: self.lookout.begin(self.lookout.run_on(one, host.forget, self.run)) for one in present}
                # One that was given up gets the message when it wakes.
                concurrent.futures.wait([calls[one] for one in present - self.lookout.given_up], FORGET_SECONDS)
        self._claim.release()
        self.placement = {}

    def note_processors(self, owners: Mapping[str, str]) -> None:
        """Take note of kinds of processor and who has them, and warn when the run first meets a second."""
        before = len(self.processors)
        for kind, owner in owners.items():
            self.processors.setdefault(kind, owner)
        if before < 2 <= len(self.processors):
            self.lookout.warn(processors.warning(self.processors))

    def _seats(self, threads: dict[str, int]) -> list[str]:
        """Each shard's worker: every worker's first thread, then every second one, and so on."""
        seats = [address for _, address in sorted((i, address) for address, n in threads.items() for i in range(n))]
        return [seats[shard % len(seats)] for shard in range(self.shards)] if seats else []

    def _place(self) -> None:
        seats: list[str] = []
        while not seats or self.lookout.given_up.intersection(seats):
            self._claim.release()
            threads = self.lookout.wait_for_workers()
            seats = self._seats(threads)
            require_version(self.client, sorted(set(seats)), self.lookout)
            self._claim.hold(set(seats))
            self.lookout.ask(host.install, among=set(seats) - self.lookout.given_up)
            # All of them, since another run may seat others.
            kinds = ask_aside(self.lookout, processors.describe, among=threads.keys() - self.lookout.given_up)
        self.note_processors({kind: address for address, kind in kinds.items() if isinstance(kind, str)})
        self.run = uuid.uuid4().hex
        for shard, address in enumerate(seats):
            self.placement.setdefault(address, []).append(shard)


def wait_for_workers(client: Client) -> dict[str, int]:
    """The threads of each worker, once there is one."""
    return Lookout.of(client).wait_for_workers()
