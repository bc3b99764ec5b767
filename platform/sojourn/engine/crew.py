"""The coordinator's side: which worker holds which shard, and one round trip to all of them."""

import logging
import pickle
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import cloudpickle
from distributed import Client, as_completed
from distributed.comm.core import CommClosedError

from sojourn.engine import host
from sojourn.schemas.errors import ClusterError, InputError

PATIENCE_SECONDS = 120  # how long to wait when the cluster has no worker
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
        if not self.placement:
            self._place()
        replies = self.client.run(
            host.serve,
            self.run,
            self.placement,
            cloudpickle.dumps(order),
            workers=list(self.placement),
            on_error="return",
        )
        results: dict[int, Any] = {}
        for address, reply in replies.items():
            if isinstance(reply, Exception):
                if isinstance(reply, CommClosedError) or address not in self.client.nthreads():
                    raise WorkerLostError(address)
                raise reply
            for lane in reply:
                results |= pickle.loads(lane)
        ordered = [results[shard] for shard in range(self.shards)]
        for result in ordered:
            if isinstance(result, InputError):
                raise result
            if isinstance(result, host.LostStateError):
                raise WorkerLostError("a worker that restarted")
        return ordered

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
            with suppress(OSError, RuntimeError):  # a cluster that is gone holds nothing
                self.client.run(host.forget, self.run, on_error="ignore")
        self.placement = {}

    def _place(self) -> None:
        threads = wait_for_workers(self.client)
        # Every worker's first thread, then every second one, and so on.
        seats = [address for _, address in sorted((i, address) for address, n in threads.items() for i in range(n))]
        self.run = uuid.uuid4().hex
        for shard in range(self.shards):
            self.placement.setdefault(seats[shard % len(seats)], []).append(shard)


def wait_for_workers(client: Client) -> dict[str, int]:
    """The threads of each worker, once there is one."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (threads := client.nthreads()):
        if time.monotonic() > deadline:
            raise ClusterError(f"The Dask cluster has had no worker for {PATIENCE_SECONDS} s. Start one and run again.")
        time.sleep(0.2)
    return dict(threads)


def each(client: Client, function: Callable[[T], R], items: Sequence[T]) -> Iterator[tuple[int, R]]:
    """Independent tasks: (position, result) as each finishes. Bad input in the earliest item is raised at the end."""
    wait_for_workers(client)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # XGBoost's sample, which is bounded
        futures = {client.submit(_guarded, function, _Opaque(item), pure=False): i for i, item in enumerate(items)}
    faults: dict[int, InputError] = {}
    try:
        for future in as_completed(futures, loop=client.loop):
            result = future.result()
            if isinstance(result, InputError):
                faults[futures[future]] = result
            else:
                yield futures[future], result
    finally:
        client.cancel(list(futures))
    if faults:
        raise faults[min(faults)]


class _Opaque:
    """Keeps Dask from looking for tasks inside an argument."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _guarded(function: Callable[[Any], R], item: _Opaque) -> R | InputError:
    try:
        return function(item.value)
    except InputError as error:
        return error
