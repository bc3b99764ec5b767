"""From each group's chosen fit to its estimates, curves and summary, with intervals."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from sojourn.modelling.shards import Shards
from sojourn.models.demand.data.groups import group_total
from sojourn.models.demand.data.resample import ClusterCounts
from sojourn.models.demand.data.shard import Block, Blocks
from sojourn.models.demand.estimates.curves import binned_sums, curves
from sojourn.models.demand.estimates.estimates import Estimates, of_fit, of_uncorrected
from sojourn.models.demand.estimates.residuals import ResidualSums, dispersion
from sojourn.models.demand.estimates.uncertainty import Bootstrap, DeltaMethod, Uncertainty
from sojourn.models.demand.estimation import bootstrap, first_stage
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.models.demand.estimation.penalised import PenalisedFit
from sojourn.models.demand.estimation.sandwich import instrument_f, sandwich
from sojourn.models.demand.estimation.selection import Selection, fit_uncorrected
from sojourn.models.demand.fitted import Candidate, CandidateSummary, GroupFit, GroupSummary, SplineSummary
from sojourn.schemas.demand import DemandJob
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce, run_map_reduce
from sojourn.statistics.streams import generator


@dataclass(frozen=True)
class GroupResult:
    """All that the run keeps of one group."""

    fit: GroupFit
    estimates: Estimates
    uncorrected: Estimates | None  # of the same model without the instrument, if there is one
    curves: pd.DataFrame
    residuals: ResidualSums
    summary: GroupSummary

    @property
    def tables(self) -> list[pd.DataFrame]:
        """The group's rows of estimates.csv."""
        return [part.table for part in (self.estimates, self.uncorrected) if part]


def infer(
    job: DemandJob, blocks: Shards[Blocks], selections: Sequence[Selection], clusters: Mapping[str, ClusterCounts]
) -> dict[str, GroupResult]:
    """Each group's results, with intervals from its bootstrap replicates or else from its clustered covariance."""
    computations = [partial(_covariances, selection) for selection in selections]
    covariances = blocks.solve("errors", computations, "Standard errors")

    count = job.bootstrap.replicates
    refits = []
    for selection, arrays in zip(selections, covariances, strict=True):
        for number in range(count):
            drawn = bootstrap.resample(job.seed, selection.group, clusters[selection.group], number)
            refits.append(partial(bootstrap.replicate, selection, arrays["curvature"], drawn))
    replicates = blocks.solve("bootstrap", refits, "Bootstrap") if refits else []

    results = {}
    for position, (selection, arrays) in enumerate(zip(selections, covariances, strict=True)):
        own_replicates = replicates[position * count : (position + 1) * count]
        cluster_count = sum(clusters[selection.group].values())
        computation = _group_result(job.seed, selection, arrays, own_replicates, cluster_count)
        results[selection.group] = run_map_reduce(computation, blocks.total)
    return results


def _covariances(selection: Selection) -> MapReduce[Blocks, Arrays]:
    """The chosen fit's `sandwich`. With an instrument, also the fit without it and that fit's covariance."""
    arrays = yield from sandwich(selection, selection.chosen)
    if selection.encoding.instrument:
        uncorrected = yield from fit_uncorrected(selection)
        its_sandwich = yield from sandwich(selection, uncorrected)
        arrays |= uncorrected.to_arrays() | {"uncorrected": its_sandwich["covariance"]}
    return arrays


