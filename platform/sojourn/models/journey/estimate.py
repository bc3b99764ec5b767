"""Fit the journey model: split, encode, pack, sample, summarise, and score."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.inference import diagnostics
from sojourn.inference.compute import Chains, Shards
from sojourn.inference.model import Data, Result
from sojourn.kernels.journey.layout import Tiles
from sojourn.models.journey import posterior, split, trail
from sojourn.models.journey.encoding import Encoding, Source
from sojourn.models.journey.evaluation import study
from sojourn.models.journey.evaluation.rivals import Rivals
from sojourn.models.journey.log import PURCHASE, Log
from sojourn.models.journey.pack import pack
from sojourn.models.journey.prediction import training
from sojourn.models.journey.prediction.forecast import Forecaster
from sojourn.models.journey.sampler import Start, sampler
from sojourn.models.journey.snapshot import Snapshot
from sojourn.models.journey.state import Structure
from sojourn.models.journey.survey import fix_encoding
from sojourn.models.journey.tiles import deal
from sojourn.schemas.journey import JourneyJob
from sojourn.schemas.times import micros

WARMUP, DRAWS, DOUBLINGS = 250, 1000, 4
WARM_WARMUP = 50
DECIDING = ("rank", "preference")
ABLATIONS: dict[str, list[Source]] = {
    "no_past_journeys": ["past"],
    "no_query": ["query"],
    "no_clicks": ["clicks"],
    "no_filters": ["filters"],
    "purchases_only": ["query", "clicks", "filters"],
}


def estimate(job: JourneyJob, data: Data) -> Result:
    logs, progress = data.shards.derive(Log.of), data.progress
    with progress.task("Packing journeys"):
        division = split.choose_split(job, logs, data.span)
        fitted = logs.derive(division.fitted)
        encoding, warnings = fix_encoding(fitted, job.spec)
        sizes = logs.total(partial(_sizes, division, data.span[1], job.journeys.gap))

    earlier = Snapshot.read(data.previous.files).carried_to(encoding) if data.previous else None
    with _sampled("journey", job, data, fitted, encoding, earlier) as chains, progress.task("Summarising the draws"):
        order = posterior.label_order(encoding, chains.draws, earlier.draws if earlier else None)
        sweeps = chains.warmup + chains.thin * np.arange(1, order.shape[1] + 1)
        chains.save("journeys", fitted, partial(trail.journey_table, order, sweeps))
        if job.spec.customer_effects:
            chains.save("customers", fitted, partial(trail.customer_table, encoding.terms))
        draws = posterior.relabel(chains.draws, order)
        dataset = posterior.to_posterior(encoding, draws)
        estimates = posterior.to_estimates(dataset)

    sample, holdout = training.Sample(job, data.span[1], sizes["fitted"]), {}
    with progress.task("Learning what customers consider"):
        forecaster = training.train(fitted, Snapshot.of(encoding, draws), sample, remember=True)
    if sizes["held_out"]:
        ablated = _ablations(job, data, fitted, forecaster, sample) if job.holdout.ablations else {}
        with progress.task("Training the benchmarks"):
            rivals = Rivals.train(fitted, encoding, sample)
        with progress.task("Scoring the holdout"):
            holdout = study.evaluate(job, logs, division, {study.MODEL: forecaster} | ablated, rivals)
        if not rivals:
            warnings.append("No fitted journey buys a product that it had seen, so the holdout has no benchmarks.")

    fit, not_converged = diagnostics.verdict(estimates, DECIDING)
    fit |= {
        "contexts": len(posterior.contexts_in_use(dataset)),
        "journeys": sizes["fitted"],
        "journeys_held_out": sizes["held_out"],
        "fitted_until": pd.Timestamp(division.cutoff, unit="us", tz="UTC").isoformat(),
        "chains": job.fit.chains,
        "warmup": chains.warmup,
        "draws": order.shape[1],
        "thin": chains.thin,
    }
    warnings = not_converged + _cautions(job, estimates, fit, sizes) + warnings
    return Result(estimates, xr.DataTree.from_dict({"posterior": dataset}), fit, holdout, warnings, forecaster.files())


@contextmanager
def _sampled(
    name: str, job: JourneyJob, data: Data, fitted: Shards[Log], encoding: Encoding, earlier: Snapshot | None
) -> Iterator[Chains]:
    watched = slice(None if encoding.first_rank is not None else -1)
    schedule = diagnostics.schedule(
        job.fit,
        WARM_WARMUP if earlier and not encoding.withheld else WARMUP,
        DRAWS,
        0 if encoding.withheld else DOUBLINGS,
        lambda draws: posterior.population_means(encoding, draws)[..., watched],
    )
    structure = structure_of(encoding, schedule.warmup)
    with fitted.derive(partial(packed, encoding, data.span[1], job.journeys.gap)).kept() as shards:
        start = shards.total(partial(Start.of, structure))
        yield shards.sample(name, sampler(structure, start, earlier.draws if earlier else None), schedule)


def _ablations(
    job: JourneyJob, data: Data, fitted: Shards[Log], whole: Forecaster, sample: training.Sample
) -> dict[str, Forecaster]:
    """Each is fitted again without its data. Past journeys are withheld from forecasts only."""
    ablated = {}
    has = {"past": job.spec.customer_effects, "query": job.spec.query, "filters": whole.encoding.filter_levels}
    for name, withheld in ABLATIONS.items():
        if not any(has.get(source, True) for source in withheld):
            continue
        data.progress.say(f"Ablation: {name.replace('_', ' ')}.")
        encoding = whole.encoding.without(withheld)
        snapshot = whole.snapshot.carried_to(encoding)
        assert snapshot
        if withheld == ["past"]:
            ablated[name] = replace(whole, snapshot=snapshot)
            continue
        with _sampled(name, job, data, fitted, encoding, None if "clicks" in withheld else snapshot) as chains:
            ablated[name] = training.train(fitted, Snapshot.of(encoding, chains.draws), sample, remember=False)
    return ablated


def structure_of(encoding: Encoding, tuning: int) -> Structure:
    return Structure(
        size=len(encoding.terms),
        intercepts=len(encoding.intercepts),
        contexts=encoding.spec.contexts,
        customer_effects=encoding.spec.customer_effects,
        query=encoding.query,
        filter_levels=len(encoding.filter_levels),
        to_user_scale=encoding.to_user_scale[:-1, :-1],
        tuning=tuning,
    )


def packed(encoding: Encoding, log_end: int, gap: timedelta, log: Log) -> Tiles:
    return deal(pack(encoding, log, encoding.browse(log), log.is_open(log_end, gap)))


def _sizes(division: split.Split, log_end: int, gap: timedelta, log: Log) -> dict[str, int]:
    fitted = division.fitted(log)
    late = log_end - fitted.began < micros(gap)
    counts = {"fitted": fitted.journeys, "held_out": division.held_out(log).journeys}
    return counts | {"bought": int(fitted.has(PURCHASE).sum()), "bought_late": int((fitted.has(PURCHASE) & late).sum())}


def _cautions(job: JourneyJob, estimates: pd.DataFrame, fit: dict[str, Any], sizes: dict[str, int]) -> list[str]:
    cautions = []
    unsettled = estimates[
        estimates["parameter"].isin(["customer_sd", "filter"]) & (estimates["r_hat"] > diagnostics.R_HAT_LIMIT)
    ]
    if fit["converged"] and len(unsettled):
        cautions.append(
            f"The rank effect and mean preferences have converged, but R-hat is up to {unsettled['r_hat'].max():.2f} "
            f"for {diagnostics.name_rows(unsettled)}. Raise fit.draws if you need those precisely."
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
