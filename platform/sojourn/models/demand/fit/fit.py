"""Fit the demand model: encode, choose the segments, find intervals, score the holdout, and sample the copula."""

from collections.abc import Mapping
from functools import partial

import pandas as pd
import xarray as xr

from sojourn.modelling.cost import Cost, Rows, between, sweeps
from sojourn.modelling.estimates import joined, posterior_tree
from sojourn.modelling.holdout import Holdout, check_split
from sojourn.modelling.model import Data, Result
from sojourn.models.demand.data.cells import held_out_cells, split_sizes, training_cells
from sojourn.models.demand.data.groups import group_names
from sojourn.models.demand.data.shard import count_clusters, pack
from sojourn.models.demand.data.zeros import groups_without_zeros
from sojourn.models.demand.encoding.encoding import fix_encoding
from sojourn.models.demand.estimates.estimates import dataset
from sojourn.models.demand.estimates.residuals import fitted_table
from sojourn.models.demand.estimation.copula.vectors import Strata
from sojourn.models.demand.estimation.identification import identified_gram
from sojourn.models.demand.estimation.selection import select_models
from sojourn.models.demand.evaluate import score_holdout
from sojourn.models.demand.fit.best_prices import price_ranges, summarise_pricing
from sojourn.models.demand.fit.dependence import DOUBLINGS, DRAWS, WARMUP, DependenceResult, fit_dependence
from sojourn.models.demand.fit.inference import GroupResult, infer
from sojourn.models.demand.fit.summary import summarise_fit
from sojourn.models.demand.fitted import FITS, FITTED_TABLE, DemandSummary, Fitted, GroupFit
from sojourn.models.demand.warnings import dependence_warnings, group_warnings, holdout_warnings
from sojourn.schemas.demand import DemandJob
from sojourn.statistics.mapreduce import add_up, run_map_reduce

BYTES_PER_ROW = 300
ABSORBED_PASSES = 3  # over the rows, for each evaluation of the likelihood


def fit(job: DemandJob, data: Data) -> Result[DemandSummary]:
    """The whole fit. Each group of `spec.by` has a model of its own, and all go through each stage together."""
    sizes = split_sizes(job, data.shards)
    split_warnings = check_split(job.holdout.fraction, sizes)
    held_out = data.shards.derive(partial(held_out_cells, job))
    with data.shards.derive(partial(training_cells, job)).kept() as training:
        with data.progress.task("Packing bookings"):
            encodings, warnings = fix_encoding(job, training)
            strata = Strata.find(job.dependence, list(encodings), training) if job.dependence else None

        with training.derive(partial(pack, job, encodings)).kept() as blocks:
            clusters = count_clusters(job, blocks)
            selections = select_models(job, blocks, encodings, _earlier_fits(data))
            results = infer(job, blocks, selections, clusters)

        with data.progress.task("Residuals and best prices"):
            without_zeros = groups_without_zeros(job.spec, data.shards)  # of which `inputs.screen` has warned
            fits = {}
            for group, result in results.items():
                found = {"price_ranges": price_ranges(job, group, training), "lacks_zeros": group in without_zeros}
                fits[group] = result.fit.model_copy(update=found)
                if group in without_zeros:
                    result.summary["lacks_zeros"] = True
                else:
                    result.summary["pricing"] = summarise_pricing(job, group, fits[group], result.variation, training)
                warnings += group_warnings(job, group, result.summary, result.estimates.table)
            training.save(FITTED_TABLE, partial(fitted_table, job, fits))

        holdout: Holdout = {}
        warnings += split_warnings
        if sizes.held_out:
            with data.progress.task("Scoring the holdout"):
                holdout = score_holdout(job, selections, training, held_out)
                warnings += holdout_warnings(held_out.total(group_names), set(fits))

        dependence = None
        will_refit = job.holdout.refit and job.holdout.fraction  # and that fit's copula would replace this one's
        if strata and not will_refit:
            dependence = fit_dependence(job, fits, strata, training)
            warnings += dependence_warnings(dependence.warnings if dependence else None)

    summary = summarise_fit(job, results, sizes)
    if strata and not will_refit:
        summary["dependence"] = dependence.summary if dependence else {}
    estimates, posterior = _estimates_and_draws(results, dependence)
    return Result(estimates, posterior, summary, holdout, warnings, _fitted(fits, results).files())


def dry_run(job: DemandJob, data: Data) -> list[str]:
    """The errors and warnings that `fit` would give before its long work."""
    split_warnings = check_split(job.holdout.fraction, split_sizes(job, data.shards))
    training = data.shards.derive(partial(training_cells, job))
    encodings, warnings = fix_encoding(job, training)
    if job.dependence:
        Strata.find(job.dependence, list(encodings), training)
    with training.derive(partial(pack, job, encodings)).kept() as blocks:
        count_clusters(job, blocks)
        for group, encoding in encodings.items():
            run_map_reduce(identified_gram(group, encoding), blocks.total)
    return warnings + split_warnings


def cost(job: DemandJob, rows: Rows) -> Cost:
    """The expected time and memory of a fit. Both grow in proportion to the rows."""
    started_segments = job.spec.starts * sum(segments for segments in job.spec.segments if segments > 1)
    seconds_per_row = (4 + started_segments) * between(2e-6, 8e-6)
    seconds_per_row += job.bootstrap.replicates * between(0.3e-6, 2e-6)
    if job.spec.absorb:
        seconds_per_row *= ABSORBED_PASSES
    if job.holdout.fraction:
        seconds_per_row += between(20e-6, 60e-6)
    if job.dependence:
        seconds_per_row += 0.1e-6 * sweeps(job.fit, WARMUP, DRAWS, DOUBLINGS)
    return Cost(rows["bookings"] * seconds_per_row, BYTES_PER_ROW * rows["bookings"])


def _earlier_fits(data: Data) -> Mapping[str, GroupFit]:
    if data.previous and FITS.is_in(data.previous.files):
        return Fitted.load(data.previous.files).groups
    return {}


def _estimates_and_draws(
    results: Mapping[str, GroupResult], dependence: DependenceResult | None
) -> tuple[pd.DataFrame, xr.DataTree]:
    """The content of estimates.csv and of posterior.nc. The latter's `sample_stats` are of the copula's chains."""
    tables = [table for result in results.values() for table in result.tables]
    draws = dataset([result.estimates for result in results.values()])
    if dependence is None:
        return joined(tables), posterior_tree(draws)
    posterior = posterior_tree(draws, dependence.chains, dependence=dataset([dependence.estimates]))
    return joined([*tables, dependence.estimates.table]), posterior


def _fitted(fits: Mapping[str, GroupFit], results: Mapping[str, GroupResult]) -> Fitted:
    variations = {group: result.variation for group, result in results.items()}
    curves = pd.concat([result.curves.assign(group=group) for group, result in results.items()])
    residuals = add_up(result.residuals for result in results.values())
    return Fitted.of(fits, variations, curves, residuals.means())
