"""Maximise a smooth function whose value is a sum over shards, by Newton's method in a trust region."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import linalg

from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import MapReduce

ROUNDING = 1e-13  # the relative error of a long sum
MIN_RADIUS = 1e-10

ShardT = TypeVar("ShardT")


class Evaluation(NamedTuple):
    """A function at one point. Those of several shards add up."""

    value: float
    gradient: Floats
    curvature: Floats | None = None  # minus the Hessian, or a stand-in such as the Fisher information


class Optimum(NamedTuple):
    """Where `maximise` ended."""

    point: Floats
    value: float
    gradient: Floats
    curvature: Floats  # a quasi-Newton estimate, unless the last evaluation gave one
    converged: bool
    evaluations: int


Objective = Callable[[Floats, bool], MapReduce[ShardT, Evaluation]]  # (point, whether the curvature is wanted)


def maximise(
    objective: Objective[ShardT],
    start: Floats,
    *,
    curvature: Floats | None = None,
    refresh: int = 1,
    scale: Floats | float = 1.0,
    tolerance: float = 1e-8,
    max_evaluations: int = 200,
) -> MapReduce[ShardT, Optimum]:
    """Step from `start` until the predicted gain is below `tolerance`. A point with anything not finite is rejected.

    The curvature need not be positive definite. It is asked for at every `refresh`-th evaluation, and BFGS updates it
    in between, or always if the objective gives none. `curvature` stands in for that at the start, as the full fit's
    does for a bootstrap replicate. `scale` is a large but plausible change of each parameter.

    Example:
        def objective(point, with_curvature):
            return (yield partial(evaluate_shard, point, with_curvature))

        optimum = yield from maximise(objective, np.zeros(5))
    """
    point = np.array(start, float)
    units = np.broadcast_to(scale, len(start))
    current = yield from objective(point, curvature is None)
    if current.curvature is not None:
        curvature = current.curvature
    elif curvature is None:
        curvature = np.diag(units**-2.0)

    radius, evaluations, converged = 1.0, 1, False
    while _is_finite(current) and radius > MIN_RADIUS:
        scaled, is_interior = _best_step(current.gradient * units, curvature * np.outer(units, units), radius)
        step = scaled * units
        length = float(np.linalg.norm(scaled))
        predicted_gain = step @ current.gradient - step @ curvature @ step / 2
        converged = bool(predicted_gain < tolerance * (1.0 if is_interior else min(radius, 1.0)))
        if converged or evaluations >= max_evaluations:
            break

        trial = yield from objective(point + step, evaluations % refresh == 0)
        evaluations += 1
        if not _is_finite(trial):
            radius = length / 4
            continue
        slack = ROUNDING * abs(current.value)
        gain_ratio = (trial.value - current.value + slack) / (predicted_gain + slack)
        if trial.curvature is not None and gain_ratio > 0:
            curvature = trial.curvature
        elif trial.curvature is None and gain_ratio > -10:  # a point far downhill says little of the curvature here
            curvature = _bfgs_update(curvature, step, current.gradient - trial.gradient)
        if gain_ratio > 0:
            point, current = point + step, trial
        if gain_ratio < 0.1:
            radius = length / 3
        elif gain_ratio > 0.6:
            radius = max(radius, 2.5 * length)
    return Optimum(point, current.value, current.gradient, curvature, converged, evaluations)


def _is_finite(evaluation: Evaluation) -> bool:
    return all(part is None or np.isfinite(part).all() for part in evaluation)


def _best_step(gradient: Floats, curvature: Floats, radius: float) -> tuple[Floats, bool]:
    """The step within `radius` that gains most on the quadratic, and whether that is the quadratic's own maximum."""
    try:
        step = linalg.cho_solve(linalg.cho_factor(curvature, check_finite=False), gradient, check_finite=False)
        if np.linalg.norm(step) <= radius:
            return step, True
    except linalg.LinAlgError:
        pass
    eigenvalues, axes = np.linalg.eigh(curvature)
    rotated = axes.T @ gradient
    largest = np.abs(eigenvalues).max()
    shifted = eigenvalues - min(eigenvalues[0], 0.0) + 1e-14 * largest + 1e-30
    for _ in range(50):  # Newton's method on 1 / length, which nears its root from one side
        step = rotated / shifted
        length = np.linalg.norm(step)
        if length <= 1.01 * radius:
            break
        shifted = shifted + (length / radius - 1) * length**2 / (step**2 / shifted).sum()
    if eigenvalues[0] < -1e-10 * largest and length < radius:  # on a saddle: leave along its upward axis
        step[0] += np.copysign(np.sqrt(radius**2 - length**2), rotated[0])
    return axes @ step, False


def _bfgs_update(curvature: Floats, step: Floats, fall: Floats) -> Floats:
    """The curvature after a step over which the gradient fell by `fall`. Powell's damping keeps it positive."""
    expected_fall = curvature @ step
    expected, observed = step @ expected_fall, step @ fall
    if expected <= 0:
        return curvature
    if observed < 0.2 * expected:
        fall = expected_fall + 0.8 * expected / (expected - observed) * (fall - expected_fall)
    updated: Floats = (
        curvature - np.outer(expected_fall, expected_fall) / expected + np.outer(fall, fall) / (step @ fall)
    )
    return updated
