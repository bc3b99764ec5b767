"""Which journeys are fitted and which are held out."""

from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from sojourn.modelling.quantiles import kth_smallest
from sojourn.modelling.shards import Shards
from sojourn.models.journey.log import Index, Log, Mask
from sojourn.models.journey.roster import Roster
from sojourn.schemas.errors import InputError
from sojourn.schemas.journey import JourneyJob
from sojourn.schemas.times import micros

Journeys = TypeVar("Journeys", Log, Roster)


@dataclass(frozen=True)
class Split:
    """By when a journey began: before `cutoff` it is fitted, from then to `last` held out, and after that neither."""

    cutoff: int
    last: int

    def fitted(self, journeys: Journeys) -> Journeys:
        return journeys.only(journeys.began < self.cutoff)

    def held_out(self, log: Log) -> Log:
        return log.only(self.is_held_out(log))

    def is_held_out(self, journeys: Log | Roster) -> Mask:
        return (journeys.began >= self.cutoff) & (journeys.began <= self.last)


def everything(span: tuple[int, int]) -> Split:
    return Split(span[1] + 1, span[1])


def choose_split(job: JourneyJob, rosters: Shards[Roster], span: tuple[int, int]) -> Split:
    """Journeys begun within `gap` of the log's end are finished only if they bought, so a holdout leaves them out."""
    if not job.holdout.fraction:
        return everything(span)
    last = span[1] - micros(job.journeys.gap)
    beginnings = rosters.derive(partial(_beginnings, last))
    eligible = beginnings.total(len)
    held = max(1, round(job.holdout.fraction * eligible))
    if held >= eligible:
        raise InputError(
            f"holdout.fraction: only {eligible} journeys began at least journeys.gap before the log's end, "
            "too few to hold some out. Shorten journeys.gap, or set holdout.fraction = 0."
        )
    return Split(kth_smallest(beginnings, eligible - held, span[0], last), last)


def _beginnings(last: int, roster: Roster) -> Index:
    began: Index = roster.began[roster.began <= last]
    return began
