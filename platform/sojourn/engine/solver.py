"""Many map-reduce computations on the same shards, such as starts or bootstrap replicates, in shared round trips."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from sojourn.engine.checkpoints import CHECKPOINT_COST, as_stored, read_whole, warn_of_failure
from sojourn.engine.context import RunContext
from sojourn.engine.pool import ShardTask, Slot
from sojourn.engine.threads import one_blas_thread
from sojourn.statistics.arrays import Arrays
from sojourn.statistics.mapreduce import MapReduce, add_up
from sojourn.store.files import write_arrays

AT_ONCE = 16  # more would save few round trips, and lose more work in an interruption

ShardT = TypeVar("ShardT")
Computations = Sequence[Callable[[], MapReduce[ShardT, Arrays]]]


def solve(
    context: RunContext, recipe: ShardTask[ShardT], name: str, computations: Computations[ShardT], title: str
) -> list[Arrays]:
    """See `sojourn.modelling.shards.Shards.solve`."""
    pool, saved = context.pool, _SavedResults(context, name)
    results = saved.read(len(computations))
    waiting = [number for number in reversed(range(len(computations))) if number not in results]
    running: dict[int, MapReduce[ShardT, Arrays]] = {}
    requests: dict[int, Callable[[ShardT], object]] = {}  # the function whose sum each running one waits for
    looked_for_workers = time.monotonic()

    def resume(number: int, total: object) -> None:
        try:
            requests[number] = running[number].send(total)
        except StopIteration as finished:
            del running[number]
            requests.pop(number, None)
            results[number] = as_stored(finished.value)  # so that a resumed run sees the same types
            saved.write(number, results[number])
            advance(1)

    with context.progress.task(title, len(computations), len(results)) as advance, one_blas_thread():
        while waiting or running:
            has_room = bool(waiting) and len(running) < AT_ONCE
            if has_room or time.monotonic() - looked_for_workers > context.checkpoint_seconds:
                looked_for_workers = time.monotonic()
                if pool.could_grow():
                    pool.release()
            if has_room:
                number = waiting.pop()
                running[number] = computations[number]()
                resume(number, None)
                continue
            task = partial(_evaluate, recipe, list(requests.values()))
            by_shard = pool.with_retries(partial(pool.run, task))
            by_computation = zip(*by_shard, strict=True)
            for number, parts in zip(list(requests), by_computation, strict=True):
                resume(number, add_up(parts))
    return [results[number] for number in range(len(computations))]


class _SavedResults:
    """The checkpoints of finished computations. Those that cannot be written wait for a later try."""

    def __init__(self, context: RunContext, name: str) -> None:
        self._context = context
        self._folder = context.checkpoints and context.checkpoints / name
        self._unwritten: dict[int, Arrays] = {}
        self._due = 0.0

    def read(self, count: int) -> dict[int, Arrays]:
        if self._folder is None:
            return {}
        paths = {number: self._folder / _file_name(number) for number in range(count)}
        found = {number: read_whole(path) for number, path in paths.items() if path.exists()}
        return {number: arrays for number, arrays in found.items() if arrays is not None}

    def write(self, number: int, result: Arrays) -> None:
        if self._folder is None:
            return
        self._unwritten[number] = result
        while self._unwritten and (began := time.monotonic()) >= self._due:
            oldest = next(iter(self._unwritten))
            try:
                write_arrays(self._folder / _file_name(oldest), self._unwritten[oldest])
            except OSError as error:
                warn_of_failure(self._context.pool, error)
                now = time.monotonic()
                self._due = now + max(self._context.checkpoint_seconds, (now - began) / CHECKPOINT_COST)
                return
            del self._unwritten[oldest]


def _file_name(number: int) -> str:
    return f"{number:06}.npz"


def _evaluate(
    recipe: ShardTask[ShardT], functions: list[Callable[[ShardT], object]], slot: Slot, number: int
) -> list[object]:
    shard = recipe(slot, number)
    return [function(shard) for function in functions]
