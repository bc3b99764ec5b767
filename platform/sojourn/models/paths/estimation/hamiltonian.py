"""Hamiltonian Monte Carlo for the weights and Σ, with the ranks held fixed so that the utilities move along.

The Gibbs draws hold the utilities fixed, and for a rare category their steps are tens of times shorter. Each leapfrog
step needs the gradient from every shard, and so is a step of the sweep. The metric is refreshed ever more rarely and
the step size is adapted ever more gently, which leaves the posterior as the chain's limit (Roberts and Rosenthal 2007).
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.paths.layout import Population
from sojourn.modelling.sampler import Step, Transition
from sojourn.models.paths.data.shard import Shard
from sojourn.models.paths.estimation.coordinates import Coordinates
from sojourn.models.paths.estimation.likelihood import FirstBroadcast, LikelihoodSums, evaluate, rank_and_evaluate
from sojourn.models.paths.estimation.priors import is_stationary
from sojourn.models.paths.estimation.state import Latent, Params, to_population
from sojourn.models.paths.estimation.structure import Structure
from sojourn.statistics.arrays import Floats

LEAPFROG_STEPS = 3
TARGET_ACCEPTANCE = 0.7
PERSISTENCE = 0.7  # the momentum's correlation from one sweep to the next: it is only partly refreshed
MAX_STEP_SIZE = 0.8
MAX_ENERGY_ERROR = 1000.0  # a trajectory with a larger one has diverged; Stan has the same limit
STEP_JITTER = (0.7, 1.2)  # the range of the random factor on each trajectory's step size
MIN_LAG_PROBABILITY = 0.2
ADAPTATION_SWEEPS = 15  # divided by the sweeps so far, it is the learning rate of the adaptation
CURVATURE_RENEWAL = 0.4  # the weight of each new estimate of the curvature


class Adaptation(NamedTuple):
    """The settings of the move that are learnt from the chain."""

    curvature: Floats  # (states, size, size) the mass matrix; 0 until it has been measured
    whitening: Floats  # the inverse of its lower Cholesky factor
    step_size: float  # an angle; π/2 in all would give an independent draw of a normal posterior
    lag_probability: float  # that the lags move too; it follows the share of such moves that end stationary


class Trajectory(NamedTuple):
    """A move under way. Momenta are whitened, and have the shape of a position."""

    position: Floats
    momentum: Floats
    initial_momentum: Floats  # between moves, the one that persists
    initial_energy: float  # -inf once the trajectory has left the valid positions, so that it is rejected
    step_size: float
    moving: int  # how many of the coordinates


class ChainState(NamedTuple):
    """All that the coordinator holds of one chain."""

    params: Params
    adaptation: Adaptation
    trajectory: Trajectory


def initial_state(structure: Structure, params: Params, rng: Generator) -> ChainState:
    """A chain at these parameters, with a random momentum and no metric yet."""
    position = Coordinates(structure).position(params)
    unmeasured = np.zeros((*position.shape, position.shape[1]))
    adaptation = Adaptation(unmeasured, unmeasured, step_size=MAX_STEP_SIZE / 2, lag_probability=1.0)
    momentum = rng.standard_normal(position.shape)
    trajectory = Trajectory(position, 0 * position, momentum, initial_energy=0.0, step_size=0.0, moving=0)
    return ChainState(params, adaptation, trajectory)


def steps(structure: Structure) -> list[Step[Shard, Latent, ChainState]]:
    """The round trips of one trajectory. The first turns the shards' utilities into ranks."""
    coordinates = Coordinates(structure)
    gradient = partial(evaluate, structure)
    broadcast = partial(_broadcast, coordinates)
    first = Step(
        partial(rank_and_evaluate, coordinates), partial(_begin, coordinates), partial(_first_broadcast, structure)
    )
    middle = [Step(gradient, partial(_leapfrog, coordinates), broadcast) for _ in range(LEAPFROG_STEPS - 1)]
    last = Step(gradient, partial(_accept_or_reject, coordinates), broadcast)
    return [first, *middle, last]


def _first_broadcast(structure: Structure, chain: ChainState) -> FirstBroadcast:
    params = chain.params
    is_square = math.isqrt(params.sweeps) ** 2 == params.sweeps  # so the metric is refreshed ever more rarely
    return FirstBroadcast(to_population(structure, params), params.covariance, params.rescale, is_square)


def _broadcast(coordinates: Coordinates, chain: ChainState) -> Population:
    return to_population(coordinates.structure, _proposal(coordinates, chain))


def _begin(coordinates: Coordinates, chain: ChainState, sums: LikelihoodSums, rng: Generator) -> ChainState:
    """Refresh the momentum, note the energy, and make the first half kick and drift."""
    adaptation = _with_new_metric(coordinates, chain, sums)
    noise = math.sqrt(1 - PERSISTENCE**2) * rng.standard_normal(chain.trajectory.momentum.shape)
    momentum = PERSISTENCE * chain.trajectory.initial_momentum + noise
    step_size = adaptation.step_size * rng.uniform(*STEP_JITTER)
    moves_lags = rng.random() < max(adaptation.lag_probability, MIN_LAG_PROBABILITY)
    moving = coordinates.size if moves_lags else coordinates.unrestricted
    trajectory = Trajectory(coordinates.position(chain.params), momentum, momentum, 0.0, step_size, moving)
    chain = ChainState(chain.params, adaptation, trajectory)

    log_density, half_kick = _density_and_half_kick(coordinates, chain, sums)
    trajectory = trajectory._replace(initial_energy=_energy(momentum, log_density))
    return _drift(coordinates, chain._replace(trajectory=trajectory), momentum + half_kick)


