"""Many optimisations over the same shards, such as starts or bootstrap replicates, advanced in one round trip."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits
from upath import UPath

from sojourn.engine.chains import CHECKPOINT_COST, Venue
from sojourn.engine.checkpoints import as_stored, read_whole, warn_of_failure
from sojourn.engine.host import Slot
from sojourn.inference.compute import Arrays, Quest, add_up
from sojourn.store.files import write_arrays

AT_ONCE = 16  # more would save few round trips, and lose more work in an interruption


def solve(
    venue: Venue,
    recipe: Callable[[Slot, int], Any],
    name: str,
    quests: Sequence[Callable[[], Quest[Any, Arrays]]],
    title: str,
) -> list[Arrays]:
    """See `sojourn.inference.compute.Shards.solve`."""
    paths = [venue.checkpoints / name / f"{number:06}.npz" for number in range(len(quests))]
    saved = {number: read_whole(path) for number, path in enumerate(paths) if path.exists()}
    results = {number: arrays for number, arrays in saved.items() if arrays is not None}
    waiting = [number for number in reversed(range(len(quests))) if number not in results]
    asking: dict[int, tuple[Quest[Any, Arrays], Callable[[Any], Any]]] = {}
    keeper, regrouped = _Keeper(venue), time.monotonic()

    def answer(number: int, quest: Quest[Any, Arrays], total: Any) -> None:
        try:
            asking[number] = quest, quest.send(total)
        except StopIteration as finished:
            asking.pop(number, None)
            results[number] = as_stored(finished.value)  # so that a resumed run sees the same types
            keeper.keep(paths[number], results[number])
            advance(1)

    with venue.progress.task(title, len(quests), len(results)) as advance, threadpool_limits(1, user_api="blas"):
        while waiting or asking:
            room = bool(waiting) and len(asking) < AT_ONCE
            if room or time.monotonic() - regrouped > venue.checkpoint_seconds:
                regrouped = time.monotonic()
                if venue.crew.could_grow():
                    venue.crew.dismiss()
            if room:
                number = waiting.pop()
                answer(number, quests[number](), None)
                continue
            order = partial(_evaluate, recipe, [function for _, function in asking.values()])
            by_shard = venue.crew.persevere(partial(venue.crew.order, order))
            for (number, (quest, _)), parts in zip(list(asking.items()), zip(*by_shard, strict=True), strict=True):
                answer(number, quest, add_up(parts))
    return [results[number] for number in range(len(quests))]


class _Keeper:
    """Writes the results of finished quests. Those that cannot be written wait for a later try."""

    def __init__(self, venue: Venue) -> None:
        self._venue = venue
        self._unwritten: dict[UPath, Arrays] = {}
        self._due = 0.0

    def keep(self, path: UPath, result: Arrays) -> None:
        self._unwritten[path] = result
        while self._unwritten and (began := time.monotonic()) >= self._due:
            oldest = next(iter(self._unwritten))
            try:
                write_arrays(oldest, self._unwritten[oldest])
            except OSError as error:
                warn_of_failure(self._venue.crew.lookout, error)
                now = time.monotonic()
                self._due = now + max(self._venue.checkpoint_seconds, (now - began) / CHECKPOINT_COST)
                return
            del self._unwritten[oldest]


def _evaluate(
    recipe: Callable[[Slot, int], Any], functions: list[Callable[[Any], Any]], slot: Slot, number: int
) -> list[Any]:
    shard = recipe(slot, number)
    return [function(shard) for function in functions]
