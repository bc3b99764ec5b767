"""One sweep: Gibbs draws on every shard, Gibbs draws of the globals from their sums, and a Hamiltonian move."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.distributions import new_stream
from sojourn.kernels.lanes import WIDTH, aligned
from sojourn.kernels.paths.customers import draw_deviations
from sojourn.kernels.paths.jumps import draw_jumps
from sojourn.kernels.paths.layout import FRESH, Population
from sojourn.kernels.paths.products import cross_products
from sojourn.kernels.paths.ranked_states import draw_ranked_states
from sojourn.kernels.paths.ranks import from_ranks, to_ranks
from sojourn.kernels.paths.states import add_occupancy, draw_states
from sojourn.kernels.paths.utilities import draw_utilities
from sojourn.modelling.sampler import Sampler, Step
from sojourn.models.paths import hamiltonian
from sojourn.models.paths.hamiltonian import Chain
from sojourn.models.paths.pack import Shard
from sojourn.models.paths.regression import draw_covariance, draw_weights
from sojourn.models.paths.state import Latent, Params, Structure
from sojourn.models.paths.switching import ChainSums, draw_own_chains, draw_switching, sum_chains, sum_common_chain
from sojourn.statistics.arrays import Floats


class Sums(NamedTuple):
    products: Floats
    flows: Floats
    chains: ChainSums


def sampler(
    structure: Structure, start: Callable[[Generator], Params], settling: int, warmup: int
) -> Sampler[Shard, Latent, Chain]:
    """The latents first get `settling` local steps under the starting parameters."""
    gibbs = Step(partial(local_step, structure, warmup), partial(_update, structure), attrgetter("params"))
    steps = [gibbs, *hamiltonian.steps(structure)]
    return Sampler(partial(_start, structure, start), partial(_start_latent, structure, settling), steps, _record)


def _start(structure: Structure, start: Callable[[Generator], Params], rng: Generator) -> Chain:
    return hamiltonian.at_rest(structure, start(rng), rng)


def _start_latent(structure: Structure, settling: int, shard: Shard, chain: Chain, rng: Generator) -> Latent:
    choice, tiles, states = shard.tiles.choice, len(shard.tiles.demographics), structure.states
    latent = Latent(
        utilities=aligned((len(choice), structure.categories, WIDTH), -1),
        states=aligned(choice.shape),
        deviations=aligned((tiles, states, structure.categories, structure.blocks[-1], WIDTH)),
        counts=aligned((tiles, states + 1, states, WIDTH)),
        time=aligned((tiles, states, WIDTH)),
        occupancy=aligned((tiles, states, WIDTH)),
    )
    latent.utilities[choice[:, None] == np.arange(structure.categories)[:, None]] = 1  # as an entry needs
    np.copyto(latent.utilities, 0.5, where=shard.tiles.link[:, None] >= FRESH)
    population = structure.population(chain.params)
    for _ in range(settling):
        _draw_latents(structure, shard, latent, chain.params, population, rng)
        to_ranks(shard.tiles, population, latent.utilities, latent.states, latent.deviations)
    return latent


def local_step(structure: Structure, warmup: int, shard: Shard, latent: Latent, params: Params, rng: Generator) -> Sums:
    population = structure.population(params)
    chains = _draw_latents(structure, shard, latent, params, population, rng)
    if structure.states > 1 and params.sweeps >= warmup:
        add_occupancy(shard.tiles, latent.states, latent.occupancy)
    products = cross_products(shard.tiles, population, latent.utilities, latent.states, latent.deviations)
    return Sums(products, count_flows(structure, shard, latent.states), chains)


def _draw_latents(
    structure: Structure, shard: Shard, latent: Latent, params: Params, population: Population, rng: Generator
) -> ChainSums:
    """Redraw everything that belongs to this shard's customers. It finds ranks, and leaves utilities."""
    tiles, stream = shard.tiles, new_stream(rng)
    given = (tiles, population, latent.utilities, latent.states, latent.deviations)
    if structure.states > 1:
        own = draw_own_chains(structure, params, latent.counts, latent.time, rng)  # λ_is, P_i and ν_i
        draw_ranked_states(*given, stream, own.moves)
    else:
        from_ranks(*given)
    draw_utilities(*given, stream)  # U
    if structure.spec.heterogeneity:
        draw_deviations(*given, stream)  # Γ_is and Φ_is
    if structure.states > 1:
        draw_states(*given, stream, own.moves)  # D at the steps; this moves even where a long visit refuses proposals
        latent.counts[:] = latent.time[:] = 0
        draw_jumps(tiles, latent.states, own.rates, own.moves, latent.counts, latent.time, rng)  # D between them
    if structure.states > 1 and structure.spec.heterogeneity:
        return sum_chains(params, own.paces, latent.counts, latent.time, rng)
    return sum_common_chain(latent.counts, latent.time)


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


def _update(structure: Structure, chain: Chain, sums: Sums, rng: Generator) -> Chain:
    return chain._replace(params=global_step(structure, chain.params, sums, rng))


def _record(chain: Chain) -> dict[str, Any]:
    return {name: value for name, value in chain.params._asdict().items() if name not in ("sweeps", "rescale")}
