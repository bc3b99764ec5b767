"""The cluster bootstrap (the paper's section 6): refit both stages to clusters drawn with replacement."""

import zlib
from collections.abc import Sequence
from functools import partial

import numpy as np

from sojourn.models.demand.data.resample import ClusterCounts, Resample
from sojourn.models.demand.data.shard import Blocks
from sojourn.models.demand.estimation import first_stage
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.models.demand.estimation.penalised import Problem
from sojourn.models.demand.estimation.selection import Selection
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce

TOLERANCE = 1e-3  # of the log likelihood, which puts a replicate within a twentieth of a standard error of its maximum
QUASI_NEWTON_EVALUATIONS = 6  # with no Hessian of their own. Most replicates end within these; the rest need Newton's


def resample(seed: int, group: str, clusters: ClusterCounts, number: int) -> Resample:
    """The clusters that a group's replicate of this number draws."""
    return Resample((seed, zlib.crc32(f"bootstrap {group}".encode()), number), clusters)


def replicate(selection: Selection, curvature: Floats, drawn: Resample) -> MapReduce[Blocks, Arrays]:
    """One replicate's `point`, its `first` stage, and whether it `converged`.

    It starts from the full fit and its curvature, and keeps that fit's smoothing.
    """
    chosen = selection.chosen
    refitted_stage = first_stage.NONE
    if selection.encoding.instrument:
        gram = yield from first_stage.gram_matrix(selection.group, drawn)
        refitted_stage = first_stage.fit(gram, selection.first_stage_penalty)
    problem = Problem(selection.group, selection.encoding, chosen.segments, refitted_stage, drawn)
    maximise = partial(problem.maximise, smoothing=chosen.smoothing, tolerance=TOLERANCE)
    optimum = yield from maximise(
        chosen.point, curvature=curvature, refresh=QUASI_NEWTON_EVALUATIONS, max_evaluations=QUASI_NEWTON_EVALUATIONS
    )
    if not optimum.converged:
        optimum = yield from maximise(optimum.point)
    return {
        "point": problem.parameters(optimum.point).ordered().point,
        "first": refitted_stage,
        "converged": np.array(optimum.converged),
    }


def converged_replicates(selection: Selection, replicates: Sequence[Arrays]) -> list[Parameters]:
    """The parameters of those results of `replicate` that converged."""
    return [
        Parameters.of(selection.encoding, selection.chosen.segments, arrays["point"], arrays["first"])
        for arrays in replicates
        if arrays["converged"]
    ]
