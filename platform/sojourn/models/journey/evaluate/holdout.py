"""Score the model and its baselines on the held-out journeys, and score new journeys for the nightly gate."""

from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.holdout import MODEL, Holdout, summarise
from sojourn.modelling.model import Stored
from sojourn.modelling.shards import Partition, Shards
from sojourn.models.journey.data.log import Log, as_times, offsets
from sojourn.models.journey.data.partial import after_steps, so_far
from sojourn.models.journey.data.shard import pack
from sojourn.models.journey.data.split import Split
from sojourn.models.journey.evaluate.baselines import Baselines
from sojourn.models.journey.evaluate.features import past_features
from sojourn.models.journey.evaluate.metrics import STEPS, Outcomes, Prediction, ScoreSums, journey_scores
from sojourn.models.journey.evaluate.retargeting import retargeting_scores, simulate_ads
from sojourn.models.journey.fitted import Fitted, PosteriorDraws
from sojourn.models.journey.predict.forecast import Forecaster
from sojourn.models.journey.predict.history import CustomerHistory
from sojourn.models.journey.predict.particles import JourneyPrior, journey_generator
from sojourn.schemas.journey import JourneyJob
from sojourn.schemas.tables import NEW
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import add_up

MAX_VALIDATED = 2000  # journeys of a shard, for the nightly gate


def score_holdout(
    job: JourneyJob, logs: Shards[Log], split: Split, fits: dict[str, Fitted], baselines: Baselines | None
) -> Holdout:
    """The summary's `holdout`. `fits` has `MODEL` and any ablations, and `logs` the scored customers' whole past."""
    sums = logs.total(partial(_score_shard, job, split, fits, baselines))
    if not sums:
        return {}
    threshold = job.holdout.threshold
    metrics = {name: by_step[STEPS[-1]].metrics(threshold) for name, by_step in sums.items()}
    holdout = summarise(metrics, observations=sums[MODEL][STEPS[-1]].purchase.loss.count)
    for name, by_step in sums.items():
        holdout[name] |= journey_scores(by_step, threshold)
    if "purchases_only" in fits:
        popular = _mean_tastes(fits["purchases_only"].posterior)
        journeys, clicks = logs.total(partial(_simulate_shard_ads, job, split, fits[MODEL], popular))
        holdout["retargeting"] = retargeting_scores(journeys, clicks)
    return holdout


def validation_losses(job: JourneyJob, stored: Stored, rows: Partition) -> pd.DataFrame:
    """The negative log likelihood of each new journey's steps so far, given its query, as for a new customer.

    New journeys are mostly still open, so their purchases cannot be scored yet. Their steps can.
    """
    posterior = PosteriorDraws.load(stored.result.files)
    log = Log.of(rows)
    is_new = log.columns[NEW][log.first_rows] > 0
    is_unfitted = as_times(log.began) >= pd.Timestamp(stored.result.fit["fitted_until"])
    is_scored = is_new & (np.cumsum(is_new) <= MAX_VALIDATED) & is_unfitted
    log = so_far(log.only(is_scored)).log
    losses = []
    if log.journeys:
        prior = JourneyPrior(posterior)
        encoding = posterior.encoding
        shard = pack(encoding, log, encoding.browse(log), is_open=np.ones(log.journeys, bool), unfinished=True)
        for j, (customer, began) in enumerate(zip(log.customer_ids, log.began.tolist(), strict=True)):
            rng = journey_generator(job.seed, customer, began)
            losses.append(-prior.update(shard, j, prior.new_customer, rng).log_evidence)
    return pd.DataFrame({"unit": log.customer_ids, "loss": losses}, np.flatnonzero(is_scored))


def _score_shard(
    job: JourneyJob, split: Split, fits: dict[str, Fitted], baselines: Baselines | None, log: Log
) -> dict[str, dict[int, ScoreSums]]:
    """One shard's sums, by model or baseline and then by the steps seen."""
    held_out = split.held_out(log)
    past = np.empty(0)
    if baselines:
        past = past_features(baselines.encoding, log, job.journeys.gap)[split.is_held_out(log)]
    starts = offsets(held_out.journey, held_out.journeys)
    sums: list[dict[str, dict[int, ScoreSums]]] = [{}]
    for name, fitted in fits.items():
        forecaster = Forecaster(fitted)
        history = _history(job, split, forecaster, log)
        for steps in STEPS:
            for span, batch in after_steps(held_out, job.spec, steps, finished=True).batches():
                whole_journeys = held_out.take(np.arange(starts[span.start], starts[span.stop]))
                outcomes = Outcomes.of(fitted.encoding, whole_journeys)
                forecast = forecaster.forecast(batch, history)
                predictions = {name: Prediction(forecast.probabilities.purchase, forecast.probabilities.bought)}
                if name == MODEL:
                    predictions["uncorrected"] = Prediction(forecast.uncorrected, forecast.probabilities.bought)
                if name == MODEL and baselines:
                    predictions |= baselines.predictions(batch, forecast.seen, past[span])
                for scorer, prediction in predictions.items():
                    sums.append({scorer: {steps: outcomes.score(batch.log, forecast.seen, prediction)}})
    return add_up(sums)


def _history(job: JourneyJob, split: Split, forecaster: Forecaster, log: Log) -> CustomerHistory:
    """The journeys that finished before the held-out ones began."""
    history = CustomerHistory(forecaster.prior, job.seed, job.journeys.gap)
    history.catch_up(log, split.is_held_out(log))
    return history


def _mean_tastes(posterior: PosteriorDraws) -> Floats:
    """The posterior mean over journeys of the attributes' coefficients."""
    shares = posterior.draws["share"]
    mean: Floats = np.einsum("dc,dck->k", shares, posterior.draws["theta"]) / len(shares)
    return mean[len(posterior.encoding.intercepts) :]


def _simulate_shard_ads(job: JourneyJob, split: Split, fitted: Fitted, popular: Floats, log: Log) -> tuple[int, Floats]:
    forecaster = Forecaster(fitted)
    return simulate_ads(forecaster, popular, _history(job, split, forecaster, log), split.held_out(log))
