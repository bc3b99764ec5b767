"""Whose journeys are worked on one at a time, which costs milliseconds each. In a small log, everyone's."""

from dataclasses import dataclass
from typing import Self

from sojourn.models.journey.log import Log, Mask
from sojourn.models.journey.roster import Roster
from sojourn.models.journey.split import Split
from sojourn.schemas.journey import JourneyJob
from sojourn.statistics.streams import hash_uniform

MAX_TRAINING = 20_000  # journeys that trees are trained on, and that a pilot fit has
MAX_SCORED = 10_000


@dataclass(frozen=True)
class Sample:
    """Whole customers, by hash_uniform."""

    job: JourneyJob
    log_end: int
    journeys: int  # about how many are in training
    training_share: float
    scored_share: float

    @classmethod
    def of(cls, job: JourneyJob, log_end: int, fitted: int, held_out: int) -> Self:
        shares = MAX_TRAINING / max(fitted, 1), MAX_SCORED / max(held_out, 1)
        return cls(job, log_end, min(fitted, MAX_TRAINING), *shares)

    @property
    def is_everyone(self) -> bool:
        return self.training_share >= 1

    def finished(self, log: Log) -> Log:
        return log.only(~log.is_open(self.log_end, self.job.journeys.gap))

    def includes(self, journeys: Log | Roster) -> Mask:
        """In training."""
        return hash_uniform(journeys.names, self.job.seed, "examples") < self.training_share

    def training(self, log: Log) -> Log:
        return log.only(self.includes(log))

    def scores(self, journeys: Log | Roster) -> Mask:
        return hash_uniform(journeys.names, self.job.seed, "examples") < self.scored_share

    def scored(self, log: Log) -> Log:
        return log.only(self.scores(log))

    def follows(self, fitted: Roster) -> Mask:
        """The customers whose past is taken in journey by journey. The sampler's own account would not do for one
        with an open journey, since a forecast would then count its steps twice."""
        return self.includes(fitted) | fitted.of_customers_with(fitted.over > self.log_end)

    def needed(self, split: Split, log: Log) -> Log:
        """For any of these."""
        roster = Roster.of(self.job.journeys.gap, log)
        return log.only(self.follows(roster) | (self.scores(log) & roster.of_customers_with(split.is_held_out(log))))
