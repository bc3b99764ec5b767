"""Score the model and the baselines on held-out customers, view by view."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from sojourn.kernels.paths.layout import UNKNOWN
from sojourn.modelling.holdout import MODEL, Holdout, is_held_out, summarise, with_intervals
from sojourn.modelling.model import Stored
from sojourn.modelling.shards import Partition, Progress, Shards
from sojourn.modelling.storage import ModelFiles
from sojourn.models.paths.data.outcomes import WHOLE_VISIT, Outcomes, Probabilities
from sojourn.models.paths.data.visits import Visits
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.evaluate.baselines import BoostedTrees, markov_chains, markov_probabilities
from sojourn.models.paths.evaluate.scores import ScoreSums, common_paths, log_losses
from sojourn.models.paths.fitted import HOLDOUT_SCORES, SAMPLE_SCORES, Fitted, ScoreDetail
from sojourn.schemas.paths import PathsJob
from sojourn.schemas.tables import NEW
from sojourn.schemas.times import micros
from sojourn.statistics.arrays import Floats
from sojourn.statistics.metrics import groups_of

# These limits are rough, since whole customers are sampled.
SCORED_STEPS = 100_000
TRAINING_STEPS = 400_000  # that XGBoost is shown
SAMPLED_STEPS = 10_000  # of fitted customers, which the report shows if none are held out


@dataclass(frozen=True)
class Part:
    """One side of the split into fitted and held-out customers."""

    visits: Shards[Visits]
    customers: int
    steps: int  # views whose next choice is known
    tied_views: int

    @classmethod
    def of(cls, visits: Shards[Visits]) -> Self:
        """These visits, counted."""
        return cls(visits, *visits.total(_count))

    def sample(self, steps: int) -> Shards[Visits]:
        """The visits of a sample of the customers, with about so many steps."""
        return self.visits.derive(partial(Visits.sample, share=steps / self.steps))


def score_holdout(
    fitted: Fitted, training: Part, held_out: Part, seed: int, progress: Progress
) -> tuple[Holdout, ModelFiles]:
    """The summary's `holdout`, and the file of details for the report.

    If nothing is held out, the first is empty and the second describes some of the fitted customers.
    """
    encoding = fitted.encoding
    if not held_out.steps:
        with progress.task("Following a sample of the visits"):
            detail = _score(fitted, training, None, training.sample(SAMPLED_STEPS))
        return {}, SAMPLE_SCORES.write(detail)
    with progress.task("Training XGBoost, as a benchmark"):
        trees = BoostedTrees.train(encoding, training.sample(TRAINING_STEPS), seed)
    with progress.task("Scoring the holdout"):
        detail = _score(fitted, training, trees, held_out.sample(SCORED_STEPS))
    return detail.metrics, HOLDOUT_SCORES.write(detail)


def validation_losses(job: PathsJob, run: Stored, rows: Partition) -> pd.DataFrame:
    """For the nightly gate: the log loss of the choice made on each held-out view that is new."""
    fitted = Fitted.load(run.result.files)
    events = rows["events"]
    times = micros(events["time"])
    is_new = events[NEW].to_numpy(bool) & is_held_out(events["customer"], job.holdout.fraction, job.seed)
    new_events = pd.MultiIndex.from_arrays([events["customer"].to_numpy(object), times])[is_new]
    histories = events[events["customer"].isin(events["customer"][is_new])]
    visits = Visits.of(job, int(times.max(initial=0)), {"events": histories})

    customer = visits.ids[visits.customer]
    outcomes = Outcomes.of(fitted.encoding, visits)
    index = pd.MultiIndex.from_arrays([customer, visits.time, outcomes.depth], names=["customer", "time", "depth"])
    wanted = index.droplevel("depth").isin(new_events) & (outcomes.choice != UNKNOWN)
    forecasts = fitted.forecast(visits, horizon=wanted.astype(np.int64))
    losses = log_losses(forecasts.next, outcomes.choice[wanted])
    return pd.DataFrame({"unit": customer[wanted], "loss": losses}, index[wanted])


def _score(fitted: Fitted, training: Part, trees: BoostedTrees | None, scored: Shards[Visits]) -> ScoreDetail:
    chains = markov_chains(training.visits.total(partial(_count_transitions, fitted.encoding)))
    sums = scored.total(partial(_score_shard, fitted, chains, trees))
    steps = sums[MODEL].means["log_loss"].count
    metrics = {name: own.metrics() for name, own in sums.items()}
    metrics[MODEL]["log_loss_below_markov1"] = 1 - metrics[MODEL]["log_loss"] / metrics["markov1"]["log_loss"]
    return ScoreDetail(
        steps=steps,
        metrics=summarise(metrics, observations=steps),
        paths=common_paths(fitted.encoding, sums),
        among_buyers={name: with_intervals(own.metrics_among_buyers()) for name, own in sums.items()},
        calibration={name: own.calibration() for name, own in sums.items() if own.conversion},
    )


def _score_shard(
    fitted: Fitted, chains: dict[str, Floats], trees: BoostedTrees | None, visits: Visits
) -> dict[str, ScoreSums]:
    if not len(visits):
        return {}
    encoding = fitted.encoding
    outcomes = Outcomes.of(encoding, visits)
    forecasts = fitted.forecast(visits, horizon=np.where(outcomes.at_risk, WHOLE_VISIT, 2))
    by_model = {MODEL: Probabilities(forecasts.next, forecasts.paths, forecasts.conversion)}
    for name, chain in chains.items():
        by_model[name] = markov_probabilities(chain, encoding.conversion_page, outcomes.page)
    if trees:
        by_model["xgboost"] = trees.probabilities(encoding, visits)
    groups = groups_of(visits.ids)[visits.customer]
    return {name: ScoreSums.of(own, outcomes, groups, bool(encoding.conversion)) for name, own in by_model.items()}


def _count(visits: Visits) -> tuple[int, int, int]:
    return int(visits.is_first.sum()), int((~visits.is_open).sum()), int(visits.is_tied.sum())


def _count_transitions(encoding: Encoding, visits: Visits) -> Floats:
    return Outcomes.of(encoding, visits).transitions(len(encoding.categories))