def _leapfrog(coordinates: Coordinates, chain: ChainState, sums: LikelihoodSums, rng: Generator) -> ChainState:
    """A whole kick and a drift."""
    _, half_kick = _density_and_half_kick(coordinates, chain, sums)
    return _drift(coordinates, chain, chain.trajectory.momentum + 2 * half_kick)


def _accept_or_reject(
    coordinates: Coordinates, chain: ChainState, sums: LikelihoodSums, rng: Generator
) -> Transition[ChainState]:
    """The last half kick, Metropolis's rule, and the adaptation. A rejection reverses the persisting momentum.

    It reports Metropolis's probability as "hamiltonian". A move of the lags that passes must also end where they are
    stationary, and "hamiltonian_stationarity" says whether it did.
    """
    params, adaptation, trajectory = chain
    proposal = _proposal(coordinates, chain)
    log_density, half_kick = _density_and_half_kick(coordinates, chain, sums)
    momentum = trajectory.momentum + half_kick
    energy_error = _energy(momentum, log_density) - trajectory.initial_energy
    has_diverged = not math.isfinite(energy_error) or energy_error > MAX_ENERGY_ERROR
    probability = 0.0 if has_diverged else math.exp(-max(energy_error, 0))
    acceptance = {"hamiltonian": probability}

    learning_rate = min(0.5, ADAPTATION_SWEEPS / params.sweeps)
    step_size = adaptation.step_size * math.exp(learning_rate * (probability - TARGET_ACCEPTANCE))
    adaptation = adaptation._replace(step_size=min(step_size, MAX_STEP_SIZE))

    is_accepted = rng.random() < probability
    if is_accepted and trajectory.moving > coordinates.unrestricted:
        is_accepted = all(is_stationary(coordinates.structure, weights) for weights in proposal.weights)
        acceptance["hamiltonian_stationarity"] = float(is_accepted)
        lag_probability = adaptation.lag_probability + learning_rate * (is_accepted - adaptation.lag_probability)
        adaptation = adaptation._replace(lag_probability=lag_probability)

    persisting = momentum if is_accepted else -trajectory.initial_momentum
    chain = ChainState(
        proposal if is_accepted else params, adaptation, trajectory._replace(initial_momentum=persisting)
    )
    return Transition(chain, acceptance, diverging=has_diverged)


def _with_new_metric(coordinates: Coordinates, chain: ChainState, sums: LikelihoodSums) -> Adaptation:
    """The chain's adaptation, with the shards' curvature blended in if they measured one."""
    adaptation = chain.adaptation
    if sums.curvature is None:
        return adaptation
    of_everyone = sums.curvature * (coordinates.structure.customers / sums.curvature_customers)
    curvature = of_everyone + coordinates.prior_curvature(chain.params.covariance)
    if adaptation.curvature.any():
        curvature = CURVATURE_RENEWAL * curvature + (1 - CURVATURE_RENEWAL) * adaptation.curvature
    whitening = np.tril(np.linalg.inv(np.linalg.cholesky(curvature)))
    return adaptation._replace(curvature=curvature, whitening=whitening)


def _proposal(coordinates: Coordinates, chain: ChainState) -> Params:
    """The parameters at the trajectory's position."""
    return coordinates.params_at(chain.params, chain.trajectory.position)


def _energy(momentum: Floats, log_density: float) -> float:
    return float((momentum**2).sum() / 2 - log_density)


def _density_and_half_kick(coordinates: Coordinates, chain: ChainState, sums: LikelihoodSums) -> tuple[float, Floats]:
    """The log posterior at the trajectory's position, and half a step's change of momentum.

    With a tangent here and a sine in the drift, the integrator keeps the energy exactly where the metric is exact.
    """
    proposal = _proposal(coordinates, chain)
    log_prior, gradient = coordinates.log_prior(proposal)
    gradient += coordinates.chain_rule(proposal.covariance)(sums.d_weights, sums.d_difference_roots)
    whitened = (chain.adaptation.whitening @ gradient[..., None])[..., 0]
    half_kick = math.tan(chain.trajectory.step_size / 2) * whitened
    half_kick[:, chain.trajectory.moving :] = 0
    return sums.log_likelihood + log_prior, half_kick


def _drift(coordinates: Coordinates, chain: ChainState, momentum: Floats) -> ChainState:
    """Move the position by one step with this momentum. An invalid position dooms the trajectory."""
    trajectory = chain.trajectory
    moving = trajectory.moving
    velocity = (momentum[:, None, :moving] @ chain.adaptation.whitening[:, :moving])[:, 0]
    position = trajectory.position + math.sin(trajectory.step_size) * velocity
    if not coordinates.is_valid(chain.params, position):
        return chain._replace(trajectory=trajectory._replace(initial_energy=-math.inf))
    return chain._replace(trajectory=trajectory._replace(position=position, momentum=momentum))
