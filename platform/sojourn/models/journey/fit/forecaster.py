"""Train the trees that turn the posterior into forecasts: those of consideration, and the correction."""

from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from sojourn.modelling import boosting
from sojourn.modelling.boosting import Examples
from sojourn.modelling.shards import Shards
from sojourn.models.journey.data.index import JourneyIndex
from sojourn.models.journey.data.log import PURCHASE, Log
from sojourn.models.journey.data.partial import after_steps
from sojourn.models.journey.data.subsample import Subsample
from sojourn.models.journey.fitted import HISTORY_TABLE, Fitted, PosteriorDraws
from sojourn.models.journey.predict.consideration import (
    HORIZONS,
    ConsiderationData,
    consideration_data,
    train_consideration,
)
from sojourn.models.journey.predict.forecast import Forecaster
from sojourn.models.journey.predict.history import CustomerHistory
from sojourn.models.journey.predict.particles import JourneyPrior
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import add_up
from sojourn.statistics.streams import hash_uniform

MAX_CORRECTED = 8000  # journeys at the first horizon, each of which costs a forecast
MIN_BUYERS = 50  # among the examples, for a correction to be trained


@dataclass(frozen=True)
class _TrainingShard:
    """One shard's finished journeys, after the posterior of each has been worked out."""

    history: CustomerHistory
    log: Log  # the journeys of the training sample
    beta: Floats  # (journeys, draws, β) given the whole of each

    @staticmethod
    def of(posterior: PosteriorDraws, sample: Subsample, save_history: bool, log: Log) -> "_TrainingShard":
        gap = sample.job.journeys.gap
        wanted = sample.follows(JourneyIndex.of(gap, log)) if save_history else sample.includes(log)
        log = sample.finished(log.only(wanted))
        history = CustomerHistory(JourneyPrior(posterior), sample.job.seed, gap)
        beta = history.learn(log)
        in_training = sample.includes(log)
        return _TrainingShard(history, log.only(in_training), beta[in_training])

    def history_rows(self) -> pd.DataFrame:
        return self.history.table()

    def consideration_data(self) -> ConsiderationData:
        return consideration_data(self.history.prior.posterior.encoding, self.history.seed, self.log, self.beta)

    def correction_examples(self, fitted: Fitted, share: float) -> Examples | None:
        """The forecasts at a random share of the horizons that journeys reached, labelled by whether they bought."""
        forecaster = Forecaster(fitted)
        spec = fitted.encoding.spec
        seed = self.history.seed
        log = self.log
        examples = []
        for steps in HORIZONS:
            chosen = log.only(hash_uniform(log.began, seed, f"horizon {steps}") < share)
            bought = chosen.has(PURCHASE)
            hashes = hash_uniform(chosen.customer_ids, seed, "examples")
            for span, batch in after_steps(chosen, spec, steps, finished=True).batches():
                features = forecaster.forecast(batch, self.history).features
                examples.append(Examples(features, bought[span], hashes[span]))
            log = log.only(~after_steps(log, spec, steps, finished=True).ended)
        return add_up(examples)


def train_forecaster(logs: Shards[Log], posterior: PosteriorDraws, sample: Subsample, save_history: bool) -> Fitted:
    """Train the models of consideration, and then the correction, on the fitted journeys of the subsample.

    With `save_history`, the followed customers' histories are also stored with the run.
    """
    save_history = save_history and posterior.encoding.spec.customer_effects
    seed = sample.job.seed
    with logs.derive(partial(_TrainingShard.of, posterior, sample, save_history)).kept() as shards:
        if save_history:
            shards.save(HISTORY_TABLE, _TrainingShard.history_rows)
        consideration = train_consideration(logs, shards.total(_TrainingShard.consideration_data), seed)
        uncorrected = Fitted(posterior, consideration)
        share = MAX_CORRECTED / sample.journeys
        examples = shards.total(partial(_TrainingShard.correction_examples, fitted=uncorrected, share=share))
    if examples is None or examples.labels.sum() < MIN_BUYERS:
        return uncorrected
    return replace(uncorrected, correction_trees=boosting.train(logs, examples, seed, offset=True))
