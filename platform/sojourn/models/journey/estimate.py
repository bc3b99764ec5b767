"""Fit the journey model: split, encode, sample, summarise, and score."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.modelling import convergence
from sojourn.modelling.model import Data, Result
from sojourn.modelling.shards import Chains, Shards
from sojourn.models.journey import posterior, split, trail
from sojourn.models.journey.encoding import Encoding, Source
from sojourn.models.journey.evaluation import study
from sojourn.models.journey.evaluation.rivals import Rivals
from sojourn.models.journey.fitting import Fitter
from sojourn.models.journey.log import Log
from sojourn.models.journey.prediction import memory, training
from sojourn.models.journey.prediction.forecast import Forecaster
from sojourn.models.journey.roster import Roster
from sojourn.models.journey.samples import Sample
from sojourn.models.journey.snapshot import Snapshot
from sojourn.models.journey.survey import fix_encoding
from sojourn.schemas.journey import JourneyJob
from sojourn.schemas.times import micros
from sojourn.statistics.arrays import Draws
from sojourn.statistics.diagnostics import R_HAT_LIMIT

DECIDING = ("rank", "preference")
ABLATIONS: dict[str, list[Source]] = {
    "no_past_journeys": ["past"],
    "no_query": ["query"],
    "no_clicks": ["clicks"],
    "no_filters": ["filters"],
    "purchases_only": ["query", "clicks", "filters"],
}


def estimate(job: JourneyJob, data: Data) -> Result:
    logs, progress, gap = data.shards.derive(Log.of), data.progress, job.journeys.gap
    with ExitStack() as held:
        with progress.task("Surveying the journeys"):
            rosters = held.enter_context(logs.derive(partial(Roster.of, gap)).kept())
            division = split.choose_split(job, rosters, data.span)
            sizes = rosters.total(partial(_sizes, division, data.span[1] - micros(gap)))
            sample = Sample.of(job, data.span[1], sizes["fitted"], sizes["held_out"])
            some = held.enter_context(logs.derive(partial(sample.needed, division)).kept())
            fitted = (some if sample.is_everyone else logs).derive(division.fitted)
            encoding, warnings = fix_encoding(fitted, job.spec)

        fitter = Fitter(sample, fitted, some.derive(division.fitted), progress)
        earlier = Snapshot.read(data.previous.files).carried_to(encoding) if data.previous else None
        with fitter.sampled("journey", encoding, earlier) as chains, progress.task("Summarising the draws"):
            draws = _saved(chains, encoding, earlier, sample, rosters.derive(division.fitted))
            dataset = posterior.to_posterior(encoding, draws)
            estimates = posterior.to_estimates(dataset)

        with progress.task("Learning what customers consider"):
            forecaster, holdout = training.train(fitter.some, Snapshot.of(encoding, draws), sample, remember=True), {}
        if sizes["held_out"]:
            ablated = _ablations(fitter, forecaster) if job.holdout.ablations else {}
            with progress.task("Training the benchmarks"):
                rivals = Rivals.train(fitter.some, encoding, sample)
            with progress.task("Scoring the holdout"):
                scored = some.derive(sample.scored)
                holdout = study.evaluate(job, scored, division, {study.MODEL: forecaster} | ablated, rivals)
            if not rivals:
                warnings.append("No fitted journey buys a product that it had seen, so the holdout has no benchmarks.")
        scored_journeys = rosters.total(partial(_scored, division, sample))

    verdict, not_converged = convergence.verdict(estimates, DECIDING)
    fit: dict[str, Any] = {**verdict}
    fit |= {
        "contexts": len(posterior.contexts_in_use(dataset)),
        "journeys": sizes["fitted"],
        "journeys_held_out": sizes["held_out"],
        "journeys_scored": scored_journeys,
        "sampled": not sample.is_everyone,
        "fitted_until": pd.Timestamp(division.cutoff, unit="us", tz="UTC").isoformat(),
        "chains": job.fit.chains,
        "warmup": chains.warmup,
        "draws": dataset.sizes["draw"],
        "thin": chains.thin,
    }
    warnings = not_converged + _cautions(job, estimates, fit, sizes) + warnings
    return Result(estimates, xr.DataTree.from_dict({"posterior": dataset}), fit, holdout, warnings, forecaster.files())


def _saved(
    chains: Chains, encoding: Encoding, earlier: Snapshot | None, sample: Sample, rosters: Shards[Roster]
) -> Draws:
    """Store the tables of journeys and customers, and return the draws with their labels aligned."""
    order = posterior.label_order(encoding, chains.draws, earlier.draws if earlier else None)
    sweeps = chains.warmup + chains.thin * np.arange(1, order.shape[1] + 1)
    chains.save("journeys", rosters, partial(trail.journey_table, order, sweeps))
    if encoding.spec.customer_effects:
        chains.save("customers", rosters, partial(trail.customer_table, encoding))
        if not sample.is_everyone:
            covariance = chains.draws["covariance"].mean(axis=(0, 1))
            chains.save(memory.SUMMARIES, rosters, partial(trail.belief_table, sample, covariance))
    return posterior.relabel(chains.draws, order)


def _ablations(fitter: Fitter, whole: Forecaster) -> dict[str, Forecaster]:
    """Each is fitted again without its data. Past journeys are withheld from forecasts only."""
    ablated, spec = {}, whole.encoding.spec
    has = {"past": spec.customer_effects, "query": spec.query, "filters": whole.encoding.filter_levels}
    for name, withheld in ABLATIONS.items():
        if not any(has.get(source, True) for source in withheld):
            continue
        fitter.progress.say(f"Ablation: {name.replace('_', ' ')}.")
        encoding = whole.encoding.without(withheld)
        snapshot = whole.snapshot.carried_to(encoding)
        assert snapshot
        if withheld == ["past"]:
            ablated[name] = replace(whole, snapshot=snapshot)
            continue
        with fitter.sampled(name, encoding, None if "clicks" in withheld else snapshot) as chains:
            snapshot = Snapshot.of(encoding, chains.draws)
        ablated[name] = training.train(fitter.some, snapshot, fitter.sample, remember=False)
    return ablated


def _sizes(division: split.Split, late: int, roster: Roster) -> dict[str, int]:
    fitted = division.fitted(roster)
    counts = {"fitted": len(fitted.began), "held_out": int(division.is_held_out(roster).sum())}
    return counts | {"bought": int(fitted.bought.sum()), "bought_late": int(fitted.bought[fitted.began > late].sum())}


def _scored(division: split.Split, sample: Sample, roster: Roster) -> int:
    return int((division.is_held_out(roster) & sample.scores(roster)).sum())


def _cautions(job: JourneyJob, estimates: pd.DataFrame, fit: dict[str, Any], sizes: dict[str, int]) -> list[str]:
    cautions = []
    unsettled = estimates[estimates["parameter"].isin(["customer_sd", "filter"]) & (estimates["r_hat"] > R_HAT_LIMIT)]
    if fit["converged"] and len(unsettled):
        settled = "rank effect and mean preferences" if (estimates["parameter"] == "rank").any() else "mean preferences"
        cautions.append(
            f"The {settled} have converged, but R-hat is up to {unsettled['r_hat'].max():.2f} "
            f"for {convergence.name_rows(unsettled)}. Raise fit.draws if you need those precisely."
        )
    if fit["contexts"] == job.spec.contexts > 1:
        cautions.append(f"All {job.spec.contexts} contexts are in use. The data may want more: raise spec.contexts.")
    if sizes["bought_late"] > sizes["bought"] / 3:
        cautions.append(
            f"{sizes['bought_late'] / sizes['bought']:.0%} of the purchases come from journeys begun within "
            "journeys.gap of the log's end, where only buyers count as finished. That overstates the chance of buying: "
            "give a longer log or a shorter gap."
        )
    return cautions
