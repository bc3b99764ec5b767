"""Stage II's conditionals given ω. Workers draw ω and sum; all else is drawn here, from those sums."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.models.messages.effects import Effects, Spreads, Structure
from sojourn.models.messages.quadratic import Quadratic
from sojourn.statistics.arrays import Floats
from sojourn.statistics.gaussian import draw_inverse_wishart_root

# ω holds the effects near their last values. Reflecting them through their conditional mean (Adler's overrelaxation)
# keeps the same distribution and about halves the autocorrelation time.
REFLECTION = -0.7


class State(NamedTuple):
    effects: Effects
    spreads: Spreads


def update(quadratic: Quadratic, state: State, rng: Generator) -> State:
    """Redraw the effects and their spreads."""
    structure = quadratic.structure
    effects = draw_effects(quadratic, state, rng)
    scales = draw_scales(structure, effects, state.spreads.scales, rng)
    scales = stretch(quadratic, effects, scales, rng)
    return State(effects, Spreads(scales, draw_intercept_covariance(structure, effects, rng)))


def draw_effects(quadratic: Quadratic, state: State, rng: Generator) -> Effects:
    """All effects at once: mean + ρ·(last − mean) + √(1 − ρ²)·noise, arranged so that one solve gives it."""
    target = quadratic.solve(state.spreads, rng, math.sqrt((1 + REFLECTION) / (1 - REFLECTION)))
    return state.effects.towards(target, 1 - REFLECTION)


def draw_scales(structure: Structure, effects: Effects, scales: Floats, rng: Generator) -> Floats:
    """Each scale given its effects: a draw under a flat prior, accepted by the ratio of the half-normal one."""
    scales = scales.copy()
    for scale, members in zip(scales.T, structure.members(effects), strict=True):
        if members[0].size > 1:
            squares = (members**2).reshape(len(scale), -1).sum(axis=1)
            proposed = squares / rng.chisquare(members[0].size - 1, len(scale))
            accepted = rng.standard_exponential(len(scale)) > (proposed - scale**2) / (2 * structure.prior.scale**2)
            scale[accepted] = np.sqrt(proposed[accepted])
    return scales


def stretch(quadratic: Quadratic, effects: Effects, scales: Floats, rng: Generator) -> Floats:
    """Each scale given its effects' ratios to it, which frees a scale near 0. The effects change in place with it."""
    structure, scales = quadratic.structure, scales.copy()
    slope = quadratic.gradient - quadratic.times(quadratic.spelled_out(effects))
    for number, members in enumerate(structure.members(effects)):
        if members.size:
            alone = structure.zeros()
            structure.members(alone)[number][:] = members
            direction = quadratic.spelled_out(alone)
            bend = quadratic.times(direction)
            curvature = (direction * bend).sum(axis=(1, 2))
            precision = curvature + (scales[:, number] / structure.prior.scale) ** 2
            pull = curvature + (direction * slope).sum(axis=(1, 2))
            factor = pull / precision + rng.standard_normal(len(scales)) / np.sqrt(precision)
            slope -= (factor - 1)[:, None, None] * bend
            members.T[:] *= factor
            scales[:, number] *= np.abs(factor)
    return scales


def draw_intercept_covariance(structure: Structure, effects: Effects, rng: Generator) -> Floats:
    """Σ."""
    prior, intercepts = structure.prior, effects.segment[..., :1].reshape(structure.stages, -1)
    scatter = (prior.freedom - 1) * prior.variance * np.eye(structure.stages) + intercepts @ intercepts.T
    root = draw_inverse_wishart_root(structure.stages + prior.freedom + intercepts.shape[1], scatter, rng)
    return root @ root.T


def record(state: State) -> dict[str, Any]:
    return state.effects._asdict() | state.spreads._asdict() | {"cell": state.effects.cell.astype(np.float32)}
