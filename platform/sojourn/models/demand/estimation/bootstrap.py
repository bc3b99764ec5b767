"""The cluster bootstrap (the paper's section 6): refit both stages to clusters drawn with replacement."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sojourn.models.demand.data.resample import ClusterCounts, Resample
from sojourn.models.demand.data.shard import Blocks
from sojourn.models.demand.estimation import first_stage
from sojourn.models.demand.estimation.candidates import Selection
from sojourn.models.demand.estimation.likelihood import OBSERVED
from sojourn.models.demand.estimation.parameters import NO_EFFECTS, Parameters
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce

TOLERANCE = 1e-3  # of the log likelihood, which puts a replicate within a twentieth of a standard error of its maximum
QUASI_NEWTON_EVALUATIONS = 6  # with no Hessian of their own. Most replicates end within these; the rest need Newton's


def resample(seed: int, group: str, clusters: ClusterCounts, number: int) -> Resample:
    """The clusters that a group's replicate of this number draws."""
    return Resample((seed, zlib.crc32(f"bootstrap {group}".encode()), number), clusters)


def replicate(selection: Selection, curvature: Floats, drawn: Resample) -> MapReduce[Blocks, Arrays]:
    """One replicate's `point`, its `first` stage, and whether it `converged`.

    It starts from the full fit and its curvature, and keeps that fit's smoothing and κ. A replicate lacks some levels
    of the absorbed effects, so it comes with those that suit all the rows at its own coefficients.
    """
    chosen = selection.chosen
    encoding = selection.encoding
    refitted_stage = first_stage.NONE
    if encoding.instrument:
        matrix = yield from first_stage.gram_matrix(selection.group, drawn)
        gram = yield from first_stage.absorb(selection.group, encoding, matrix, drawn)
        refitted_stage = first_stage.fit(gram, selection.first_stage_penalty)
    problem = replace(selection.problem(chosen), first_stage=refitted_stage, resample=drawn)
    evaluations = QUASI_NEWTON_EVALUATIONS
    optimum, absorbed = yield from problem.maximise(
        chosen.point,
        chosen.smoothing,
        tolerance=TOLERANCE,
        curvature=curvature,
        refresh=evaluations,
        max_evaluations=evaluations,
    )
    if not optimum.converged:
        optimum, absorbed = yield from replace(problem, absorbed=absorbed).maximise(
            optimum.point, chosen.smoothing, tolerance=TOLERANCE
        )
    point = problem.parameters(optimum.point).ordered().point

    converged = optimum.converged
    if encoding.absorbed:
        if encoding.instrument:
            refitted_stage = selection.gram.with_effects(first_stage.coefficients(encoding, refitted_stage))
        on_all_rows = replace(problem, first_stage=refitted_stage, resample=None, absorbed=absorbed)
        profile = yield from on_all_rows.profile(point, OBSERVED)
        absorbed = profile.effects
        converged &= math.isfinite(profile.evaluation.value)
    return {"point": point, "first": refitted_stage, "absorbed": absorbed, "converged": np.array(converged)}


def converged_replicates(selection: Selection, replicates: Sequence[Arrays]) -> list[Parameters]:
    """The parameters of those results of `replicate` that converged."""
    segments = selection.chosen.segments
    return [
        Parameters.of(selection.encoding, segments, one["point"], one["first"], one.get("absorbed", NO_EFFECTS))
        for one in replicates
        if one["converged"]
    ]
