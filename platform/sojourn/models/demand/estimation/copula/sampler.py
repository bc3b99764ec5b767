"""The sampler of the copula's correlations ω, by data augmentation (the paper's section 4.2).

The prior is flat over the ω for which every vector's correlation matrix is positive definite.

A sweep takes two round trips. The first redraws the latent values by Gibbs steps, and proposes all of a stratum's ω at
once, by a Langevin step that the pilot's information preconditions. The second finds the density at the proposal, and
accepts or rejects it by Metropolis-Hastings, for each stratum apart.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.demand.copula import Latent, Vectors, draw_latent
from sojourn.modelling.sampler import Sampler, Step, Transition
from sojourn.models.demand.estimation.copula.density import LogDensity, as_matrices, empty_latent, log_density
from sojourn.models.demand.estimation.copula.pilot import Pilot
from sojourn.statistics.arrays import Floats

TARGET_ACCEPTANCE = 0.65
INITIAL_STEP_SIZE = 0.5
MAX_STEP_SIZE = 1.7  # above 1 a step overshoots the mode, which offsets the drag of the latent values


class State(NamedTuple):
    """The global parameters of a chain."""

    correlation: Floats  # (strata, pairs of slots) ω
    proposal: Floats  # the same shape
    log_forward: Floats  # (strata,) the log of the acceptance ratio's denominator: density at ω, times the proposal's
    step_size: Floats  # (strata,)
    sweep: int


def sampler(pilot: Pilot, tuning: int) -> Sampler[Vectors, Latent, State]:
    """The sampler, whose step sizes adapt for the first `tuning` sweeps."""
    steps = [
        Step(redraw_latent, partial(propose, pilot)),
        Step(density_at_proposal, partial(accept_or_reject, pilot, tuning)),
    ]
    return Sampler(partial(_start, pilot), start_latent, steps, _record)


def start_latent(vectors: Vectors, state: State, rng: Generator) -> Latent:
    """A shard's first latent values: those nearest to 0 within their bounds, after three Gibbs sweeps."""
    latent = empty_latent(vectors)._replace(values=np.clip(0, vectors.lower, vectors.upper))
    for _ in range(3):
        draw_latent(vectors, as_matrices(state.correlation), latent, rng)
    return latent


def redraw_latent(vectors: Vectors, latent: Latent, state: State, rng: Generator) -> LogDensity:
    """Redraw a shard's latent values y* given ω, and return their log density at ω."""
    draw_latent(vectors, as_matrices(state.correlation), latent, rng)
    return log_density(vectors, latent, state.correlation)


def propose(pilot: Pilot, state: State, current: LogDensity, rng: Generator) -> State:
    """The state with a new proposal. An ω that no pair of flights tells of does not move."""
    mean, sd = _whitened_proposal(pilot, state, current.gradient)
    noise = rng.standard_normal(current.gradient.shape) * (pilot.pairs > 0)
    step = np.einsum("sab,sa->sb", pilot.inverse_root, mean + sd * noise)
    log_forward = current.value - (noise**2).sum(axis=1) / 2
    return state._replace(proposal=state.correlation + step, log_forward=log_forward)


def density_at_proposal(vectors: Vectors, latent: Latent, state: State, rng: Generator) -> LogDensity:
    """The log density of a shard's latent values at the proposal."""
    return log_density(vectors, latent, state.proposal)


def accept_or_reject(
    pilot: Pilot, tuning: int, state: State, proposed: LogDensity, rng: Generator
) -> Transition[State]:
    """The Metropolis-Hastings decision of each stratum, and while tuning a Robbins-Monro update of its step size.

    The acceptance rate is the mean probability over the strata that have a pair of flights; the others never move.
    """
    mean, sd = _whitened_proposal(pilot, state, proposed.gradient)
    reverse_noise = (np.einsum("sab,sa->sb", pilot.root, state.correlation - state.proposal) - mean) / sd
    log_reverse = proposed.value - (reverse_noise**2).sum(axis=1) / 2
    probability = np.exp(np.minimum(log_reverse - state.log_forward, 0))
    is_accepted = rng.random(len(probability)) < probability
    correlation = np.where(is_accepted[:, None], state.proposal, state.correlation)

    step_size = state.step_size
    if state.sweep < tuning:
        log_change = 2 * (probability - TARGET_ACCEPTANCE) / (4 + state.sweep) ** 0.6
        step_size = np.minimum(step_size * np.exp(log_change), MAX_STEP_SIZE)
    updated = State(correlation, correlation, state.log_forward, step_size, state.sweep + 1)
    has_pairs = (pilot.pairs > 0).any(axis=1)
    return Transition(updated, acceptance={"correlation": float(probability[has_pairs].mean())})


def _whitened_proposal(pilot: Pilot, state: State, gradient: Floats) -> tuple[Floats, Floats]:
    """The mean and sd of a whitened step. It would always be accepted if the density were the pilot's Gaussian."""
    step_size = state.step_size[:, None]
    mean = step_size * np.einsum("sab,sb->sa", pilot.inverse_root, gradient)
    return mean, np.sqrt(step_size * (2 - step_size))


def _start(pilot: Pilot, rng: Generator) -> State:
    strata = len(pilot.correlation)
    correlation = pilot.correlation * rng.uniform(0.6, 1.1, (strata, 1))
    return State(correlation, correlation, np.zeros(strata), np.full(strata, INITIAL_STEP_SIZE), 0)


def _record(state: State) -> dict[str, Floats]:
    return {"correlation": state.correlation}
