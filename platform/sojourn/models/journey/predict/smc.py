"""Sequential Monte Carlo with adaptive tempering, for a prior that is a mixture of normals."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from sojourn.statistics.arrays import Floats, Integers

MIN_EFFECTIVE = 0.15  # the share of effective particles below which they are resampled and moved


def systematic_resample(weights: Floats, count: int, rng: Generator) -> Integers:
    """Positions drawn at evenly spaced quantiles of weights that need not sum to 1."""
    cumulative = np.cumsum(weights)
    places = (np.arange(count) + rng.random()) * (cumulative[-1] / count)
    positions: Integers = np.minimum(np.searchsorted(cumulative, places), len(weights) - 1)
    return positions


def _normalised(log_weights: Floats) -> Floats:
    weights: Floats = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    return weights


def _log_mean(logs: Floats, log_weights: Floats) -> float:
    """The log of the weighted mean of exp(logs)."""
    return float(logs.max() + np.log(np.exp(logs - logs.max()) @ _normalised(log_weights) + 1e-300))


def _effective_size(log_weights: Floats) -> float:
    weights = _normalised(log_weights)
    return float(1 / (weights @ weights))


def temper(
    log_likelihood: Callable[[Integers, Floats], Floats],
    component: Integers,
    noise: Floats,
    log_weights: Floats,
    stages: int,
    rng: Generator,
) -> tuple[Integers, Floats, Floats, float]:
    """Bring the likelihood in by stages, each as large as the particles can bear. Most journeys need only one.

    A particle is a `component` of the prior mixture and a column of standard normal `noise`. Returns both after the
    last stage, with their weights and the log evidence.
    """
    particles = len(component)
    values = log_likelihood(component, noise)
    remaining = 1.0  # the power of the likelihood that is still to be brought in
    step_size = 0.7
    log_evidence = 0.0
    for _ in range(stages):
        power = remaining
        while power > 1e-4 and _effective_size(log_weights + power * values) < MIN_EFFECTIVE * particles:
            power *= 0.7
        if power == remaining:
            break
        log_evidence += _log_mean(power * values, log_weights)
        kept = systematic_resample(_normalised(log_weights + power * values), particles, rng)
        component = component[kept]
        noise = noise[:, kept]
        values = values[kept]
        log_weights = np.zeros_like(log_weights)
        remaining -= power
        for _ in range(3):  # preconditioned Crank-Nicolson moves, which leave the normal prior as it is
            proposed = (1 - step_size**2) ** 0.5 * noise + step_size * rng.standard_normal(noise.shape, np.float32)
            proposed_values = log_likelihood(component, proposed)
            accepted = rng.standard_exponential(particles) > (1 - remaining) * (values - proposed_values)
            noise = np.where(accepted, proposed, noise)
            values = np.where(accepted, proposed_values, values)
            step_size = min(1.0, step_size * float(np.exp(2 * (accepted.mean() - 0.35))))
    log_evidence += _log_mean(remaining * values, log_weights)
    return component, noise, _normalised(log_weights + remaining * values), log_evidence
