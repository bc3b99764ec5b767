"""Score forecasters and benchmarks on the held-out journeys, shard by shard."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from sojourn.modelling.holdout import with_intervals
from sojourn.modelling.shards import Shards
from sojourn.models.journey.evaluation import retargeting, scores
from sojourn.models.journey.evaluation.features import past_of
from sojourn.models.journey.evaluation.rivals import Rivals
from sojourn.models.journey.evaluation.scores import STEPS, Guess, Outcomes, Tally
from sojourn.models.journey.log import Log, offsets
from sojourn.models.journey.prediction.forecast import Forecaster
from sojourn.models.journey.prediction.horizon import after_steps
from sojourn.models.journey.prediction.memory import Memory
from sojourn.models.journey.split import Split
from sojourn.schemas.journey import JourneyJob
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import add_up

MODEL = "model"


def evaluate(
    job: JourneyJob, logs: Shards[Log], split: Split, forecasters: Mapping[str, Forecaster], rivals: Rivals | None
) -> dict[str, Any]:
    """The summary's `holdout`."""
    files = {name: forecaster.files() for name, forecaster in forecasters.items()}
    tallies = logs.total(partial(_tallies, job, split, files, rivals))
    if not tallies:
        return {}
    holdout = {name: scores.entry(by_step, job.holdout.threshold) for name, by_step in tallies.items()}
    # Both are scored on the same journeys, so their difference is known better than either.
    last = {name: scores.replicated(by_step[STEPS[-1]], job.holdout.threshold) for name, by_step in tallies.items()}
    for name in last.keys() - {MODEL}:
        gaps = {metric: last[name][metric] - last[MODEL][metric] for metric in ("log_loss", "auc", "hit_rate")}
        holdout[name]["minus_model"] = with_intervals(gaps)
    if "purchases_only" in forecasters:
        plain = forecasters["purchases_only"].snapshot
        mean = np.einsum("dc,dck->k", plain.draws["share"], plain.draws["theta"]) / len(plain.draws["share"])
        ads = logs.total(partial(_ads, job, split, files[MODEL], mean[len(plain.encoding.intercepts) :]))
        holdout["retargeting"] = retargeting.entry(*ads)
    return holdout


def _memory(job: JourneyJob, split: Split, forecaster: Forecaster, log: Log) -> Memory:
    memory = Memory(forecaster.prior, job.seed, job.journeys.gap)
    memory.catch_up(log, split.is_held_out(log))
    return memory


def _tallies(
    job: JourneyJob, split: Split, files: dict[str, dict[str, bytes]], rivals: Rivals | None, log: Log
) -> dict[str, dict[int, Tally]]:
    held = split.held_out(log)
    past = past_of(rivals.encoding, log, job.journeys.gap)[split.is_held_out(log)] if rivals else np.empty(0)
    starts = offsets(held.journey, held.journeys)
    tallies: list[dict[str, dict[int, Tally]]] = [{}]
    for name, own in files.items():
        forecaster = Forecaster.read(own)
        memory = _memory(job, split, forecaster, log)
        for steps in STEPS:
            for span, batch in after_steps(held, job.spec, steps, finished=True).batches():
                outcomes = Outcomes.of(forecaster.encoding, held.take(np.arange(starts[span.start], starts[span.stop])))
                seen, _, outlook, uncorrected, _ = forecaster.forecast(batch, memory)
                guesses = {name: Guess(outlook.purchase, outlook.bought)}
                if name == MODEL:
                    guesses["uncorrected"] = Guess(uncorrected, outlook.bought)
                if rivals and name == MODEL:
                    guesses |= rivals.guesses(batch, seen, past[span])
                tallies.append({who: {steps: outcomes.tally(batch.log, seen, guess)} for who, guess in guesses.items()})
    return add_up(tallies)


def _ads(job: JourneyJob, split: Split, files: dict[str, bytes], popular: Floats, log: Log) -> tuple[int, Floats]:
    forecaster = Forecaster.read(files)
    return retargeting.simulate_ads(forecaster, popular, _memory(job, split, forecaster, log), split.held_out(log))
