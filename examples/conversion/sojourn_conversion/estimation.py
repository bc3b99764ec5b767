"""The likelihood, the priors and a Gibbs sampler with Pólya-Gamma augmentation (Polson, Scott and Windle, 2013).

    logit P(visit j of customer i converts) = x_ij'β + σ z_i,    z_i ~ N(0, 1),    β_k, σ ~ N(0, 2.5²)

Given the auxiliary ω_ij, both z and (β, σ) are Gaussian. The sign of σ means nothing, so a draw keeps its size.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from polyagamma import random_polyagamma

from sojourn.modelling.sampler import Sampler, Step
from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.gaussian import draw_normal

PRIOR_SD = 2.5


class Shard(NamedTuple):
    """The fitted visits of one shard."""

    x: Floats  # (visits, terms), with the intercept first
    converted: Floats  # (visits,) 0 or 1
    customer: Integers  # (visits,) counted from 0


def sampler(terms: int) -> Sampler[Shard, Floats, Floats]:
    """The chain. Its latent variables are a shard's z, and its global parameters are β and then σ."""
    return Sampler(
        start=lambda rng: np.append(rng.normal(0, 0.5, terms), 1.0),
        start_latent=lambda shard, params, rng: rng.standard_normal(shard.customer.max(initial=-1) + 1),
        steps=[Step(draw_customers, draw_coefficients)],
        record=lambda params: {"beta": params[:-1], "sigma": abs(params[-1])},
    )


def draw_customers(shard: Shard, z: Floats, params: Floats, rng: Generator) -> tuple[Floats, Floats]:
    """On a worker: draw ω and z, and return the shard's part of the precision and the gradient of (β, σ)."""
    fixed, sigma = shard.x @ params[:-1], params[-1]
    omega = random_polyagamma(1, fixed + sigma * z[shard.customer], random_state=rng)
    kappa = shard.converted - 0.5
    precision = 1 + sigma**2 * np.bincount(shard.customer, omega)
    gradient = sigma * np.bincount(shard.customer, kappa - omega * fixed)
    z[:] = gradient / precision + rng.standard_normal(len(z)) / np.sqrt(precision)
    design = np.column_stack([shard.x, z[shard.customer]])
    return design.T @ (omega[:, None] * design), design.T @ kappa


def draw_coefficients(params: Floats, sums: tuple[Floats, Floats], rng: Generator) -> Floats:
    """At the coordinator: draw (β, σ) from the total of the shards' sums."""
    precision, gradient = sums
    return draw_normal(precision + np.eye(len(params)) / PRIOR_SD**2, gradient, rng)
