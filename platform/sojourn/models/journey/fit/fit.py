"""The fit of the journey model from end to end: split, encode, sample, train the forecaster, and score."""

from contextlib import ExitStack
from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling import convergence
from sojourn.modelling.cost import Cost, Rows, between, sweeps
from sojourn.modelling.estimates import posterior_tree
from sojourn.modelling.holdout import MODEL, Holdout
from sojourn.modelling.model import Data, Result
from sojourn.modelling.shards import Chains, Shards
from sojourn.modelling.summary import Sizes, of_chains
from sojourn.models.journey.data.index import JourneyIndex
from sojourn.models.journey.data.log import Log
from sojourn.models.journey.data.split import Split, SplitCounts, choose_split
from sojourn.models.journey.data.subsample import MAX_TRAINING, Subsample
from sojourn.models.journey.encoding.encoding import Encoding, fix_encoding
from sojourn.models.journey.estimates.estimates import contexts_in_use, to_estimates, to_posterior
from sojourn.models.journey.estimates.labels import label_order, relabel
from sojourn.models.journey.estimates.latent_tables import customer_table, journey_table, summaries_table
from sojourn.models.journey.estimation.state import Latent, Params
from sojourn.models.journey.evaluate.baselines import Baselines
from sojourn.models.journey.evaluate.holdout import score_holdout
from sojourn.models.journey.fit.ablations import fit_ablations
from sojourn.models.journey.fit.chains import ABLATION, COLD, PILOT_SHARE, PILOT_SWEEPS, WARM, ChainRunner
from sojourn.models.journey.fit.forecaster import train_forecaster
from sojourn.models.journey.fit.warm_start import reencode
from sojourn.models.journey.fitted import (
    CUSTOMERS_TABLE,
    JOURNEYS_TABLE,
    SUMMARIES_TABLE,
    JourneySummary,
    PosteriorDraws,
)
from sojourn.models.journey.inputs import check_rows
from sojourn.models.journey.warnings import NO_BASELINES, encoding_warnings, estimate_warnings, split_warnings
from sojourn.schemas.journey import JourneyJob
from sojourn.schemas.times import micros
from sojourn.statistics.relabelling import Order

DECIDING = ("rank", "preference")  # the parameters by which convergence is judged
ROWS_PER_JOURNEY = 50
SWEEP_SECONDS = between(35e-9, 90e-9)  # for a row; less where few rows are impressions


def fit(job: JourneyJob, data: Data) -> Result[JourneySummary]:
    """Fit the model to a log, and score it on the latest journeys."""
    logs = data.shards.derive(Log.of)
    progress = data.progress
    log_end = data.span[1]
    with ExitStack() as kept:
        with progress.task("Surveying the journeys"):
            indexes = kept.enter_context(logs.derive(partial(JourneyIndex.of, job.journeys.gap)).kept())
            split = choose_split(job, indexes, data.span)
            counts = indexes.total(partial(SplitCounts.of, split, log_end - micros(job.journeys.gap)))
            sizes = Sizes("journeys", counts.fitted, counts.held_out)
            holdout_warnings = split_warnings(job, sizes)
            sample = Subsample.of(job, log_end, counts.fitted, counts.held_out)
            subsampled = kept.enter_context(logs.derive(partial(sample.needed, split)).kept())
            fitted_logs = (subsampled if sample.is_everyone else logs).derive(split.fitted)
            encoding, observed, moments = fix_encoding(fitted_logs, job.spec)

        runner = ChainRunner(sample, fitted_logs, subsampled.derive(split.fitted), progress)
        earlier = reencode(PosteriorDraws.load(data.previous.files), encoding) if data.previous else None
        with runner.run("journey", encoding, earlier) as chains, progress.task("Summarising the draws"):
            order = label_order(encoding, chains.draws, earlier.draws if earlier else None)
            _save_latent_tables(chains, encoding, order, sample, indexes.derive(split.fitted))
            draws = relabel(chains.draws, order)
            posterior = to_posterior(encoding, draws)
            estimates = to_estimates(posterior)

        with progress.task("Learning what customers consider"):
            thinned = PosteriorDraws.thinned(encoding, draws)
            fitted = train_forecaster(runner.subsampled, thinned, sample, save_history=True)

        holdout: Holdout = {}
        if counts.held_out:
            ablated = fit_ablations(runner, fitted) if job.holdout.ablations else {}
            with progress.task("Training the benchmarks"):
                baselines = Baselines.train(runner.subsampled, encoding, sample)
            with progress.task("Scoring the holdout"):
                holdout = score_holdout(
                    job, subsampled.derive(sample.scored), split, {MODEL: fitted} | ablated, baselines
                )
            if not baselines:
                holdout_warnings.append(NO_BASELINES)
        journeys_scored = indexes.total(partial(_count_scored, split, sample))

    verdict, warnings = convergence.verdict(estimates, DECIDING)
    summary: JourneySummary = {
        **of_chains(chains, verdict, sizes),
        "contexts": len(contexts_in_use(posterior)),
        "journeys": counts.fitted,
        "journeys_held_out": counts.held_out,
        "journeys_scored": journeys_scored,
        "sampled": not sample.is_everyone,
        "fitted_until": pd.Timestamp(split.cutoff, unit="us", tz="UTC").isoformat(),
    }
    warnings += estimate_warnings(job, estimates, summary, counts)
    warnings += encoding_warnings(encoding, observed, moments)
    warnings += holdout_warnings
    return Result(estimates, posterior_tree(posterior, chains), summary, holdout, warnings, fitted.files())


def dry_run(job: JourneyJob, data: Data) -> list[str]:
    """Raise the errors of `fit` that show before the log is cut into journeys."""
    data.shards.map(partial(check_rows, job.spec))
    return []


def cost(job: JourneyJob, rows: Rows) -> Cost:
    """The expected time and memory of a fit to so many events."""
    events = rows["events"]
    sampled = min(events, MAX_TRAINING * ROWS_PER_JOURNEY)
    has_pilot = sampled <= PILOT_SHARE * events
    seconds = sweeps(job.fit, *(WARM if has_pilot else COLD)) * (0.005 + SWEEP_SECONDS * events)
    if has_pilot:
        seconds += SWEEP_SECONDS * sampled * job.fit.chains * PILOT_SWEEPS
    if job.holdout.ablations:  # four of them are fitted again
        seconds += 4 * sweeps(job.fit, *ABLATION) * SWEEP_SECONDS * events
    forecasts = sampled * between(50e-6, 250e-6) * (2 if job.holdout.fraction else 1)
    seconds += 14e-6 * events + forecasts
    return Cost(seconds, held=events * (55 + 8 * job.fit.chains) + 300 * sampled)


def _save_latent_tables(
    chains: Chains[Latent, Params], encoding: Encoding, order: Order, sample: Subsample, indexes: Shards[JourneyIndex]
) -> None:
    """Store the tables of journeys and customers with the run."""
    sweeps_of_draws = chains.warmup + chains.thin * np.arange(1, order.shape[1] + 1)
    chains.save(JOURNEYS_TABLE, indexes, partial(journey_table, order, sweeps_of_draws))
    if encoding.spec.customer_effects:
        chains.save(CUSTOMERS_TABLE, indexes, partial(customer_table, encoding))
        if not sample.is_everyone:
            covariance = chains.draws["covariance"].mean(axis=(0, 1))
            chains.save(SUMMARIES_TABLE, indexes, partial(summaries_table, sample, covariance))


def _count_scored(split: Split, sample: Subsample, index: JourneyIndex) -> int:
    return int((split.is_held_out(index) & sample.scores(index)).sum())
