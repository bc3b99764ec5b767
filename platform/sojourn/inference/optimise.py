"""Maximise a smooth function whose value is a sum over shards: Newton's method in a trust region, as a quest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from sojourn.inference.compute import Floats, Quest

ROUNDING = 1e-13  # the relative error of a long sum
SMALLEST_RADIUS = 1e-10


class Evaluation(NamedTuple):
    """A function at one point. Those of several shards add up."""

    value: float
    gradient: Floats
    curvature: Floats | None = None  # minus the Hessian, or a stand-in such as the Fisher information


class Optimum(NamedTuple):
    point: Floats
    value: float
    gradient: Floats
    curvature: Floats  # a quasi-Newton estimate, unless the last evaluation gave one
    converged: bool
    evaluations: int


Objective = Callable[[Floats, bool], Quest[Any, Evaluation]]  # (point, whether the curvature is wanted)


def maximise(
    objective: Objective,
    start: Floats,
    *,
    curvature: Floats | None = None,
    refresh: int = 1,
    scale: Floats | float = 1.0,
    tolerance: float = 1e-8,
    most_evaluations: int = 200,
) -> Quest[Any, Optimum]:
    """Climb from `start` until a step promises less than `tolerance`. A point where anything is not finite is refused.

    The curvature need not be positive definite. It is asked for at every `refresh`-th evaluation, and BFGS updates it
    in between, or always if the objective gives none. `curvature` stands in for that at the start, as the full fit's
    does for a bootstrap replicate. `scale` is a large but plausible change of each parameter.

    Example:
        def objective(point, curved):
            return (yield partial(evaluate_shard, point, curved))

        optimum = yield from maximise(objective, np.zeros(5))
    """
    point, units = np.array(start, float), np.broadcast_to(scale, len(start))
    here = yield from objective(point, curvature is None)
    bend = next(one for one in (here.curvature, curvature, np.diag(units**-2.0)) if one is not None)
    radius, evaluations, converged = 1.0, 1, False
    while _is_finite(here) and radius > SMALLEST_RADIUS:
        scaled, inside = _best_step(here.gradient * units, bend * np.outer(units, units), radius)
        step, length = scaled * units, float(np.linalg.norm(scaled))
        promised = step @ here.gradient - step @ bend @ step / 2
        converged = bool(promised < tolerance * (1.0 if inside else min(radius, 1.0)))
        if converged or evaluations >= most_evaluations:
            break
        there = yield from objective(point + step, evaluations % refresh == 0)
        evaluations += 1
        if not _is_finite(there):
            radius = length / 4
            continue
        slack = ROUNDING * abs(here.value)
        kept = (there.value - here.value + slack) / (promised + slack)  # the share of the promise
        if there.curvature is not None and kept > 0:
            bend = there.curvature
        elif there.curvature is None and kept > -10:  # a point far downhill says little of the curvature here
            bend = _updated(bend, step, here.gradient - there.gradient)
        if kept > 0:
            point, here = point + step, there
        radius = length / 3 if kept < 0.1 else max(radius, 2.5 * length) if kept > 0.6 else radius
    return Optimum(point, here.value, here.gradient, bend, converged, evaluations)


def _is_finite(evaluation: Evaluation) -> bool:
    return all(part is None or np.isfinite(part).all() for part in evaluation)


def _best_step(gradient: Floats, curvature: Floats, radius: float) -> tuple[Floats, bool]:
    """The step within `radius` that gains most on the quadratic, and whether that is the quadratic's own peak."""
    try:
        step = linalg.cho_solve(linalg.cho_factor(curvature, check_finite=False), gradient, check_finite=False)
        if np.linalg.norm(step) <= radius:
            return step, True
    except linalg.LinAlgError:
        pass
    bends, axes = np.linalg.eigh(curvature)
    slopes = axes.T @ gradient
    shifted = bends - min(bends[0], 0.0) + 1e-14 * np.abs(bends).max() + 1e-30
    for _ in range(50):  # Newton's method on 1 / length, which nears its root from one side
        step = slopes / shifted
        length = np.linalg.norm(step)
        if length <= 1.01 * radius:
            break
        shifted = shifted + (length / radius - 1) * length**2 / (step**2 / shifted).sum()
    if bends[0] < -1e-10 * np.abs(bends).max() and length < radius:  # on a saddle: leave along its upward axis
        step[0] += np.copysign(np.sqrt(radius**2 - length**2), slopes[0])
    return axes @ step, False


def _updated(curvature: Floats, step: Floats, fall: Floats) -> Floats:
    """BFGS, given the fall of the gradient over a step. Powell's damping keeps it positive definite."""
    expected = curvature @ step
    foreseen, seen = step @ expected, step @ fall
    if foreseen <= 0:
        return curvature
    if seen < 0.2 * foreseen:
        fall = expected + 0.8 * foreseen / (foreseen - seen) * (fall - expected)
    updated: Floats = curvature - np.outer(expected, expected) / foreseen + np.outer(fall, fall) / (step @ fall)
    return updated