def _group_result(
    seed: int, selection: Selection, covariances: Arrays, replicates: Sequence[Arrays], clusters: int
) -> MapReduce[Blocks, GroupResult]:
    group = selection.group
    encoding = selection.encoding
    parameters = selection.parameters(selection.chosen)
    converged = bootstrap.converged_replicates(selection, replicates)
    uses_bootstrap = len(converged) > max(1, len(replicates) / 2)
    uncertainty: Uncertainty
    if uses_bootstrap:
        uncertainty = Bootstrap([parameters, *converged])
    else:
        uncertainty = DeltaMethod.of(encoding, parameters, covariances["covariance"], clusters)

    rng = generator(seed, zlib.crc32(f"draws {group}".encode()))
    sums = yield from binned_sums(group, encoding.controls.splines, uncertainty.points)
    estimates = of_fit(group, encoding, uncertainty, sums, rng)
    residuals = yield from group_total(group, partial(ResidualSums.of, parameters))
    chosen = selection.chosen
    summary: GroupSummary = {
        "converged": bool(chosen.converged),
        "segments": chosen.segments,
        "log_likelihood": chosen.log_likelihood,
        "degrees_of_freedom": chosen.degrees_of_freedom,
        "bic": chosen.bic,
        "dispersion": dispersion(residuals.squares.sum(), encoding.rows, chosen.degrees_of_freedom),
        "rows": encoding.rows,
        "clusters": clusters,
        "intervals": "bootstrap" if uses_bootstrap else "clustered",
        "replicates": len(replicates),
        "failed_replicates": len(replicates) - len(converged),
        "splines": _summarise_splines(selection, covariances["curvature"]),
        "candidates": [_summarise_candidate(candidate) for candidate in selection.candidates],
    }

    uncorrected = None
    if encoding.instrument:
        uncorrected = yield from _uncorrected_estimates(selection, covariances, clusters, rng)
        summary["first_stage"] = {
            "f": instrument_f(selection, covariances["covariance"]),
            "partial_r_squared": first_stage.partial_r_squared(encoding, selection.gram),
        }
        summary["uncorrected"] = _summarise_candidate(PenalisedFit.from_arrays(covariances))
    fit = yield from _stored_fit(selection)
    return GroupResult(fit, estimates, uncorrected, curves(encoding, uncertainty, sums), residuals, summary)


def _uncorrected_estimates(
    selection: Selection, covariances: Arrays, clusters: int, rng: Generator
) -> MapReduce[Blocks, Estimates]:
    parameters = selection.parameters(PenalisedFit.from_arrays(covariances))
    uncertainty = DeltaMethod.of(selection.encoding, parameters, covariances["uncorrected"], clusters)
    sums = yield from binned_sums(selection.group, [], uncertainty.points)
    return of_uncorrected(selection.group, selection.encoding, uncertainty, sums, rng)


def _stored_fit(selection: Selection) -> MapReduce[Blocks, GroupFit]:
    chosen = selection.chosen
    log_mean_control = np.zeros(chosen.segments)
    if selection.encoding.instrument:
        by_shard = yield from group_total(selection.group, partial(_log_sum_control, selection.parameters(chosen)))
        log_mean_control = special.logsumexp(by_shard, axis=0) - np.log(selection.encoding.rows)
    candidates = {
        fit.segments: Candidate(point=fit.point.tolist(), smoothing=fit.smoothing.tolist())
        for fit in selection.candidates
    }
    return GroupFit(
        encoding=selection.encoding,
        segments=chosen.segments,
        candidates=candidates,
        first=chosen.first_stage.tolist(),
        shock=log_mean_control.tolist(),
    )


def _log_sum_control(parameters: Parameters, block: Block) -> list[Floats]:
    """Each segment's log Σ exp(γ·ξ) over the rows. It is in a list, so that the shards' are joined and not added."""
    residual = first_stage.residual(parameters.first_stage, block)
    return [special.logsumexp(np.outer(residual, parameters.control), axis=0)]


def _summarise_candidate(fit: PenalisedFit) -> CandidateSummary:
    return {
        "converged": bool(fit.converged),
        "segments": fit.segments,
        "log_likelihood": fit.log_likelihood,
        "degrees_of_freedom": fit.degrees_of_freedom,
        "bic": fit.bic,
    }


def _summarise_splines(selection: Selection, curvature: Floats) -> list[SplineSummary]:
    """Each spline's smoothing, from the penalised curvature F + P. A coefficient's df is its entry of (F + P)⁻¹F."""
    chosen = selection.chosen
    problem = selection.problem(chosen)
    by_coefficient = problem.parameters(1 - np.diag(np.linalg.solve(curvature, problem.penalty.at(chosen.smoothing))))
    parts = [("baseline", selection.encoding.baseline, by_coefficient.baseline[None])]
    if chosen.segments > 1:
        parts.append(("mix", selection.encoding.mix, by_coefficient.mix))
    weights = iter((10**chosen.smoothing).tolist())
    summaries = []
    for part, basis, degrees_of_freedom in parts:
        for spline, span in zip(basis.splines, basis.spans, strict=True):
            summary: SplineSummary = {
                "part": part,
                "term": spline.text,
                "k": spline.size,
                "degrees_of_freedom": degrees_of_freedom[:, span].sum(axis=1).mean(),
                "penalty": next(weights),
            }
            summaries.append(summary)
    return summaries
