"""Stage II's conditionals given the Pólya-Gamma ω. Workers draw ω and sum; all else is drawn here, from those sums."""

import math

import numpy as np
from numpy.random import Generator

from sojourn.modelling.sampler import Transition
from sojourn.models.messages.estimation.parameters import Effects, Spreads, State
from sojourn.models.messages.estimation.quadratic import Quadratic
from sojourn.models.messages.estimation.structure import Structure
from sojourn.statistics.arrays import Floats
from sojourn.statistics.gaussian import draw_inverse_wishart_root

# ω holds the effects near their last values. Reflecting them through their conditional mean (Adler's overrelaxation)
# keeps the same distribution and about halves the autocorrelation time.
OVERRELAXATION = -0.7


def gibbs_update(quadratic: Quadratic, state: State, rng: Generator) -> Transition[State]:
    """Redraw the effects and their spreads, given a log likelihood that is quadratic."""
    structure = quadratic.structure
    effects = draw_effects(quadratic, state, rng)
    scales, accepted = draw_scales(structure, effects, state.spreads.scales, rng)
    scales = interweave_scales(quadratic, effects, scales, rng)
    covariance = draw_intercept_covariance(structure, effects, rng)
    acceptance = {"scales": sum(accepted) / len(accepted)} if accepted else {}
    return Transition(State(effects, Spreads(scales, covariance)), acceptance)


def draw_effects(quadratic: Quadratic, state: State, rng: Generator) -> Effects:
    """Draw all effects at once as mean + ρ·(last − mean) + √(1 − ρ²)·noise, arranged so that one solve gives it."""
    noise = math.sqrt((1 + OVERRELAXATION) / (1 - OVERRELAXATION))
    target = quadratic.solve(state.spreads, rng, noise)
    return state.effects.towards(target, 1 - OVERRELAXATION)


def draw_scales(structure: Structure, effects: Effects, scales: Floats, rng: Generator) -> tuple[Floats, list[bool]]:
    """Draw each scale given its effects, by Metropolis-Hastings. Also return whether each proposal was accepted.

    The proposal is the conditional under a flat prior, so it is accepted by the ratio of the half-normal prior.
    """
    scales = scales.copy()
    outcomes = []
    for scale, members in zip(scales.T, effects.by_spread(structure.first_covariate), strict=True):
        count = members[0].size
        if count > 1:
            squares = (members**2).reshape(structure.stages, -1).sum(axis=1)
            proposed_variance = squares / rng.chisquare(count - 1, structure.stages)
            fall_in_log_prior = (proposed_variance - scale**2) / (2 * structure.prior.scale**2)
            accepted = rng.standard_exponential(structure.stages) > fall_in_log_prior
            scale[accepted] = np.sqrt(proposed_variance[accepted])
            outcomes += accepted.tolist()
    return scales, outcomes


def interweave_scales(quadratic: Quadratic, effects: Effects, scales: Floats, rng: Generator) -> Floats:
    """Draw each scale in the non-centred form, which frees a scale near 0. The effects change in place with it.

    Given the effects' ratios to their scale, the factor that multiplies both is Gaussian.
    """
    structure = quadratic.structure
    scales = scales.copy()
    gradient = quadratic.gradient - quadratic.hessian_times(quadratic.vectors(effects))
    for number, members in enumerate(effects.by_spread(structure.first_covariate)):
        if not members.size:
            continue
        only_members = structure.zeros()
        only_members.by_spread(structure.first_covariate)[number][:] = members
        direction = quadratic.vectors(only_members)
        hessian_direction = quadratic.hessian_times(direction)
        curvature = (direction * hessian_direction).sum(axis=(1, 2))
        precision = curvature + (scales[:, number] / structure.prior.scale) ** 2
        mean = (curvature + (direction * gradient).sum(axis=(1, 2))) / precision
        factor = mean + rng.standard_normal(structure.stages) / np.sqrt(precision)

        gradient -= (factor - 1)[:, None, None] * hessian_direction
        members.T[:] *= factor
        scales[:, number] *= np.abs(factor)
    return scales


def draw_intercept_covariance(structure: Structure, effects: Effects, rng: Generator) -> Floats:
    """Draw Σ from its inverse-Wishart conditional, given the segments' intercepts."""
    prior = structure.prior
    intercepts = effects.intercepts()
    scatter = (prior.extra_df - 1) * prior.variance * np.eye(structure.stages) + intercepts @ intercepts.T
    root = draw_inverse_wishart_root(structure.stages + prior.extra_df + intercepts.shape[1], scatter, rng)
    return root @ root.T
