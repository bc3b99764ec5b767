"""The customers whose journeys are worked on one at a time, at milliseconds each. In a small log, that is everyone."""

from dataclasses import dataclass
from typing import Self

from sojourn.models.journey.data.index import JourneyIndex
from sojourn.models.journey.data.log import Log
from sojourn.models.journey.data.split import Split
from sojourn.schemas.journey import JourneyJob
from sojourn.statistics.arrays import Flags
from sojourn.statistics.streams import hash_uniform

MAX_TRAINING = 20_000  # journeys that trees are trained on, and that a pilot fit has
MAX_SCORED = 10_000


@dataclass(frozen=True)
class Subsample:
    """Random samples of whole customers: one for training trees and for a pilot fit, and one for scoring."""

    job: JourneyJob
    log_end: int
    journeys: int  # about how many are in training
    training_share: float
    scored_share: float

    @classmethod
    def of(cls, job: JourneyJob, log_end: int, fitted: int, held_out: int) -> Self:
        """The samples for a log with so many fitted and held-out journeys."""
        return cls(
            job=job,
            log_end=log_end,
            journeys=min(fitted, MAX_TRAINING),
            training_share=MAX_TRAINING / max(fitted, 1),
            scored_share=MAX_SCORED / max(held_out, 1),
        )

    @property
    def is_everyone(self) -> bool:
        """Whether the training sample has every customer."""
        return self.training_share >= 1

    def finished(self, log: Log) -> Log:
        """The journeys that were finished by the end of the log."""
        return log.only(~log.is_open(self.log_end, self.job.journeys.gap))

    def includes(self, journeys: Log | JourneyIndex) -> Flags:
        """Whether each journey's customer is in the training sample."""
        return hash_uniform(journeys.customer_ids, self.job.seed, "examples") < self.training_share

    def training(self, log: Log) -> Log:
        """The journeys of the training sample."""
        return log.only(self.includes(log))

    def scores(self, journeys: Log | JourneyIndex) -> Flags:
        """Whether each journey's customer is in the sample for scoring."""
        return hash_uniform(journeys.customer_ids, self.job.seed, "examples") < self.scored_share

    def scored(self, log: Log) -> Log:
        """The journeys of the sample for scoring."""
        return log.only(self.scores(log))

    def follows(self, fitted: JourneyIndex) -> Flags:
        """Whether each journey's customer has a history that is updated journey by journey.

        Beside the training sample, these are the customers with an open journey. The chains' summary of their effects
        would not do, since a forecast would then count that journey's steps twice.
        """
        return self.includes(fitted) | fitted.of_customers_with(fitted.finished_at > self.log_end)

    def needed(self, split: Split, log: Log) -> Log:
        """The journeys of the customers who are followed, or who have a held-out journey to be scored."""
        index = JourneyIndex.of(self.job.journeys.gap, log)
        is_scored = self.scores(log) & index.of_customers_with(split.is_held_out(log))
        return log.only(self.follows(index) | is_scored)
