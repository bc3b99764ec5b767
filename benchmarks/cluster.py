"""What the cluster costs: coordination, two workers against one, many workers, and a slow network."""

import asyncio
import multiprocessing
import pickle
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from benchmarks.journey_sweep import shop
from benchmarks.stopwatch import Stopwatch
from distributed import Client, LocalCluster
from tests.demand import fitting
from upath import UPath

from sojourn.engine.cluster import embedded
from sojourn.engine.context import RunContext
from sojourn.engine.dask_pool import DaskPool
from sojourn.engine.in_process import shards_of
from sojourn.engine.shards import EngineShards
from sojourn.modelling import sweeps as one_stream
from sojourn.modelling.model import Data
from sojourn.modelling.sampler import Schedule, Step
from sojourn.models.demand.fit.fit import fit
from sojourn.models.journey.data.tiles import to_tiles
from sojourn.models.journey.estimation.sampler import sampler
from sojourn.models.journey.estimation.start import StartingCounts
from sojourn.statistics.streams import generator

SHARDS, CUSTOMERS, CHAINS, SWEEPS = 16, 4170, 4, 6  # 100,000 journeys, in as many shards as their rows would get
BOOKINGS, REPLICATES, REPEATS = 400_000, 48, 3


@contextmanager
def shards_on(client, load, count):
    """As a run has them, with the stopwatch that their stages report to."""
    with tempfile.TemporaryDirectory() as scratch:
        context = RunContext(DaskPool(client, count), 0, UPath(scratch), 1e9, UPath(scratch), Stopwatch())
        yield EngineShards.read(context, load), context.progress
        context.pool.release()


def _unpickled(path, shard):
    return pickle.loads(path.read_bytes())


def _journey_tiles(path, shard):
    return to_tiles(_unpickled(path, shard))


def _bookings(path, shard):
    return _unpickled(path, shard)[shard]


def _with_seconds(local, *given):
    began = time.thread_time()
    return local(*given), time.thread_time() - began


def _constant(answer, *given):
    return answer, 0.0


def timed_sweeps(client, load, count, chain, sweeps, answers=None, clock=time.monotonic):
    """A sweep's seconds, and the CPU seconds of its local steps. Given their `answers`, those do no work."""
    ends = []

    def update(step, params, sums, rng):
        ends.append((clock(), sums[1]))
        return step.update(params, sums[0], rng)

    works = [partial(_with_seconds, step.local) for step in chain.steps]
    works = [partial(_constant, answer) for answer in answers] if answers else works
    steps = [Step(work, partial(update, step), step.broadcast) for work, step in zip(works, chain.steps, strict=True)]
    with shards_on(client, load, count) as (shards, _):
        draws = shards.sample("", replace(chain, steps=steps), Schedule(CHAINS, 2, sweeps)).draws
    first, last = CHAINS * len(steps), CHAINS * len(steps) * (sweeps + 1)
    return (ends[last][0] - ends[first][0]) / sweeps, sum(spent for _, spent in ends[first:last]) / sweeps, draws


def bootstrap_seconds(client, path):
    job = fitting.job_with({"bootstrap.replicates": REPLICATES}, segments=1)
    with shards_on(client, partial(_bookings, path), 2) as (shards, watch):
        result = fit(job, Data(shards, watch))
    return watch.seconds["Bootstrap"], result.estimates["se"].to_numpy()


