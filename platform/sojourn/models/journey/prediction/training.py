"""Make a forecaster of a finished fit."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from sojourn.modelling import boosting
from sojourn.modelling.boosting import Examples
from sojourn.modelling.shards import Shards
from sojourn.models.journey.log import PURCHASE, Log
from sojourn.models.journey.prediction import memory
from sojourn.models.journey.prediction.consideration import HORIZONS, Consideration, lessons_of
from sojourn.models.journey.prediction.forecast import Forecaster
from sojourn.models.journey.prediction.horizon import after_steps
from sojourn.models.journey.prediction.updating import Prior
from sojourn.models.journey.roster import Roster
from sojourn.models.journey.samples import Sample
from sojourn.models.journey.snapshot import Snapshot
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import add_up
from sojourn.statistics.streams import hash_uniform

MAX_CORRECTED = 8000  # journeys at the first horizon, each of which costs a forecast
MIN_BUYERS = 50


@dataclass(frozen=True)
class _Studied:
    """One shard's finished journeys, taken in."""

    known: memory.Memory
    log: Log  # of the sample
    beta: Floats  # draws for its journeys

    @staticmethod
    def of(snapshot: Snapshot, sample: Sample, remember: bool, log: Log) -> "_Studied":
        wanted = sample.follows(Roster.of(sample.job.journeys.gap, log)) if remember else sample.includes(log)
        log = sample.finished(log.only(wanted))
        known, chosen = memory.Memory(Prior(snapshot), sample.job.seed, sample.job.journeys.gap), sample.includes(log)
        return _Studied(known, log.only(chosen), known.learn(log)[chosen])

    def table(self) -> pd.DataFrame:
        return self.known.table()

    def lessons(self) -> dict[str, Any]:
        return lessons_of(self.known.prior.snapshot.encoding, self.known.seed, self.log, self.beta)

    def misses(self, files: dict[str, bytes], share: float) -> Examples | None:
        """The forecasts at a random share of the horizons that journeys reached, with what they then did."""
        forecaster, log, seed = Forecaster.read(files), self.log, self.known.seed
        found, spec = [], forecaster.encoding.spec
        for steps in HORIZONS:
            some = log.only(hash_uniform(log.began, seed, f"horizon {steps}") < share)
            bought, tickets = some.has(PURCHASE), hash_uniform(some.names, seed, "examples")
            for span, batch in after_steps(some, spec, steps, finished=True).batches():
                found.append(Examples(forecaster.forecast(batch, self.known).features, bought[span], tickets[span]))
            log = log.only(~after_steps(log, spec, steps, finished=True).ended)
        return add_up(found)


def train(fitted: Shards[Log], snapshot: Snapshot, sample: Sample, remember: bool) -> Forecaster:
    """With `remember`, what each followed customer's journeys say is also saved with the run."""
    remember &= snapshot.encoding.spec.customer_effects
    seed, share = sample.job.seed, MAX_CORRECTED / sample.journeys
    with fitted.derive(partial(_Studied.of, snapshot, sample, remember)).kept() as studied:
        if remember:
            studied.save(memory.TABLE, _Studied.table)
        plain = Forecaster(
            snapshot, Consideration.train(fitted, snapshot.encoding, studied.total(_Studied.lessons), seed)
        )
        misses = studied.total(partial(_Studied.misses, files=plain.files(), share=share))
    if misses is None or misses.labels.sum() < MIN_BUYERS:
        return plain
    return replace(plain, correction_trees=boosting.train(fitted, misses, seed, offset=True))
