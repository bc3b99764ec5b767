"""Which journeys are fitted and which are held out."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

from sojourn.modelling.quantiles import kth_smallest
from sojourn.modelling.shards import Shards
from sojourn.models.journey.data.index import JourneyIndex
from sojourn.models.journey.data.log import Log
from sojourn.schemas.journey import JourneyJob
from sojourn.schemas.times import micros
from sojourn.statistics.arrays import Flags, Integers

Journeys = TypeVar("Journeys", Log, JourneyIndex)


@dataclass(frozen=True)
class Split:
    """A split of the journeys by the time at which they began, in microseconds.

    A journey is fitted if it began before `cutoff`, held out if it began from then to `last`, and neither after that.
    """

    cutoff: int
    last: int

    def fitted(self, journeys: Journeys) -> Journeys:
        """The journeys to be fitted."""
        return journeys.only(journeys.began < self.cutoff)

    def held_out(self, log: Log) -> Log:
        """The held-out journeys."""
        return log.only(self.is_held_out(log))

    def is_held_out(self, journeys: Log | JourneyIndex) -> Flags:
        """Whether each journey is held out."""
        return (journeys.began >= self.cutoff) & (journeys.began <= self.last)


class SplitCounts(NamedTuple):
    """The numbers of journeys on each side of a split. They add up over shards."""

    fitted: int
    held_out: int
    bought: int  # of those fitted
    bought_late: int  # of those, the ones that began within `journeys.gap` of the log's end

    @staticmethod
    def of(split: Split, late: int, index: JourneyIndex) -> "SplitCounts":
        """The counts of one shard. A journey that began after the time `late` is a late one."""
        fitted = split.fitted(index)
        return SplitCounts(
            fitted=len(fitted.began),
            held_out=int(split.is_held_out(index).sum()),
            bought=int(fitted.bought.sum()),
            bought_late=int(fitted.bought[fitted.began > late].sum()),
        )


def no_holdout(span: tuple[int, int]) -> Split:
    """The split that fits every journey of a log with this first and last time."""
    return Split(span[1] + 1, span[1])


def choose_split(job: JourneyJob, indexes: Shards[JourneyIndex], span: tuple[int, int]) -> Split:
    """The split that holds out the latest `holdout.fraction` of the eligible journeys.

    Journeys begun within `journeys.gap` of the log's end are finished only if they bought, so they are not eligible.
    If none would be left to fit, nothing is held out.
    """
    if not job.holdout.fraction:
        return no_holdout(span)
    last = span[1] - micros(job.journeys.gap)
    start_times = indexes.derive(partial(_start_times, last))
    eligible = start_times.total(len)
    held = max(1, round(job.holdout.fraction * eligible))
    if held >= eligible:
        return no_holdout(span)
    return Split(kth_smallest(start_times, eligible - held, span[0], last), last)


def _start_times(last: int, index: JourneyIndex) -> Integers:
    began: Integers = index.began[index.began <= last]
    return began