def _work_alone(kind, path, chain, barrier):
    """Each time the barrier opens, a fixed amount of the workers' kind of work, in a process of its own."""
    if kind == "sweeps":
        states = one_stream.chain(chain, [_journey_tiles(path, shard) for shard in range(SHARDS // 2)], generator(0))
        work = lambda: [next(states) for _ in range(12)]  # noqa: E731
    else:
        job, half = fitting.job_with({"bootstrap.replicates": 16}, segments=1), shards_of([_bookings(path, 0)])
        work = partial(fit, job, Data(half, Stopwatch()))
    work()
    while True:
        barrier.wait()
        work()
        barrier.wait()


@contextmanager
def independent_processes(kind, path, chain=None):
    """Gives a function that measures how much more two unrelated processes get done than one."""
    context = multiprocessing.get_context("spawn")
    barriers = [context.Barrier(2) for _ in range(2)]
    processes = [context.Process(target=_work_alone, args=(kind, path, chain, one), daemon=True) for one in barriers]

    def seconds(some):
        for barrier in some:
            barrier.wait()
        began = time.monotonic()
        for barrier in some:
            barrier.wait()
        return time.monotonic() - began

    for process in processes:
        process.start()
    seconds(barriers)
    yield lambda: 2 * seconds(barriers[:1]) / seconds(barriers)
    for process in processes:
        process.kill()


def two_against_one(path, chain, log):
    with embedded(1, log) as one, embedded(2, log) as two:
        rounds = []
        with independent_processes("sweeps", path, chain) as free_gain:
            for _ in range(REPEATS):
                single, both = (
                    timed_sweeps(c, partial(_journey_tiles, path), SHARDS, chain, SWEEPS) for c in (one, two)
                )
                assert np.array_equal(single[2]["theta"], both[2]["theta"])
                shares = 1 - single[1] / single[0], 1 - both[1] / 2 / both[0]
                rounds.append([single[0] / both[0], free_gain(), both[0], *shares])
        *_, seconds, single, both = np.median(rounds, axis=0)
        print(f"100,000 journeys, {CHAINS} chains: a sweep takes {seconds:.2f} s on two workers.")
        print(f"  Time that a worker is not in a local step: {single:.1%} with one, {both:.1%} with two.")
        show_gain("Sweeps", rounds)

        path.write_bytes(pickle.dumps(fitting.partitions(fitting.simulated(BOOKINGS, 1))))
        rounds = []
        with independent_processes("bootstrap", path) as free_gain:
            for _ in range(REPEATS):
                single, both = (bootstrap_seconds(client, path) for client in (one, two))
                assert np.array_equal(single[1], both[1], equal_nan=True)
                rounds.append([single[0] / both[0], free_gain()])
        show_gain(f"{REPLICATES} replicates of {BOOKINGS:,} rows ({both[0]:.1f} s)", rounds)


def show_gain(title, rounds):
    ours, free = np.transpose(rounds)[:2]
    print(
        f"  {title}: two workers gain {np.median(ours):.2f} times and two processes {np.median(free):.2f}, which is "
        f"{np.median(ours / free):.0%} (from {min(ours / free):.0%} to {max(ours / free):.0%}).",
        flush=True,
    )


class Relay:
    """Passes loopback connections on to a port, each way after `delay` seconds."""

    def __init__(self):
        self.delay, self._loop = 0.0, asyncio.new_event_loop()
        (thread := threading.Thread(target=self._loop.run_forever, daemon=True)).start()
        own = time.pthread_getcpuclockid(thread.ident)
        self.others_seconds = lambda: time.process_time() - time.clock_gettime(own)  # of this process's CPU time

    def to(self, port):
        listening = asyncio.start_server(partial(self._join, port), "127.0.0.1", 0)
        return asyncio.run_coroutine_threadsafe(listening, self._loop).result().sockets[0].getsockname()[1]

    async def _join(self, port, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(self._pass(reader, far_writer), self._pass(far_reader, writer), return_exceptions=True)

    async def _pass(self, reader, writer):
        while data := await reader.read(2**20):
            self._loop.call_later(self.delay, writer.write, data)
        self._loop.call_later(self.delay, writer.close)


def many_workers(path, log):
    """Real sums travel and real global steps run, but the local steps are left out, since two cores serve all."""
    structure, shard, _ = shop(100, attributes=8, contexts=20)
    path.write_bytes(pickle.dumps(shard))
    tiles, rng = to_tiles(shard), generator(0)
    chain, answers = sampler(structure, StartingCounts.of(structure, tiles)), []
    latent = chain.start_latent(tiles, params := chain.start(rng), rng)
    for step in chain.steps:
        answers.append(step.local(tiles, latent, step.broadcast(params._replace(sweep=1)), rng))
    steps = [replace(step, update=partial(_at_cost, step.update)) for step in chain.steps]
    chain = replace(chain, steps=steps, start_latent=_nothing)
    print("Milliseconds that a sweep of 4 chains over 64 shards spends outside the local steps")
    with ExitStack() as stack:
        cluster = stack.enter_context(LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"))
        client, relay = stack.enter_context(Client(cluster, direct_to_workers=True)), Relay()
        for workers in (2, 4, 8, 16, 32):
            for _ in range(workers - len(client.nthreads())):
                stack.callback(start_worker(cluster, relay, log).kill)
            client.wait_for_workers(workers, timeout=600)
            sweeps, relay.delay = partial(timed_sweeps, client, _nothing, 64, chain, 20, answers), 0
            found = [f"{1e3 * sweeps(relay.others_seconds)[0]:.0f} of the coordinator's CPU"]
            for relay.delay in (0, 0.0005, 0.005, 0.025):
                found.append(f"{1e3 * sweeps()[0]:.0f} at a ping of {2e3 * relay.delay:g} ms")
            print(f"  {workers} workers: {', '.join(found)}", flush=True)
    print(f"  Each shard sends {CHAINS * len(pickle.dumps(answers)) / 1e3:.0f} kB a sweep, however many rows it has.")


def _nothing(*given):
    return ()


def _at_cost(update, params, sums, rng):
    """The sums stay the same, so the parameters must too."""
    update(params._replace(sweep=1), sums, rng)
    return params._replace(sweep=1)


def start_worker(cluster, relay, log):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--nthreads=1"]
    command += [f"--listen-address=tcp://127.0.0.1:{port}", f"--contact-address=tcp://127.0.0.1:{relay.to(port)}"]
    command += ["--no-nanny", "--no-dashboard", "--dashboard-address=127.0.0.1:0", "--memory-limit=0"]
    return subprocess.Popen(command, stdout=log, stderr=log)


def main(*parts):
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile() as log:
        path = Path(scratch) / "shard"
        if "many" not in parts:
            structure, shard, _ = shop(CUSTOMERS, attributes=8, contexts=20)
            path.write_bytes(pickle.dumps(shard))
            two_against_one(path, sampler(structure, StartingCounts.of(structure, to_tiles(shard))), log)
        if "two" not in parts:
            many_workers(path, log)


if __name__ == "__main__":
    main(*sys.argv[1:])
