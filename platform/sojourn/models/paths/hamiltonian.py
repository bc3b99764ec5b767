"""A Hamiltonian move of the weights and Σ that holds the ranks still, so that the utilities go along.

The Gibbs draws hold the utilities still, and for a rare category their steps are tens of times shorter. Each leap
needs the slopes from every shard, and so is a step of the sweep. The metric is refreshed ever more rarely and the
stride is tuned ever more gently, which leaves the posterior as the chain's limit (Roberts and Rosenthal 2007).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.paths.layout import Population
from sojourn.modelling.sampler import Step
from sojourn.models.paths.coordinates import Coordinates
from sojourn.models.paths.pack import Shard
from sojourn.models.paths.probes import Brief, Sums, first_probe, probe
from sojourn.models.paths.regression import is_stationary
from sojourn.models.paths.state import Latent, Params, Structure
from sojourn.statistics.arrays import Floats

LEAPS = 3
ACCEPTANCE = 0.7  # which the stride is tuned to
PERSISTENCE = 0.7  # of the momentum, from one sweep to the next
_LONGEST_STRIDE, _RAREST_LAGS = 0.8, 0.2
_TUNING_SWEEPS = 15  # over the sweeps so far, it is the weight of the latest in the tuning
_RENEWAL = 0.4  # of the curvature, at each refresh


class Tuning(NamedTuple):
    curvature: Floats  # (states, size, size) of the log posterior, given the ranks; 0 until it has been measured
    whitening: Floats  # the inverse of its lower Cholesky factor
    stride: float  # an angle; π/2 in all would give an independent draw of a normal posterior
    # The chance that the lags move too. It follows the share of such moves that end where the lags are stationary.
    with_lags: float


class Flight(NamedTuple):
    """A move under way."""

    position: Floats
    momentum: Floats
    first_momentum: Floats  # between moves, the one that persists
    first_energy: float  # -inf once the move has gone astray
    stride: float
    moving: int  # how many of the coordinates


class Chain(NamedTuple):
    params: Params
    tuning: Tuning
    flight: Flight


def at_rest(structure: Structure, params: Params, rng: Generator) -> Chain:
    position = Coordinates(structure).position(params)
    blank = np.zeros((*position.shape, position.shape[1]))
    flight = Flight(position, 0 * position, rng.standard_normal(position.shape), 0.0, 0.0, 0)
    return Chain(params, Tuning(blank, blank, _LONGEST_STRIDE / 2, 1.0), flight)


def steps(structure: Structure) -> list[Step[Shard, Latent, Chain]]:
    """The first turns the utilities into ranks."""
    space = Coordinates(structure)
    updates: list[Callable[..., Chain]] = [*[_fly] * (LEAPS - 1), _land]
    return [
        Step(partial(first_probe, space), partial(_take_off, space), partial(_first_brief, structure)),
        *(Step(partial(probe, structure), partial(update, space), partial(_brief, space)) for update in updates),
    ]


def _first_brief(structure: Structure, chain: Chain) -> Brief:
    params = chain.params
    is_square = math.isqrt(params.sweeps) ** 2 == params.sweeps
    return Brief(structure.population(params), params.covariance, params.rescale, is_square)


def _brief(space: Coordinates, chain: Chain) -> Population:
    return space.structure.population(_reached(space, chain))


def _take_off(space: Coordinates, chain: Chain, sums: Sums, rng: Generator) -> Chain:
    params, tuning, flight = chain
    if sums.curvature is not None:
        of_all = sums.curvature * (space.structure.customers / sums.measured)
        curvature = of_all + space.prior_curvature(params.covariance)
        if tuning.curvature.any():
            curvature = _RENEWAL * curvature + (1 - _RENEWAL) * tuning.curvature
        whitening = np.tril(np.linalg.inv(np.linalg.cholesky(curvature)))
        tuning = tuning._replace(curvature=curvature, whitening=whitening)
    noise = math.sqrt(1 - PERSISTENCE**2) * rng.standard_normal(flight.momentum.shape)
    momentum, stride = PERSISTENCE * flight.first_momentum + noise, tuning.stride * rng.uniform(0.7, 1.2)
    moving = len(space.places) if rng.random() < max(tuning.with_lags, _RAREST_LAGS) else space.unrestricted
    chain = Chain(params, tuning, Flight(space.position(params), momentum, momentum, 0.0, stride, moving))
    log_density, half_kick = _pull(space, chain, sums)
    flight = chain.flight._replace(first_energy=float((momentum**2).sum() / 2 - log_density))
    return _drift(space, chain._replace(flight=flight), momentum + half_kick)


def _fly(space: Coordinates, chain: Chain, sums: Sums, rng: Generator) -> Chain:
    return _drift(space, chain, chain.flight.momentum + 2 * _pull(space, chain, sums)[1])


def _land(space: Coordinates, chain: Chain, sums: Sums, rng: Generator) -> Chain:
    (params, tuning, flight), reached = chain, _reached(space, chain)
    log_density, half_kick = _pull(space, chain, sums)
    momentum = flight.momentum + half_kick
    loss = (momentum**2).sum() / 2 - log_density - flight.first_energy
    chance, gain = math.exp(-max(loss, 0)) if np.isfinite(loss) else 0.0, min(0.5, _TUNING_SWEEPS / params.sweeps)
    tuning = tuning._replace(stride=min(tuning.stride * math.exp(gain * (chance - ACCEPTANCE)), _LONGEST_STRIDE))
    is_taken = rng.random() < chance
    if is_taken and flight.moving > space.unrestricted:
        is_taken = all(is_stationary(space.structure, weights) for weights in reached.weights)
        tuning = tuning._replace(with_lags=tuning.with_lags + gain * (is_taken - tuning.with_lags))
    flight = flight._replace(first_momentum=momentum if is_taken else -flight.first_momentum)
    return Chain(reached if is_taken else params, tuning, flight)


def _reached(space: Coordinates, chain: Chain) -> Params:
    return space.placed(chain.params, chain.flight.position)


def _pull(space: Coordinates, chain: Chain, sums: Sums) -> tuple[float, Floats]:
    """The log posterior where the flight is, and half a leap's change of momentum.

    With a tangent here and a sine in the drift, leaps keep the energy exactly where the metric is exact.
    """
    reached, flight = _reached(space, chain), chain.flight
    log_prior, slopes = space.log_prior(reached)
    slopes += space.slopes_at(reached.covariance)(sums.by_weights, sums.by_gap_roots)
    half_kick = math.tan(flight.stride / 2) * (chain.tuning.whitening @ slopes[..., None])[..., 0]
    half_kick[:, flight.moving :] = 0
    return sums.log_likelihood + log_prior, half_kick


def _drift(space: Coordinates, chain: Chain, momentum: Floats) -> Chain:
    flight, moving = chain.flight, chain.flight.moving
    velocity = (momentum[:, None, :moving] @ chain.tuning.whitening[:, :moving])[:, 0]
    position = flight.position + math.sin(flight.stride) * velocity
    if space.is_absurd(chain.params, position):
        return chain._replace(flight=flight._replace(first_energy=-math.inf))
    return chain._replace(flight=flight._replace(position=position, momentum=momentum))
