"""The profile likelihood: at each point, the absorbed fixed effects δ are put at their own maximum.

So the optimiser never sees them, and the time grows in proportion to their number. With D the information of δ, and C
that between δ and the point, the profile's information is the Schur complement F − C'D⁻¹C, and δ follows the point at
the rate −D⁻¹C.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sojourn.models.demand.data.groups import group_total
from sojourn.models.demand.data.resample import Resample
from sojourn.models.demand.data.shard import Blocks
from sojourn.models.demand.estimation.elimination import solve_effects
from sojourn.models.demand.estimation.likelihood import block_derivatives, symmetric
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.models.demand.estimation.penalties import RIDGE
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import MapReduce
from sojourn.statistics.optimise import ROUNDING, Evaluation

MAX_STEPS = 60
MAX_CHANGE = 3.0  # of an effect in one step
TOLERANCE = 1e-6  # of the gain that is left to a last Newton step, which is then taken on paper


@dataclass(frozen=True)
class Profile:
    """The profile likelihood at one point. Its value includes the effects' ridge."""

    point: Floats
    evaluation: Evaluation
    effects: Floats  # (effects,) δ
    response: Floats  # (effects, parameters) the derivative of δ in the point
    information: Floats  # (effects,) the diagonal of D

    def effects_at(self, point: Floats) -> Floats:
        """δ at a nearby point, to first order."""
        effects: Floats = self.effects + self.response @ (point - self.point)
        return effects


def profile(
    group: str,
    sizes: Sequence[int],
    parameters: Parameters,
    resample: Resample | None,
    information: int,
    previous_value: float | None = None,
) -> MapReduce[Blocks, Profile]:
    """Newton's method on δ, from `parameters.absorbed`. If that fails, the value is −∞.

    An optimiser gives its `previous_value`, since a point whose value is far from that needs little precision.
    """
    effects = accepted = parameters.absorbed
    retreat = np.zeros(len(effects))
    best = -math.inf
    for _ in range(MAX_STEPS):
        moved = parameters._replace(absorbed=effects)
        evaluation, sums = yield from group_total(group, partial(block_derivatives, moved, resample, information))
        assert sums and evaluation.curvature is not None
        value = float(evaluation.value - RIDGE * effects @ effects / 2)
        is_finite = np.isfinite(value) and np.isfinite(evaluation.curvature).all()
        if not is_finite and best == -math.inf:
            break
        if not is_finite or value < best - ROUNDING * abs(best) - TOLERANCE:
            retreat /= 2
            effects = accepted + retreat
            continue

        score = sums.score - RIDGE * effects
        cross = sums.cross.toarray()
        solved = solve_effects(sums.information, RIDGE, sizes, np.column_stack([score, cross]))
        step, response = solved[:, 0], -solved[:, 1:]
        gain = float(score @ step / 2)
        diagonal = sums.information.diagonal()
        if gain < _tolerance(value + gain, previous_value):
            curvature = symmetric(evaluation.curvature) + cross.T @ response
            profiled = Evaluation(value + gain, evaluation.gradient - step @ cross, (curvature + curvature.T) / 2)
            return Profile(parameters.point, profiled, effects + step, response, diagonal)

        best = value
        accepted = effects
        retreat = step / max(1.0, np.abs(step).max())
        has_rows = diagonal > 0  # a replicate does not draw every level
        effects = effects + np.where(has_rows, np.clip(step, -MAX_CHANGE, MAX_CHANGE), step)
    size = len(parameters.point)
    failed = Evaluation(-math.inf, np.zeros(size), np.eye(size))
    return Profile(parameters.point, failed, accepted, np.zeros((len(effects), size)), np.zeros(len(effects)))


def _tolerance(value: float, previous_value: float | None) -> float:
    least = TOLERANCE + ROUNDING * abs(value)
    return least if previous_value is None else max(least, min(abs(value - previous_value) / 100, 0.1))
