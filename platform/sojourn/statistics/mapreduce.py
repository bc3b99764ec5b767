"""Computations that need sums over shards of the data, written as generators so that many can share a round trip."""

from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar, cast

T = TypeVar("T")
R = TypeVar("R")
ShardT = TypeVar("ShardT")

# It yields a function of one shard, is sent that function's sum over all shards, and in the end returns an `R`.
MapReduce = Generator[Callable[[ShardT], object], Any, R]


def summed(function: Callable[[ShardT], T]) -> MapReduce[ShardT, T]:
    """One step of a computation: `total = yield from summed(function)` is the function's sum over the shards."""
    total: T = yield function
    return total


def run_map_reduce(computation: MapReduce[ShardT, R], total: Callable[[Callable[[ShardT], object]], object]) -> R:
    """Run one computation to its end. `total` is `shards.total`, or any other way to sum a function."""
    try:
        function = next(computation)
        while True:
            function = computation.send(total(function))
    except StopIteration as finished:
        return cast(R, finished.value)


def add_up(parts: Iterable[T]) -> T:
    """The sum, in the order given, of numbers, arrays, or tuples and dicts of them.

    Sets add by union and lists by joining. None adds nothing.
    """
    total = None
    for part in parts:
        total = part if total is None else _add(total, part)
    return cast(T, total)


def _add(left: Any, right: Any) -> Any:
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict):
        in_both = {key: _add(left[key], right[key]) for key in left if key in right}
        return left | right | in_both
    if isinstance(left, tuple):
        make = getattr(left, "_make", tuple)  # a named tuple keeps its type
        return make(_add(a, b) for a, b in zip(left, right, strict=True))
    if isinstance(left, set | frozenset):
        return left | right
    return left + right
