"""Make a forecaster of a finished fit."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from sojourn.inference.compute import Shards
from sojourn.inference.holdout import lottery
from sojourn.models.journey.log import Log, Mask
from sojourn.models.journey.prediction import memory
from sojourn.models.journey.prediction.consideration import Consideration, lessons_of
from sojourn.models.journey.prediction.forecast import Forecaster
from sojourn.models.journey.prediction.updating import Prior
from sojourn.models.journey.snapshot import Snapshot
from sojourn.schemas.journey import JourneyJob

MOST_JOURNEYS = 20_000  # that trees are trained on


@dataclass(frozen=True)
class Sample:
    """The customers whose finished journeys train the trees."""

    job: JourneyJob
    log_end: int
    journeys: int  # in all

    def finished(self, log: Log) -> Log:
        return log.only(~log.is_open(self.log_end, self.job.journeys.gap))

    def includes(self, log: Log) -> Mask:
        return lottery(log.names, self.job.seed, "examples") * self.journeys < MOST_JOURNEYS


def train(fitted: Shards[Log], snapshot: Snapshot, sample: Sample, remember: bool) -> Forecaster:
    """With `remember`, what each customer's journeys say is also saved with the run."""
    remember &= snapshot.encoding.spec.customer_effects
    with fitted.derive(partial(_study, snapshot, sample, remember)).kept() as studied:
        if remember:
            studied.save(memory.TABLE, _memory_table)
        lessons = studied.total(_lessons)
    return Forecaster(snapshot, Consideration.train(fitted, snapshot.encoding, lessons, sample.job.seed))


def _study(snapshot: Snapshot, sample: Sample, remember: bool, log: Log) -> tuple[pd.DataFrame, dict[str, Any]]:
    log = sample.finished(log)
    log = log if remember else log.only(sample.includes(log))
    known = memory.Memory(Prior(snapshot), sample.job.seed, sample.job.journeys.gap)
    beta, chosen = known.learn(log), sample.includes(log)
    return known.table(), lessons_of(snapshot.encoding, sample.job.seed, log.only(chosen), beta[chosen])


def _memory_table(studied: tuple[pd.DataFrame, dict[str, Any]]) -> pd.DataFrame:
    return studied[0]


def _lessons(studied: tuple[pd.DataFrame, dict[str, Any]]) -> dict[str, Any]:
    return studied[1]
