"""Which workers are alive. Every wait for a worker goes through here, so none outlasts a frozen one.

A worker that gives no sign of life is only left out of the job. It stays in the cluster, which may be shared, and is
used again if it comes back.
"""

import asyncio
import concurrent.futures
import logging
import time
from collections.abc import Callable, Collection, Coroutine, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import dask
from dask.utils import parse_timedelta
from distributed import Client

from sojourn.engine.backend import Listener
from sojourn.engine.pool import WorkerLostError
from sojourn.engine.watchdog import PULSES
from sojourn.schemas.errors import ClusterError

PATIENCE = "120s"  # how long to wait when the cluster has no worker, unless Dask's `sojourn.patience` says otherwise
SILENCE = "45s"  # after which a worker is given up, unless Dask's `sojourn.worker-silence` says otherwise
POLL_SECONDS = 2  # how often a long wait looks whether the workers are still there
LONG_SECONDS = 60  # a wait for living workers is told of after this long, and again whenever it has doubled

T = TypeVar("T")
log = logging.getLogger(__name__)


@dataclass
class _Signs:
    """One worker's latest signs of life. They come from other clocks than ours, so what counts is that they change."""

    heartbeat: float
    pulse: float | None
    silence: float  # seconds
    spoken_for: float = float("-inf")  # when its pulse last changed, by our clock


