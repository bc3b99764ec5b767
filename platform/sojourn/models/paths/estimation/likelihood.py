"""The likelihood of the paths model, and the sums over a shard that the Hamiltonian move needs of it.

On view t, customer i in the hidden state s has a utility for each category (the paper's Appendix B, steps 1 and 2):

    U_t = Γ_is x_t + Λ_s p_t + Φ_is U_(t−1) + ε_t,    ε_t ~ N(0, Σ_s),    Σ_s[1, 1] = 1

The next page is the category with the largest utility, or exit if all are negative. x_t holds 1 and the covariates,
and p_t flags the page in view and a visit's first view. With demographics r_i and standard normal η (steps 3 to 6):

    Γ_is[:, k] = Γ_s[:, k] + Π_sk r_i + A_s η,    Φ_is[:, c] = Φ_s[:, c] + A_s η

Each column has its own η. The intercept, the other covariates and the lags are three blocks, each with its own A_s.

The state follows a continuous-time Markov chain with starting probabilities ν_i, rates of leaving λ_is and jump
probabilities P_i, in which a view takes one unit of time (steps 8 to 11).

The likelihood has no closed form, and three forms of it are used:

- Given the utilities, it is that of a normal regression, whose sums come from `kernels.paths.products`.
- Given the *ranks*, it is a product of normal probabilities. The ranks are the uniform numbers from which the GHK
  simulator would make the utilities. `kernels.paths.ranks.unrank` computes this form and `kernels.paths.gradients` its
  gradient. This module calls them.
- With all of a customer's latent variables integrated out, it is estimated by `particle_filter`, for scoring.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.distributions import Stream, new_stream
from sojourn.kernels.lanes import WIDTH, aligned
from sojourn.kernels.paths.gradients import Gradients, add_gradients
from sojourn.kernels.paths.layout import Population
from sojourn.kernels.paths.ranks import to_ranks
from sojourn.models.paths.data.shard import Shard
from sojourn.models.paths.estimation.coordinates import Coordinates
from sojourn.models.paths.estimation.state import Latent
from sojourn.models.paths.estimation.structure import Structure
from sojourn.statistics.arrays import Floats

# The curvature is the covariance of randomly signed gradients of groups of customers, each with about this many slots.
_GROUP_SLOTS = 24
# A small log is passed over several times, to have enough of those gradients for each coordinate.
_CUSTOMERS_PER_COORDINATE = 40
_MAX_PASSES = 16
_CURVATURE_SHARDS = 16  # about how many send a curvature, which can take megabytes
_NO_SIGNS = np.empty((0, WIDTH), np.uint32)


class FirstBroadcast(NamedTuple):
    """What the shards are sent at the start of a trajectory."""

    population: Population
    covariance: Floats  # Σ, in double precision
    rescale: Floats  # see `Params`
    wants_curvature: bool


class LikelihoodSums(NamedTuple):
    """The log likelihood given the ranks, and its derivatives. Those of shards add up."""

    log_likelihood: float
    d_weights: Floats  # (states, categories, columns)
    d_difference_roots: Floats  # (states · choices, the lower triangle by rows)
    curvature: Floats | None = None  # (states, coordinates, coordinates) the Gauss-Newton negative Hessian
    curvature_customers: int = 0  # how many it was measured on


def rank_and_evaluate(
    coordinates: Coordinates, shard: Shard, latent: Latent, broadcast: FirstBroadcast, rng: Generator
) -> LikelihoodSums:
    """Turn the shard's utilities into ranks, and `evaluate`. Some shards add the curvature, if it is wanted."""
    structure = coordinates.structure
    if (broadcast.rescale != 1).any():  # the Gibbs draw of Σ changed the scale
        factors = broadcast.rescale.astype(np.float32)[latent.states.astype(np.int8)]
        latent.utilities[:] *= factors[:, None]
    to_ranks(shard.tiles, broadcast.population, latent.utilities, latent.states, latent.deviations)
    sums = evaluate(structure, shard, latent, broadcast.population, rng)

    customers = len(shard.customer_lane)
    probability = _CURVATURE_SHARDS * customers / structure.customers
    if broadcast.wants_curvature and (probability >= 1 or rng.random() < probability):
        curvature = _curvature(coordinates, shard, latent, broadcast, rng)
        return sums._replace(curvature=curvature, curvature_customers=customers)
    return sums


def evaluate(
    structure: Structure, shard: Shard, latent: Latent, population: Population, rng: Generator
) -> LikelihoodSums:
    """The shard's log likelihood given its ranks, and the gradient. It is a step of the sweep, but draws nothing."""
    all_tiles = (0, len(latent.deviations))
    sums = _evaluate_tiles(structure, shard, latent, population, all_tiles, _NO_SIGNS)
    return LikelihoodSums(sums.log_likelihood, sums.d_weights[0], sums.d_difference_roots[0])


def _curvature(
    coordinates: Coordinates, shard: Shard, latent: Latent, broadcast: FirstBroadcast, rng: Generator
) -> Floats:
    """A randomised estimate of the Gauss-Newton approximation to the negative Hessian."""
    structure = coordinates.structure
    signs = new_stream(rng)
    first_tiles = np.unique(shard.tiles.slots[:-1] // _GROUP_SLOTS, return_index=True)[1]
    groups = list(pairwise(np.append(first_tiles, len(latent.deviations))))
    passes = min(math.ceil(_CUSTOMERS_PER_COORDINATE * coordinates.size / structure.customers), _MAX_PASSES)
    chain_rule = coordinates.chain_rule(broadcast.covariance)

    samples = [np.zeros((structure.states, 0, coordinates.size), np.float32)]  # a shard may have no customer
    for _ in range(passes):
        for tiles in groups:
            sums = _evaluate_tiles(structure, shard, latent, broadcast.population, tiles, signs)
            by_lane = chain_rule(sums.d_weights, sums.d_difference_roots)
            samples.append(by_lane.swapaxes(0, 1).astype(np.float32))
    gradients = np.concatenate(samples, axis=1, dtype=float)
    return np.asarray(gradients.mT @ gradients / passes)


def _evaluate_tiles(
    structure: Structure, shard: Shard, latent: Latent, population: Population, tiles: tuple[int, int], signs: Stream
) -> LikelihoodSums:
    """Over a range of tiles. The derivatives gain a first axis for the lane; with no `signs`, one stands for all."""
    states = structure.states
    size = structure.categories
    flags = structure.place_flags
    lanes = WIDTH if len(signs) else 1
    out = Gradients(
        d_weights=aligned((states, size, structure.columns - len(flags), WIDTH)),
        d_place_effects=np.zeros((lanes, states * 2 * size, size)),
        d_difference_roots=np.zeros((lanes, states * (size + 1), size * (size + 1) // 2)),
    )
    first, last = tiles
    log_likelihood = add_gradients(
        shard.tiles, population, latent.utilities, latent.states, latent.deviations, first, last, signs, out
    )
    if not (np.isfinite(out.d_weights).all() and np.isfinite(out.d_difference_roots).all()):  # utilities have exploded
        log_likelihood = -math.inf
        for derivatives in out:
            derivatives[:] = 0

    d_others = out.d_weights if len(signs) else out.d_weights.sum(axis=-1, dtype=float, keepdims=True)
    d_others = np.moveaxis(d_others, -1, 0)
    d_pages = (flags @ out.d_place_effects.reshape(lanes, states, -1, size)).mT
    split = structure.pages.start
    d_weights = np.concatenate([d_others[..., :split], d_pages, d_others[..., split:]], axis=-1)
    return LikelihoodSums(log_likelihood, d_weights, out.d_difference_roots)
