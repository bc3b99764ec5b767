"""Fit the messages model: encode, segment, choose the decay rates, sample, and score."""

from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.modelling import convergence
from sojourn.modelling.holdout import is_held_out, with_intervals
from sojourn.modelling.model import Data, Result
from sojourn.modelling.shards import Partition, Shards
from sojourn.models.messages import cautions, counts, path, posterior, scores
from sojourn.models.messages.campaign import Campaign, Integers, part
from sojourn.models.messages.cells import Cells, Sums
from sojourn.models.messages.counts import count
from sojourn.models.messages.dispersion import compare_counts
from sojourn.models.messages.effects import Effects
from sojourn.models.messages.encoding import Encoding
from sojourn.models.messages.fitted import Fitted
from sojourn.models.messages.memory import Memory, survey_traces
from sojourn.models.messages.mode import state_of
from sojourn.models.messages.pack import Packed, pack
from sojourn.models.messages.policy import judge_policy
from sojourn.models.messages.profiles import history_estimates
from sojourn.models.messages.quadratic import Quadratic
from sojourn.models.messages.response import Response, middle, respond
from sojourn.models.messages.sampler import rare_stages, sampler
from sojourn.models.messages.segments import Segmentation
from sojourn.models.messages.survey import fix_encoding
from sojourn.schemas.messages import MessagesJob
from sojourn.schemas.run import ESTIMATE_COLUMNS
from sojourn.statistics.arrays import Draws, Floats

WARMUP, DRAWS, DOUBLINGS = 25, 200, 4  # the chains start close to the posterior


def dry_run(job: MessagesJob, data: Data) -> list[str]:
    count(job, data)
    return fix_encoding(job.spec, data.kinds, data.shards.derive(partial(part, job, False)))[1]


def estimate(job: MessagesJob, data: Data) -> Result:
    spec = job.spec
    campaigns, held_out = (data.shards.derive(partial(part, job, held)) for held in (False, True))
    with data.progress.task("Packing sends"):
        encoding, warnings = fix_encoding(spec, data.kinds, campaigns)
    previous = _previous(job, encoding, data.previous)

    packing = campaigns.derive(partial(pack, encoding, job.seed, previous))
    with packing.kept() as packs:
        options, flat = survey_traces(spec, packs.derive(attrgetter("timeline")))
        if previous and data.previous:
            history = path.segment_as_before(encoding, packs, previous.segmentation.size)
            files = {name: content for name, content in data.previous.files.items() if name == "path.json"}
        else:
            history, walked = path.segment(job, encoding, packs, options)
            files = {"path.json": walked.model_dump_json().encode()} if walked else {}
        segmentation, customers = Segmentation.of(history), history["customers"]
        families, misfit = compare_counts(encoding, segmentation, packs, held_out)
        structure = encoding.structure(segmentation.size, middle(options), spec.message_residuals)
        response = respond("chosen", packs, structure, segmentation, options, job.seed)
        depths = packs.total(partial(_depths, segmentation, len(spec.stages)))
        scored = held_out.total(lambda campaign: len(campaign.who)) if job.holdout.fraction else 0
        plain = _plain_logit(job, encoding, packs, segmentation) if scored else None
    approximation = Quadratic.of(structure, Sums.of(response.mode))
    chain = sampler(approximation, state_of(response.mode), rare_stages(depths.sum(axis=0)))
    watched = partial(_watched, encoding, response.memory, customers)
    with packing.derive(partial(_cells, response, segmentation)).kept() as cells:
        chains = cells.sample("messages", chain, convergence.schedule(job.fit, WARMUP, DRAWS, DOUBLINGS, watched))

    with data.progress.task("Summarising the draws"):
        means = Effects(*(chains.draws[name].mean(axis=(0, 1), dtype=float) for name in Effects._fields))
        fitted = Fitted(encoding, segmentation, response.memory, means)
        dataset = posterior.to_posterior(encoding, response.memory, customers, chains.draws)
        tables = [
            posterior.to_estimates(dataset),
            posterior.decay_estimates(response.grid, response.profile),
            history_estimates(encoding, history),
        ]
        estimates = pd.concat([table for table in tables if len(table)], ignore_index=True)[ESTIMATE_COLUMNS]
        verdict, not_converged = convergence.verdict(estimates, ["effect"])
        fit: dict[str, Any] = {**verdict}
        fit |= {"segments": int((customers > 0).sum()), "customers": int(customers.sum()), "sends": int(depths.sum())}
        fit |= {"sends_held_out": scored} | scores.in_sample(fitted, campaigns) | families
        fit |= {"chains": job.fit.chains, "warmup": chains.warmup, "draws": dataset.sizes["draw"], "thin": chains.thin}
        data.shards.save("customers", partial(_customer_table, job, fitted))
    warnings = not_converged + counts.cautions(job, data) + warnings + flat + misfit
    warnings += cautions.of_fit(job, data.kinds, fitted, depths, estimates, scored)

    holdout: dict[str, Any] = {}
    if plain:
        with data.progress.task("Scoring the holdout"):
            metrics, files["curves.json"] = scores.out_of_sample(fitted, plain, campaigns, held_out, job.seed)
            gains, doubts = judge_policy(job, fitted, data.shards.derive(partial(Campaign.of, spec)), held_out)
        metrics["model"] |= gains
        holdout = {name: with_intervals(own) for name, own in metrics.items()}
        warnings += doubts
    return Result(
        estimates, xr.DataTree.from_dict({"posterior": dataset}), fit, holdout, warnings, files | fitted.files()
    )


def _previous(job: MessagesJob, encoding: Encoding, result: Result | None) -> Fitted | None:
    """The earlier fit, if it segmented on the same things into a number of segments that the job allows."""
    if result is None:
        return None
    earlier = Fitted.load(result.files)
    bases = [
        ([(column.name, column.family) for column in one.history], one.history_covariates.design.formula)
        for one in (earlier.encoding, encoding)
    ]
    return earlier if bases[0] == bases[1] and earlier.segmentation.size in job.spec.sizes else None


def _watched(encoding: Encoding, memory: Memory, customers: Integers, draws: Draws) -> Floats:
    effects = posterior.mean_effects(encoding, memory, customers, draws)
    return effects.reshape(*effects.shape[:2], -1)


def _cells(response: Response, segmentation: Segmentation, packed: Packed) -> Cells:
    return packed.cells(response.structure, segmentation).remembering(response.memory, packed.timeline)


def _plain_logit(job: MessagesJob, encoding: Encoding, packs: Shards[Packed], segmentation: Segmentation) -> Fitted:
    """The covariates and components alone: no segments, no residuals and no memory."""
    single = segmentation._replace(own=segmentation.own[:, :1])
    response = respond("logit", packs, encoding.structure(1, (), residuals=False), single, [], job.seed)
    return Fitted(encoding, single, (), Effects.of(response.mode))


def _depths(segmentation: Segmentation, stages: int, packed: Packed) -> Integers:
    """The sends by segment, and by how many stages they passed."""
    segment = packed.histories.assign(segmentation)[0][packed.who]
    return np.bincount(segment * (stages + 1) + packed.depth, minlength=segmentation.size * (stages + 1)).reshape(
        -1, stages + 1
    )


def _customer_table(job: MessagesJob, fitted: Fitted, rows: Partition) -> pd.DataFrame:
    customers = rows["customers"]
    held_out = is_held_out(customers["customer"], job.holdout.fraction, job.seed)
    return customers[["customer"]].assign(segment=fitted.segments(customers) + 1, held_out=held_out)
