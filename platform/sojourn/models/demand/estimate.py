"""Fit the demand model: encode, pack, search, resample, score, and summarise."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from sojourn.modelling.model import Counts, Data, Result
from sojourn.modelling.shards import Partition, Shards
from sojourn.models.demand import quantities, residuals, scoring
from sojourn.models.demand import saved as saving
from sojourn.models.demand.cautions import cautions
from sojourn.models.demand.cells import Cells, about, ask, numbered, split
from sojourn.models.demand.dependence import estimate_dependence
from sojourn.models.demand.encoding import Encoding, fix_encoding
from sojourn.models.demand.inputs import Formulas
from sojourn.models.demand.likelihood import Blocks
from sojourn.models.demand.outcomes import Outcome, infer
from sojourn.models.demand.pack import Block
from sojourn.models.demand.predict import repricing
from sojourn.models.demand.search import search
from sojourn.models.demand.vectors import Strata
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.errors import InputError, quoted
from sojourn.statistics.mapreduce import add_up, run_map_reduce

MAX_GROUPS = 1000
CURVES, RESIDUALS = "curves.json", "residuals.json"


def count(job: DemandJob, data: Data) -> Counts:
    return Counts(data.shards.total(partial(_counts, job)))


def dry_run(job: DemandJob, data: Data) -> list[str]:
    fitted = data.shards.derive(partial(grouped, job, False))
    encodings, warnings = encode(job, fitted)
    if job.dependence:
        Strata.find(job.dependence, list(encodings), fitted)
    count_clusters(job, fitted.derive(partial(packed, job, encodings)))
    return warnings


def estimate(job: DemandJob, data: Data) -> Result:
    held_out = data.shards.derive(partial(grouped, job, True))
    with data.shards.derive(partial(grouped, job, False)).kept() as fitted:
        with data.progress.task("Packing bookings"):
            encodings, warnings = encode(job, fitted)
            strata = job.dependence and Strata.find(job.dependence, list(encodings), fitted)
        with fitted.derive(partial(packed, job, encodings)).kept() as blocks:
            clusters = count_clusters(job, blocks)
            searches = search(job, blocks, encodings, saving.load(data.previous))
            outcomes = infer(job, blocks, searches, clusters)
        saved = {group: outcome.saved for group, outcome in outcomes.items()}
        with data.progress.task("Residuals and best prices"):
            fitted.save("fitted", partial(residuals.table, job, saved))
            for group, outcome in outcomes.items():
                sums = run_map_reduce(ask(group, partial(repricing, job, outcome.saved)), fitted.total)
                outcome.fit["pricing"] = {name: total / outcome.fit["rows"] for name, total in sums.items()}
                warnings += [about(group, one) for one in cautions(job, group, outcome.fit, outcome.estimates[0].table)]
        parts = [part for outcome in outcomes.values() for part in outcome.estimates]
        draws = {"posterior": quantities.dataset([outcome.estimates[0] for outcome in outcomes.values()])}
        fit, holdout = _overall(job, outcomes), {}
        if job.holdout.fraction:
            with data.progress.task("Scoring the holdout"):
                holdout = scoring.score(job, searches, fitted, held_out)
                warnings += _unscored(held_out.total(_group_names), set(saved))
        if strata and not (job.holdout.refit and job.holdout.fraction):  # the refit's would replace it
            spearman, fit["dependence"], unsettled = estimate_dependence(job, saved, strata, fitted)
            warnings += unsettled
            if spearman:
                parts, draws["dependence"] = [*parts, spearman], quantities.dataset([spearman])
    estimates = pd.concat([part.table for part in parts], ignore_index=True)
    return Result(
        estimates, xr.DataTree.from_dict(draws), fit, holdout, warnings, saving.dump(saved) | _tables(outcomes)
    )


def grouped(job: DemandJob, held_out: bool, shard: Partition) -> dict[str, Cells]:
    columns = Formulas.of(job.spec).cell_columns
    return {group: Cells.of(columns, rows) for group, rows in split(job, held_out, shard).items()}


def encode(job: DemandJob, fitted: Shards[Mapping[str, Cells]]) -> tuple[dict[str, Encoding], list[str]]:
    """Of each group, and warnings."""
    names, encodings, warnings = sorted(fitted.total(_group_names)), {}, []
    if not names:
        raise InputError("Every flight fell into the holdout. Lower holdout.fraction.")
    if len(names) > MAX_GROUPS:
        raise InputError(f"spec.by makes {len(names):,} groups, and the limit is {MAX_GROUPS:,}. Use fewer columns.")
    for group in names:
        try:
            encodings[group], found = run_map_reduce(fix_encoding(group, Formulas.of(job.spec)), fitted.total)
        except InputError as error:
            raise InputError(about(group, str(error))) from None
        warnings += [about(group, warning) for warning in found]
    return encodings, warnings


def packed(job: DemandJob, encodings: Mapping[str, Encoding], groups: Mapping[str, Cells]) -> dict[str, Block]:
    return {group: Block.of(job, encodings[group], cells) for group, cells in groups.items()}


def count_clusters(job: DemandJob, blocks: Shards[Blocks]) -> dict[str, dict[str, int]]:
    """For each group, in each of its blocks."""
    clusters = blocks.total(_clusters)
    for group, counts in clusters.items():
        if sum(counts.values()) < 2:
            fault = f'all fitted rows have the same "{job.spec.cluster}", so no interval can be given'
            raise InputError(about(group, f"spec.cluster: {fault}. Give the bookings of more than one."))
    return clusters


def _counts(job: DemandJob, shard: Partition) -> dict[str, int]:
    rows = shard["bookings"]
    flights = numbered(rows, ["flight", job.dependence.departure if job.dependence else job.spec.cluster])
    return {"flights": int(flights.max(initial=-1)) + 1, "bookings": int(rows["bookings"].sum())}


def _group_names(groups: Mapping[str, Cells]) -> set[str]:
    return set(groups)


def _clusters(blocks: Blocks) -> dict[str, dict[str, int]]:
    return {group: {block.name: block.clusters} for group, block in blocks.items()}


def _unscored(held_out: set[str], fitted: set[str]) -> list[str]:
    if lost := sorted(held_out - fitted):
        return [
            f"All flights of {quoted(lost, 5)} in spec.by fell into the holdout, so they were not fitted or scored."
        ]
    return [] if held_out else ["No flight fell into the holdout, so nothing was scored. Raise holdout.fraction."]


def _overall(job: DemandJob, outcomes: Mapping[str, Outcome]) -> dict[str, Any]:
    """The summary's `fit`. With `by`, it has the totals, and each group's own under `groups`."""
    fits = {group: outcome.fit for group, outcome in outcomes.items()}
    if not job.spec.by:
        return fits[""]
    added = ["log_likelihood", "degrees_of_freedom", "bic", "rows", "replicates", "failed_replicates"]
    totals = {name: sum(fit[name] for fit in fits.values()) for name in added}
    squares = sum(outcome.residuals.squares.sum() for outcome in outcomes.values())
    return totals | {
        "converged": all(fit["converged"] for fit in fits.values()),
        "segments": max(fit["segments"] for fit in fits.values()),
        "dispersion": float(squares / max(totals["rows"] - totals["degrees_of_freedom"], 1)),
        "groups": fits,
    }


def _tables(outcomes: Mapping[str, Outcome]) -> dict[str, bytes]:
    """What the report draws."""
    curves = pd.concat([outcome.curves.assign(group=group) for group, outcome in outcomes.items()])
    means = add_up(outcome.residuals for outcome in outcomes.values()).means()
    return {
        name: table.to_json(orient="records").encode() for name, table in {CURVES: curves, RESIDUALS: means}.items()
    }
