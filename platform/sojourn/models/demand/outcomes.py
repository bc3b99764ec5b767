"""From each group's chosen fit to its estimates, curves and summary, with intervals."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sojourn.modelling.shards import Shards
from sojourn.models.demand import bootstrap, curves, first_stage, quantities
from sojourn.models.demand.cells import ask
from sojourn.models.demand.likelihood import Blocks, Fit
from sojourn.models.demand.pack import Block
from sojourn.models.demand.parameters import Parameters
from sojourn.models.demand.quantities import Estimates
from sojourn.models.demand.residuals import Residuals
from sojourn.models.demand.sandwich import instrument_f, sandwich
from sojourn.models.demand.saved import Candidate, Saved
from sojourn.models.demand.search import Search, uncorrected
from sojourn.models.demand.spread import Replicates, Spread, Tangents
from sojourn.schemas.demand import DemandJob
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce, run_map_reduce
from sojourn.statistics.streams import generator


@dataclass(frozen=True)
class Outcome:
    """One group's results."""

    saved: Saved
    estimates: list[Estimates]
    curves: pd.DataFrame
    residuals: Residuals
    fit: dict[str, Any]


def infer(
    job: DemandJob, blocks: Shards[Blocks], searches: Sequence[Search], clusters: Mapping[str, dict[str, int]]
) -> dict[str, Outcome]:
    """`clusters` has, for each group, the number in each of its blocks."""
    errors = blocks.solve("errors", [partial(_errors, found) for found in searches], "Standard errors")
    count = job.bootstrap.replicates
    quests = [
        partial(
            bootstrap.replicate,
            found,
            error["curvature"],
            bootstrap.resample(job.seed, found.group, clusters[found.group], number),
        )
        for found, error in zip(searches, errors, strict=True)
        for number in range(count)
    ]
    replicates = blocks.solve("bootstrap", quests, "Bootstrap") if quests else []
    outcomes = {}
    for number, (found, error) in enumerate(zip(searches, errors, strict=True)):
        own, size = replicates[number * count : (number + 1) * count], sum(clusters[found.group].values())
        outcomes[found.group] = run_map_reduce(_outcome(job.seed, found, error, own, size), blocks.total)
    return outcomes


def _errors(found: Search) -> MapReduce[Blocks, Arrays]:
    """The sandwich and, with an instrument, the fit without it and that fit's covariance."""
    errors = yield from sandwich(found, found.chosen)
    if found.encoding.instrument:
        fit = yield from uncorrected(found)
        errors |= fit._asdict() | {"uncorrected": (yield from sandwich(found, fit))["covariance"]}
    return errors


def _outcome(
    seed: int, found: Search, errors: Arrays, replicates: Sequence[Arrays], clusters: int
) -> MapReduce[Blocks, Outcome]:
    group, encoding, chosen = found.group, found.encoding, found.chosen
    parameters, good = found.parameters(chosen), bootstrap.succeeded(found, replicates)
    resampled = len(good) > max(1, len(replicates) / 2)
    spread: Spread = (
        Replicates([parameters, *good])
        if resampled
        else Tangents.of(encoding, parameters, errors["covariance"], clusters)
    )
    rng = generator(seed, zlib.crc32(f"draws {group}".encode()))
    sums = yield from curves.profile(group, encoding.controls.splines, spread.points)
    estimates = [quantities.of_fit(group, encoding, spread, sums, rng)]
    residuals = yield from ask(group, partial(Residuals.of, parameters))
    fit = _described(chosen) | {
        "dispersion": float(residuals.squares.sum() / max(encoding.rows - chosen.freedom, 1)),
        "rows": encoding.rows,
        "clusters": clusters,
        "intervals": "bootstrap" if resampled else "clustered",
        "replicates": len(replicates),
        "failed_replicates": len(replicates) - len(good),
        "splines": _splines(found, errors["curvature"]),
        "candidates": [_described(candidate) for candidate in found.candidates],
    }
    shock = np.zeros(chosen.segments)
    if encoding.instrument:
        naive = Fit.of(errors)
        beside = Tangents.of(encoding, found.parameters(naive), errors["uncorrected"], clusters)
        naive_sums = yield from curves.profile(group, [], beside.points)
        estimates.append(quantities.of_uncorrected(group, encoding, beside, naive_sums, rng))
        strength = {"f": instrument_f(found, errors["covariance"])}
        strength["partial_r_squared"] = first_stage.partial_r_squared(encoding, found.gram)
        fit |= {"first_stage": strength, "uncorrected": _described(naive)}
        shocks = yield from ask(group, partial(_log_shocks, parameters))
        shock = special.logsumexp(shocks, axis=0) - np.log(encoding.rows)
    saved = Saved(
        encoding=encoding,
        segments=chosen.segments,
        candidates={
            one.segments: Candidate(point=one.point.tolist(), smoothing=one.smoothing.tolist())
            for one in found.candidates
        },
        first=chosen.first.tolist(),
        shock=shock.tolist(),
    )
    return Outcome(saved, estimates, curves.curves(encoding, spread, sums), residuals, fit)


def _log_shocks(parameters: Parameters, block: Block) -> list[Floats]:
    """In a list, so that the shards' are joined and not added."""
    return [special.logsumexp(np.outer(first_stage.residual(parameters.first, block), parameters.control), axis=0)]


def _described(fit: Fit) -> dict[str, Any]:
    return {
        "converged": bool(fit.converged),
        "segments": fit.segments,
        "log_likelihood": fit.log_likelihood,
        "degrees_of_freedom": fit.freedom,
        "bic": fit.bic,
    }


def _splines(found: Search, curvature: Floats) -> list[dict[str, Any]]:
    """The weight of each one's penalty, and its effective degrees of freedom; in the mix, those of one segment."""
    chosen, encoding = found.chosen, found.encoding
    own = 1 - np.diag(np.linalg.solve(curvature, found.problem.penalty.at(chosen.smoothing)))
    freedom = found.problem.parameters(own)
    parts = [("baseline", encoding.baseline, freedom.baseline[None]), ("mix", encoding.mix, freedom.mix)]
    splines = [
        {"part": part, "term": spline.text, "k": spline.size, "degrees_of_freedom": values[:, span].sum(axis=1).mean()}
        for part, basis, values in parts
        for spline, span in zip(basis.splines, basis.spans, strict=True)
        if len(values)
    ]
    return [one | {"penalty": weight} for one, weight in zip(splines, (10**chosen.smoothing).tolist(), strict=True)]
