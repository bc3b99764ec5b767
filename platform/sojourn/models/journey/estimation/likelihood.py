"""The likelihood of the journey model (Appendix A), and the calls to the kernels that compute it.

Journey j of customer i has a context z and preferences β = θ_z + μ_i. Given those, its parts are independent. Every ε
is standard normal.

    query     (1), (2)  each q_m is Bernoulli, categorical, exponential or normal, with the context's parameter ω_zm
    steps     (3)       the largest of β_click + x'β + η log rank + ε for each product on the page,
                        β_continue + ε for another page, and 0 for the end
    filters   (4)       level l is used with probability Φ(α₀ + w'α_w + β_x'α_β)
    purchase  (5), (6)  the largest of β_purchase + x'β + ε for each product clicked,
                        β_other + ε for another product, and 0 for nothing

The query's density is in `estimation.query`. The sampler keeps the utility of each choice's winner as a latent
variable, and `sojourn.kernels.journey.likelihood` computes the other three parts given it. Forecasts integrate that
utility out too, in `sojourn.kernels.journey.particles`.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from sojourn.kernels.distributions import new_stream
from sojourn.kernels.journey import sweeps
from sojourn.kernels.journey.layout import UNKNOWN, KernelParams, Shard, SharedJacobian, Tiles
from sojourn.kernels.journey.particles import log_likelihoods
from sojourn.kernels.journey.sweeps import LikelihoodSums
from sojourn.models.journey.data.filters import FILTER_CONTROLS, FILTER_SLOPES
from sojourn.models.journey.estimation.state import Latent, Params, Structure
from sojourn.statistics.arrays import Floats


class DerivativesBroadcast(NamedTuple):
    """What a shard is sent for `log_likelihood_derivatives`. See `sojourn.kernels.journey.sweeps.derivatives`."""

    params: KernelParams
    jacobian: SharedJacobian
    store_effects: bool
    move_effects: bool


def as_float32(values: Floats) -> Floats:
    """The values as the kernels take them: contiguous, and in single precision."""
    return np.ascontiguousarray(values, np.float32)


def kernel_params(structure: Structure, params: Params) -> KernelParams:
    """The global parameters, as the kernels take them."""
    population = params.population
    theta = np.full((structure.size + 1, structure.contexts), population.rank, np.float32)
    theta[:-1] = population.preferences.T
    root = population.root if structure.customer_effects else np.empty((0, 0))
    return KernelParams(
        theta=theta,
        root=as_float32(root),
        inverse_root=as_float32(np.linalg.inv(root)),
        filters=as_float32(params.filters),
        effect_map=as_float32(params.pending.matrix),
        effect_shift=as_float32(params.pending.shift.T),
    )


def log_likelihood_derivatives(
    tiles: Tiles, latent: Latent, broadcast: DerivativesBroadcast, rng: Generator
) -> LikelihoodSums:
    """A shard's log likelihood given the winners' utilities, with its gradient and Hessian."""
    params, jacobian, store_effects, move_effects = broadcast
    return sweeps.derivatives(tiles, latent.arrays, params, jacobian, new_stream(rng), store_effects, move_effects)


def filter_sums(tiles: Tiles, latent: Latent, params: KernelParams, rng: Generator) -> Floats:
    """Draw a shard's filter utilities, and return the normal equations of their regression, level by level."""
    return sweeps.filter_sums(tiles, latent.arrays, params, new_stream(rng))


def journey_log_likelihood(shard: Shard, journey: int, coefficients: Floats, alpha: Floats) -> Floats:
    """The log likelihood of one journey's steps, purchase and filters, with all utilities integrated out.

    `coefficients` has shape (β and η, particles), and the result has a value for each particle.
    """
    total = log_likelihoods(shard, journey, coefficients).astype(float)
    slopes = coefficients[-len(shard.x) : -1]
    for level in np.flatnonzero(shard.filtered[:, journey] != UNKNOWN):
        mean = alpha[level, 0] + alpha[level, FILTER_CONTROLS] @ shard.controls[level, :, journey]
        mean = mean + alpha[level, FILTER_SLOPES] @ slopes
        total += special.log_ndtr(mean if shard.filtered[level, journey] else -mean)
    return total
