"""One sweep of the Gibbs sampler: a local step on every shard, and a global step on their sums."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.inference.compute import Floats, Sampler, Step
from sojourn.kernels.chance import new_stream
from sojourn.kernels.lanes import WIDTH, aligned
from sojourn.kernels.paths.customers import draw_deviations
from sojourn.kernels.paths.jumps import draw_jumps
from sojourn.kernels.paths.products import cross_products
from sojourn.kernels.paths.states import add_occupancy, draw_states
from sojourn.kernels.paths.utilities import draw_utilities
from sojourn.models.paths.pack import Shard
from sojourn.models.paths.regression import draw_covariance, draw_weights
from sojourn.models.paths.state import Latent, Params, Structure
from sojourn.models.paths.switching import ChainSums, draw_own_chains, draw_switching, sum_chains, sum_common_chain

# Customers' coefficients are dear to draw and mix far faster than the utilities, so tiles take turns.
TURNS = 3


class Sums(NamedTuple):
    products: Floats
    flows: Floats
    chains: ChainSums


def sampler(
    structure: Structure, start: Callable[[Generator], Params], settling: int, warmup: int
) -> Sampler[Shard, Latent, Params]:
    """The latents first get `settling` local steps under the starting parameters."""
    step = Step(partial(local_step, structure, warmup), partial(global_step, structure))
    return Sampler(start, partial(start_latent, structure, settling), [step], record)


def start_latent(structure: Structure, settling: int, shard: Shard, params: Params, rng: Generator) -> Latent:
    choice, tiles, states = shard.tiles.choice, len(shard.tiles.demographics), structure.states
    latent = Latent(
        utilities=aligned((len(choice), structure.categories, WIDTH), -1),
        states=aligned(choice.shape),
        deviations=aligned((tiles, states, structure.categories, structure.blocks[-1], WIDTH)),
        counts=aligned((tiles, states + 1, states, WIDTH)),
        time=aligned((tiles, states, WIDTH)),
        occupancy=aligned((tiles, states, WIDTH)),
    )
    latent.utilities[choice[:, None] == np.arange(structure.categories)[:, None]] = 1
    if params.flows.any():  # states cling to the utilities drawn in them, so a warm start deals them as they last were
        reached = np.pad(params.flows.reshape(states, -1).cumsum(axis=0), [(0, 0), (0, 1)])[:, shard.cell]
        latent.states[:] = (reached < rng.random(choice.shape) * reached[-1]).sum(axis=0)
    for sweep in range(settling):
        local_step(structure, settling, shard, latent, params._replace(sweeps=sweep), rng)
    return latent


def local_step(structure: Structure, warmup: int, shard: Shard, latent: Latent, params: Params, rng: Generator) -> Sums:
    """Redraw everything that belongs to this shard's customers."""
    tiles, stream = shard.tiles, new_stream(rng)
    given = (tiles, structure.population(params), latent.utilities, latent.states, latent.deviations)
    rescale_utilities(latent, params)
    draw_utilities(*given, stream)  # U
    if structure.spec.heterogeneity:
        draw_deviations(*given, stream, params.sweeps % TURNS, TURNS)  # Γ_is and Φ_is
    if structure.states > 1:
        own = draw_own_chains(structure, params, latent.counts, latent.time, rng)  # λ_is, P_i and ν_i
        draw_states(*given, stream, own.moves)  # D at the steps
        latent.counts[:] = latent.time[:] = 0
        draw_jumps(tiles, latent.states, own.rates, own.moves, latent.counts, latent.time, rng)  # D between them
    if structure.states > 1 and structure.spec.heterogeneity:
        chains = sum_chains(params, own.paces, latent.counts, latent.time, rng)
    else:
        chains = sum_common_chain(latent.counts, latent.time)
    if structure.states > 1 and params.sweeps >= warmup:
        add_occupancy(tiles, latent.states, latent.occupancy)
    return Sums(cross_products(*given), count_flows(structure, shard, latent.states), chains)


def rescale_utilities(latent: Latent, params: Params) -> None:
    """Finish the global step's change of scale, if it made one."""
    if (params.rescale != 1).any():
        latent.utilities[:] *= params.rescale.astype(np.float32)[latent.states.astype(np.int8)][:, None]


def count_flows(structure: Structure, shard: Shard, states: Floats) -> Floats:
    """Steps by state, page and choice."""
    size = structure.categories
    cells = shard.cell * structure.states + states.astype(np.int16)
    counts = np.bincount(cells.ravel(), minlength=(size * (size + 1) + 1) * structure.states)
    return counts[: -structure.states].reshape(size, size + 1, structure.states).transpose(2, 0, 1).astype(float)


def global_step(structure: Structure, params: Params, sums: Sums, rng: Generator) -> Params:
    weights, covariance, rescale = params.weights.copy(), params.covariance.copy(), np.ones(structure.states)
    for s, triangle in enumerate(sums.products):
        products = triangle + np.tril(triangle, -1).T
        weights[s] = draw_weights(structure, weights[s], covariance[s], products, rng)  # Γ, Φ, Π, Ψ and Ω
        covariance[s], rescale[s] = draw_covariance(structure, weights[s], covariance[s], products, rng)  # Σ
        weights[s] *= rescale[s]
    params = draw_switching(structure, params, sums.chains, rng)._replace(rescale=rescale)
    return params._replace(weights=weights, covariance=covariance, flows=sums.flows, sweeps=params.sweeps + 1)


def record(params: Params) -> dict[str, Any]:
    return {name: value for name, value in params._asdict().items() if name not in ("sweeps", "rescale")}
