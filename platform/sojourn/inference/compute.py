"""The interface to the engine, under the path and the names that the first release gave it."""

from collections.abc import Callable
from typing import Any, TypeVar

from numpy.random import Generator

from sojourn.modelling import sampler
from sojourn.modelling.sampler import Sampler, Schedule
from sojourn.modelling.shards import Chains, Partition, Progress, Shards
from sojourn.statistics.arrays import Arrays, Draws, Floats
from sojourn.statistics.mapreduce import MapReduce as Quest
from sojourn.statistics.mapreduce import add_up, run_map_reduce
from sojourn.statistics.streams import generator

__all__ = [
    "Arrays",
    "Chains",
    "Draws",
    "Floats",
    "Partition",
    "Progress",
    "Quest",
    "Sampler",
    "Schedule",
    "Shards",
    "Step",
    "add_up",
    "generator",
    "pursue",
]

R = TypeVar("R")
ShardT = TypeVar("ShardT")
LatentT = TypeVar("LatentT")
ParamsT = TypeVar("ParamsT")


class Step(sampler.Step[ShardT, LatentT, ParamsT]):
    """A `sojourn.modelling.sampler.Step` whose `broadcast` is called `brief`."""

    def __init__(
        self,
        local: Callable[..., object],
        update: Callable[[ParamsT, Any, Generator], ParamsT],
        brief: Callable[[ParamsT], object] = lambda params: params,
    ) -> None:
        super().__init__(local, update, brief)
        self.brief = brief


def pursue(quest: Quest[ShardT, R], total: Callable[[Callable[[ShardT], object]], object]) -> R:
    """See `sojourn.statistics.mapreduce.run_map_reduce`."""
    return run_map_reduce(quest, total)
