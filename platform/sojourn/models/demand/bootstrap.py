"""Refit both stages to clusters drawn with replacement. A replicate is a weight on each cluster; no row moves."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sojourn.models.demand import first_stage
from sojourn.models.demand.likelihood import Blocks
from sojourn.models.demand.pack import Resample
from sojourn.models.demand.parameters import Parameters
from sojourn.models.demand.search import Search
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce

TOLERANCE = 1e-3  # of the log likelihood, which puts a replicate within a twentieth of a standard error of its maximum
CHEAP_EVALUATIONS = 6  # with no curvature of their own. Most replicates end within these; the rest need Newton's steps


def resample(seed: int, group: str, clusters: dict[str, int], number: int) -> Resample:
    return Resample((seed, zlib.crc32(f"bootstrap {group}".encode()), number), clusters)


def replicate(found: Search, curvature: Floats, drawn: Resample) -> MapReduce[Blocks, Arrays]:
    """It starts from the full fit and its curvature, and keeps that fit's smoothing."""
    first = first_stage.NONE
    if found.encoding.instrument:
        first = first_stage.fit((yield from first_stage.gram_of(found.group, drawn)), found.first_penalty)
    problem, fit = replace(found.problem, first=first, resample=drawn), found.chosen
    climb = partial(problem.climb, smoothing=fit.smoothing, tolerance=TOLERANCE)
    end = yield from climb(fit.point, curvature=curvature, refresh=CHEAP_EVALUATIONS, max_evaluations=CHEAP_EVALUATIONS)
    if not end.converged:
        end = yield from climb(end.point)
    return {
        "point": problem.parameters(end.point).ordered().point,
        "first": first,
        "converged": np.array(end.converged),
    }


def succeeded(found: Search, replicates: Sequence[Arrays]) -> list[Parameters]:
    encoding, segments = found.encoding, found.chosen.segments
    return [Parameters.of(encoding, segments, one["point"], one["first"]) for one in replicates if one["converged"]]
