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
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.estimates.curves import binned_sums, curves, widened
from sojourn.models.demand.estimates.estimates import Estimates, of_fit, of_uncorrected
from sojourn.models.demand.estimates.residuals import ResidualSums, dispersion
from sojourn.models.demand.estimates.uncertainty import Bootstrap, DeltaMethod, Uncertainty
from sojourn.models.demand.estimates.variation import Variation
from sojourn.models.demand.estimation import bootstrap, first_stage
from sojourn.models.demand.estimation.candidates import Selection
from sojourn.models.demand.estimation.likelihood import Responses
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.models.demand.estimation.penalised import PenalisedFit
from sojourn.models.demand.estimation.penalties import RIDGE
from sojourn.models.demand.estimation.sandwich import instrument_f, sandwich
from sojourn.models.demand.estimation.selection import fit_uncorrected
from sojourn.models.demand.fit.group_summary import add_optional_keys, summarise_candidate, summarise_splines
from sojourn.models.demand.fitted import Candidate, GroupFit, GroupSummary
from sojourn.schemas.demand import DemandJob
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce, run_map_reduce
from sojourn.statistics.streams import generator

LIGHT_SMOOTHING = 0.0  # a penalty of weight 1, which leaves next to no bias


@dataclass(frozen=True)
class GroupResult:
    """All that the run keeps of one group."""

    fit: GroupFit
    variation: Variation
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
    # A checkpoint of format 1 holds the errors and replicates of the fit with the lowest plain BIC.
    suffix = "" if all(selection.is_plain_choice for selection in selections) else "-scaled"
    computations = [partial(_covariances, selection) for selection in selections]
    covariances = blocks.solve(f"errors{suffix}", computations, "Standard errors")

    count = job.bootstrap.replicates
    refits = []
    for selection, arrays in zip(selections, covariances, strict=True):
        for number in range(count):
            drawn = bootstrap.resample(job.seed, selection.group, clusters[selection.group], number)
            refits.append(partial(bootstrap.replicate, selection, arrays["curvature"], drawn))
    replicates = blocks.solve(f"bootstrap{suffix}", refits, "Bootstrap") if refits else []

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
        arrays |= uncorrected.to_arrays()
        arrays |= {"uncorrected": its_sandwich["covariance"], "uncorrected_response": its_sandwich["response"]}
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
        uncertainty = _delta_method(
            selection, selection.chosen, covariances["covariance"], covariances.get("response"), clusters
        )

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
        "splines": summarise_splines(selection, covariances["curvature"]),
        "candidates": [summarise_candidate(candidate) for candidate in selection.candidates],
    }

    add_optional_keys(selection, summary)

    uncorrected = None
    if encoding.instrument:
        uncorrected = yield from _uncorrected_estimates(selection, covariances, clusters, rng)
        summary["first_stage"] = {
            "f": instrument_f(selection, covariances["covariance"]),
            "partial_r_squared": first_stage.partial_r_squared(encoding, selection.gram.matrix),
        }
        summary["uncorrected"] = summarise_candidate(PenalisedFit.from_arrays(covariances))
    bands = curves(encoding, uncertainty, sums)
    points = uncertainty.points
    if rough := (yield from _rough_fit(selection, clusters)):
        rough_sums = yield from binned_sums(group, encoding.controls.splines, rough.points)
        bands = widened(bands, curves(encoding, rough, rough_sums))
        points = [*points, rough.points[0]]
    shocks = yield from _shocks(selection, points)
    variation = Variation(
        points=np.array([point.point for point in points]),
        absorbed=np.array([point.absorbed for point in points]),
        shocks=shocks,
        effect_variance=_effect_variance(encoding, covariances, summary["dispersion"]),
        clusters=0 if uses_bootstrap else clusters,
        ends_with_rough_fit=rough is not None,
    )
    return GroupResult(_stored_fit(selection, shocks[0]), variation, estimates, uncorrected, bands, residuals, summary)


def _delta_method(
    selection: Selection, fit: PenalisedFit, covariance: Floats, response: Floats | None, clusters: int
) -> DeltaMethod:
    """A checkpoint of format 1 has no `response`, and no absorbed effects either."""
    responses = Responses(np.empty((0, len(fit.point))) if response is None else response, selection.gram.response)
    return DeltaMethod.of(selection.encoding, selection.parameters(fit), covariance, responses, clusters)


def _rough_fit(selection: Selection, clusters: int) -> MapReduce[Blocks, DeltaMethod | None]:
    """The chosen mixture with light smoothing. None for one segment, or if the chosen smoothing is no heavier.

    BIC often makes a spline of the mix a straight line. That biases the curves, and no spread of replicates shows it.
    """
    chosen = selection.chosen
    smoothing = np.minimum(chosen.smoothing, LIGHT_SMOOTHING)
    if chosen.segments == 1 or (smoothing == chosen.smoothing).all():
        return None
    rough, _ = yield from selection.problem(chosen).fit(chosen.point, smoothing)
    if not rough.converged:
        return None
    arrays = yield from sandwich(selection, rough)
    return _delta_method(selection, rough, arrays["covariance"], arrays["response"], clusters)


def _effect_variance(encoding: Encoding, covariances: Arrays, dispersion: float) -> Floats:
    """The variance of each effect of the largest absorbed term, given all else. It stands for the other terms' too."""
    if not encoding.absorbed:
        return np.empty(0)
    sizes = encoding.absorbed_sizes
    is_largest = np.repeat(np.arange(len(sizes)) == np.argmax(sizes), sizes)
    return np.where(is_largest, max(dispersion, 1.0) / (covariances["information"] + RIDGE), 0.0)


def _uncorrected_estimates(
    selection: Selection, covariances: Arrays, clusters: int, rng: Generator
) -> MapReduce[Blocks, Estimates]:
    fit = PenalisedFit.from_arrays(covariances)
    response = covariances.get("uncorrected_response")
    uncertainty = _delta_method(selection, fit, covariances["uncorrected"], response, clusters)
    sums = yield from binned_sums(selection.group, [], uncertainty.points)
    return of_uncorrected(selection.group, selection.encoding, uncertainty, sums, rng)


def _stored_fit(selection: Selection, shock: Floats) -> GroupFit:
    chosen = selection.chosen
    candidates = {
        fit.segments: Candidate(point=fit.point.tolist(), smoothing=fit.smoothing.tolist())
        for fit in selection.candidates
    }
    return GroupFit(
        encoding=selection.encoding,
        segments=chosen.segments,
        candidates=candidates,
        first=chosen.first_stage.tolist(),
        shock=shock.tolist(),
        absorbed=chosen.absorbed.tolist(),
        overdispersion=chosen.overdispersion,
    )


def _shocks(selection: Selection, points: Sequence[Parameters]) -> MapReduce[Blocks, Floats]:
    """The log of the mean of exp(γ·ξ) over the rows, with shape (points, segments)."""
    if not selection.encoding.instrument:
        return np.zeros((len(points), selection.chosen.segments))
    by_shard = yield from group_total(selection.group, partial(_log_sum_control, points))
    return np.asarray(special.logsumexp(by_shard, axis=0) - np.log(selection.encoding.rows))


def _log_sum_control(points: Sequence[Parameters], block: Block) -> list[Floats]:
    """log Σ exp(γ·ξ) over the rows. It is in a list, so that the shards' are joined and not added."""
    sums = []
    for point in points:
        exponents = np.outer(point.control, first_stage.residual(point.first_stage, block))
        largest = exponents.max(axis=1)
        sums.append(largest + np.log(np.exp(exponents - largest[:, None]).sum(axis=1)))
    return [np.array(sums)]
