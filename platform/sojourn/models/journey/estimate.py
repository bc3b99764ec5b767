"""Fit the journey model: split, encode, pack, sample, and summarise."""

from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.inference import diagnostics
from sojourn.inference.model import Data, Result
from sojourn.kernels.journey.layout import Shard
from sojourn.models.journey import posterior, split, trail
from sojourn.models.journey.browsing import Browsing
from sojourn.models.journey.encoding import Encoding
from sojourn.models.journey.log import PURCHASE, Log, micros
from sojourn.models.journey.pack import pack
from sojourn.models.journey.sampler import Start, sampler
from sojourn.models.journey.state import Structure
from sojourn.models.journey.survey import fix_encoding
from sojourn.schemas.journey import JourneyJob

WARMUP, DRAWS, DOUBLINGS = 250, 1000, 4
DECIDING = ("rank", "preference")


def estimate(job: JourneyJob, data: Data) -> Result:
    logs = data.shards.derive(Log.of)
    with data.progress.task("Packing journeys"):
        division = split.choose_split(job, logs, data.span)
        fitted = logs.derive(division.fitted)
        encoding, warnings = fix_encoding(fitted, job.spec)
        sizes = logs.total(partial(_sizes, division, data.span[1], job.journeys.gap))

    watched = slice(None if encoding.first_rank is not None else -1)
    schedule = diagnostics.schedule(
        job.fit, WARMUP, DRAWS, DOUBLINGS, lambda draws: posterior.population_means(encoding, draws)[..., watched]
    )
    structure = structure_of(encoding, schedule.warmup)
    with fitted.derive(partial(packed, encoding, data.span[1], job.journeys.gap)).kept() as shards:
        chains = shards.sample("journey", sampler(structure, shards.total(partial(Start.of, structure))), schedule)
        with data.progress.task("Summarising the draws"):
            order = posterior.label_order(encoding, chains.draws)
            sweeps = chains.warmup + chains.thin * np.arange(1, schedule.draws + 1)
            chains.save("journeys", fitted, partial(trail.journey_table, order, sweeps))
            if job.spec.customer_effects:
                chains.save("customers", fitted, partial(trail.customer_table, encoding.terms))
            dataset = posterior.to_posterior(encoding, posterior.relabel(chains.draws, order))
            estimates = posterior.to_estimates(dataset)

    fit, not_converged = diagnostics.verdict(estimates, DECIDING)
    fit |= {
        "contexts": len(posterior.contexts_in_use(dataset)),
        "journeys": sizes["fitted"],
        "journeys_held_out": sizes["held_out"],
        "chains": schedule.chains,
        "warmup": chains.warmup,
        "draws": schedule.draws,
        "thin": chains.thin,
    }
    warnings = not_converged + _cautions(job, estimates, fit, sizes) + warnings
    files = {"encoding.json": encoding.model_dump_json(indent=2).encode()}
    return Result(estimates, xr.DataTree.from_dict({"posterior": dataset}), fit, warnings=warnings, files=files)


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


def packed(encoding: Encoding, log_end: int, gap: timedelta, log: Log) -> Shard:
    return pack(encoding, log, Browsing.of(log, encoding.spec), log.is_open(log_end, gap))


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
