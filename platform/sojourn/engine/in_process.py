"""This process as the engine's back end, for small jobs, tests and benchmarks. It imports no Dask.

The same loops run the same tasks on the same random streams, so the results are those of a cluster.
"""

import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import cloudpickle
from typing_extensions import override
from upath import UPath

from sojourn.engine.backend import Backend, Listener, Readable
from sojourn.engine.context import RunContext
from sojourn.engine.pool import Pool, ShardTask, Slot
from sojourn.engine.shards import EngineShards
from sojourn.engine.threads import one_blas_thread
from sojourn.modelling.shards import Progress

T = TypeVar("T")
R = TypeVar("R")
_GIVEN = "given"  # the key, in its slot, of a shard that `shards_of` was given


def shards_of(parts: Iterable[T], seed: int = 0, progress: Progress | None = None) -> EngineShards[T]:
    """Shards that are already in memory. They keep no checkpoint and save no table.

    Example:
        >>> shards_of([np.ones(3), np.ones(4)]).total(len)
        7
    """
    slots = [Slot({_GIVEN: part}) for part in parts]
    progress = progress or Silent()
    context = RunContext(InProcessPool(slots, [], progress.say), seed, None, float("inf"), None, progress)
    return EngineShards(context, _given)


class Silent:
    """Progress that tells nobody."""

    def say(self, message: str) -> None:
        """Say nothing."""

    def note(self, **changes: object) -> None:
        """Keep nothing."""

    def task(
        self, description: str, total: int | None = None, done: int = 0
    ) -> AbstractContextManager[Callable[[int], None]]:
        """A block whose work is not counted."""
        return nullcontext(lambda units: None)


class InProcessPool(Pool):
    """Runs each task at once, shard after shard."""

    def __init__(self, slots: list[Slot], warnings: list[str], say: Callable[[str], None]) -> None:
        super().__init__(len(slots), warnings)
        self._given = slots
        self._slots: list[Slot] = []
        self._say = say

    @override
    def send(self, task: ShardTask[R]) -> Callable[[], list[R]]:
        if not self.epoch:
            self.epoch = uuid.uuid4().hex
            self._slots = [Slot(slot) for slot in self._given]
        sent = _as_sent(task)
        with one_blas_thread():
            results = _as_sent([sent(slot, number) for number, slot in enumerate(self._slots)])
        return lambda: results

    @override
    def each(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        return [_call(function, item) for item in items]

    @override
    def release(self) -> None:
        self.epoch, self._slots = "", []

    @override
    def warn(self, warning: str) -> None:
        self._say(warning)
        self.warnings.append(warning)


class InProcessBackend(Backend):
    """See `sojourn.engine.backend.Backend`. With no workers, there is nothing to reserve or to require."""

    def __init__(self) -> None:
        self._listener: Listener = Silent()
        self._warnings: list[str] = []

    @override
    @contextmanager
    def watching(self, listener: Listener) -> Iterator[list[str]]:
        self._listener, self._warnings = listener, []
        yield self._warnings

    @override
    def reserving(self, threads: int) -> AbstractContextManager[None]:
        return nullcontext()

    @override
    def require_ready(self, work: UPath, files: Sequence[Readable]) -> None:
        return

    @override
    def require_memory(self, held: float, passing: float, shards: int) -> None:
        return

    @override
    def each(self, function: Callable[[T], R], items: Sequence[T]) -> Iterator[tuple[int, R]]:
        for position, item in enumerate(items):
            yield position, _call(function, item)

    @override
    def pool(self, shards: int) -> InProcessPool:
        return InProcessPool([Slot() for _ in range(shards)], self._warnings, self._listener.say)


def _call(function: Callable[[T], R], item: T) -> R:
    with one_blas_thread():
        return _as_sent(_as_sent(function)(_as_sent(item)))


def _as_sent(value: T) -> T:
    """A copy, as a cluster would make it. So a task shares no array with its sender, and must be picklable."""
    copy: T = pickle.loads(cloudpickle.dumps(value))
    return copy


def _given(slot: Slot, number: int) -> T:  # type: ignore[type-var]
    part: T = slot[_GIVEN]
    return part