class WorkerMonitor:
    """One job's view of the workers."""

    def __init__(self, client: Client, listener: Listener | None = None) -> None:
        self.client = client
        self.warnings: list[str] = []  # for the run's summary
        self.given_up: set[str] = set()
        self._listener = listener
        self._limit = float(parse_timedelta(dask.config.get("sojourn.worker-silence", SILENCE)))
        self._signs: dict[str, _Signs] = {}
        self._looked = float("-inf")
        self._silent: set[str] = set()  # for long enough to be told of, but not yet given up
        self._lost: list[str] = []
        self._answered: set[str] = set()

    @staticmethod
    def of(client: Client) -> "WorkerMonitor":
        """The monitor of the job which is `watching` this client, or else a new one."""
        current = _current.get()
        return current if current and current.client is client else WorkerMonitor(client)

    def say(self, message: str) -> None:
        """Tell the user, or the log if nobody listens."""
        (self._listener.say if self._listener else log.warning)(message)

    def warn(self, warning: str) -> None:
        """Say it now, and once more with the results."""
        self.say(warning)
        self.warnings.append(warning)

    def threads(self) -> dict[str, int]:
        """The threads of each worker that can be used."""
        self.look()
        return {address: count for address, count in self.client.nthreads().items() if address not in self.given_up}

    def wait_for_workers(self) -> dict[str, int]:
        """The threads of each usable worker, once there is one."""
        began, told = time.monotonic(), False
        while not (threads := self.threads()):
            waited = time.monotonic() - began
            if waited > patience():
                has = "no worker that answers" if self.given_up else "no worker"
                raise ClusterError(f"The Dask cluster has had {has} for {patience():g} s. Start one and run again.")
            if waited > POLL_SECONDS and not told:
                told = True
                self.say(f"Waiting up to {patience():g} s for a worker.")
                self._note(waiting_for_worker=True)
                self._restart(self.given_up & self._answered)
            time.sleep(0.2)
        if told:
            self._note(waiting_for_worker=False)
        return threads

    def begin(self, work: Coroutine[object, object, T]) -> "concurrent.futures.Future[T]":
        """Start a coroutine on the client's event loop."""
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(work, loop.asyncio_loop)

    def result(self, call: "concurrent.futures.Future[T]", needs: Collection[str]) -> T:
        """Wait for as long as all the workers that it `needs` are alive."""
        began, long = time.monotonic(), LONG_SECONDS
        try:
            while not concurrent.futures.wait([call], POLL_SECONDS).done:
                if missing := set(needs) - set(self.threads()):
                    raise WorkerLostError(min(missing))
                if (waited := time.monotonic() - began) > long and not self._silent:
                    long *= 2
                    self.say(f"One step has taken {waited:.0f} s so far. Its workers are alive, so the job waits.")
            return call.result()
        finally:
            call.cancel()

    def ask(
        self, function: Callable[..., object], *arguments: object, among: Collection[str] | None = None
    ) -> dict[str, object]:
        """What a function returns or raises on each worker. One that is lost meanwhile is left out."""
        addresses = sorted(self.threads() if among is None else among)
        calls = {address: self.begin(self.run_on(address, function, *arguments)) for address in addresses}
        answers = {}
        for address, call in calls.items():
            try:
                answers[address] = self.result(call, [address])
            except WorkerLostError:
                continue
            self._answered.add(address)
        return answers

    async def run_on(self, address: str, function: Callable[..., object], *arguments: object) -> object:
        """What a function returns or raises on one worker."""
        found = await self.client.run(function, *arguments, workers=[address], on_error="return", asynchronous=True)
        return found[address]

    def was_busy(self, address: str, since: float) -> bool:
        """Whether the worker's pulse (see `watchdog`) has changed since that time of `time.monotonic`."""
        signs = self._signs.get(address)
        return signs is not None and signs.spoken_for > since

    def lose(self, address: str, why: str) -> None:
        """Tell of a loss, once."""
        if address not in self._lost:
            self._lost.append(address)
            self.say(f"Lost the worker {address}: {why}. Its work moves to the others.")
            self._note(lost_workers=list(self._lost))

    def look(self) -> None:
        """Read the signs of life from the scheduler, unless that has just been done."""
        if (passed := time.monotonic() - self._looked) < POLL_SECONDS / 2:
            return
        assert self.client.scheduler
        workers = self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
        pulses = self.client.get_metadata([PULSES], {})
        self._looked = time.monotonic()
        for address in sorted(self._signs.keys() - workers.keys()):
            self._forget(address)
        newest = max((worker["last_seen"] for worker in workers.values()), default=0)
        for address, worker in sorted(workers.items()):
            heartbeat, pulse, signs = worker["last_seen"], pulses.get(address), self._signs.get(address)
            if signs and pulse != signs.pulse:
                self._signs[address] = _Signs(heartbeat, pulse, 0, self._looked)
            elif signs and heartbeat == signs.heartbeat:
                # Time in which we or the scheduler stood still is not held against the worker.
                signs.silence += min(passed, 2 * POLL_SECONDS)
            else:
                # It may have been silent since before we looked. Its pulse still gets the time to show.
                silence = min(newest - heartbeat, max(0, self._limit - 3 * POLL_SECONDS))
                self._signs[address] = _Signs(heartbeat, pulse, silence, signs.spoken_for if signs else float("-inf"))
            if signs:
                self._judge(address, self._signs[address].silence)

    def _judge(self, address: str, silence: float) -> None:
        if silence >= self._limit:
            self.given_up.add(address)
            self._set_silent(self._silent - {address})
            self.lose(address, f"it has given no sign of life for {self._limit:g} s")
        elif silence >= self._limit / 3:
            if address not in self._silent | self.given_up:
                self.say(f"The worker {address} has gone silent. It is given up after {self._limit:g} s of that.")
                self._set_silent(self._silent | {address})
        elif address in self._silent | self.given_up:
            self.say(f"The worker {address} answers again.")
            self.given_up.discard(address)
            self._set_silent(self._silent - {address})
            self._lost = [other for other in self._lost if other != address]
            self._note(lost_workers=list(self._lost))

    def _forget(self, address: str) -> None:
        del self._signs[address]
        self.given_up.discard(address)
        self._set_silent(self._silent - {address})
        events = (event for _, event in self.client.get_events(address) if isinstance(event, dict))
        if not any(event.get("action") == "remove-worker" and event.get("expected") for event in events):
            self.lose(address, "it has left the cluster")

    def _set_silent(self, silent: set[str]) -> None:
        if silent != self._silent:
            self._silent = silent
            self._note(silent_workers=sorted(silent))

    def _note(self, **changes: object) -> None:
        if self._listener:
            self._listener.note(**changes)

    def _restart(self, addresses: Collection[str]) -> None:
        """Have these workers' nannies restart them. Dask would do so too, but only after the job has given up."""
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        if nursed := [address for address in addresses if workers.get(address, {}).get("nanny")]:

            async def restart() -> None:
                await self.client.restart_workers(nursed, timeout=patience(), raise_for_error=False)

            self.begin(restart())


_current: ContextVar[WorkerMonitor | None] = ContextVar("monitor", default=None)


@contextmanager
def watching(client: Client, listener: Listener) -> Iterator[WorkerMonitor]:
    """One monitor for all stages of a job, so that a frozen worker is waited for only once."""
    outer, monitor = _current.get(), WorkerMonitor(client, listener)
    _current.set(monitor)
    try:
        yield monitor
    finally:
        _current.set(outer)


def patience() -> float:
    """Seconds to wait for workers to join."""
    return float(parse_timedelta(dask.config.get("sojourn.patience", PATIENCE)))
