"""One sweep: Gibbs draws on every shard, Gibbs draws of the globals from their sums, and a Hamiltonian move."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import NamedTuple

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
from sojourn.modelling.sampler import Sampler, Step, Transition
from sojourn.models.paths.data.shard import Shard
from sojourn.models.paths.estimation import hamiltonian
from sojourn.models.paths.estimation.hamiltonian import ChainState
from sojourn.models.paths.estimation.regression import draw_covariance, draw_weights
from sojourn.models.paths.estimation.state import Latent, Params, to_population
from sojourn.models.paths.estimation.structure import Structure
from sojourn.models.paths.estimation.switching import (
    SwitchingSums,
    draw_customer_chains,
    draw_switching,
    sum_common_chain,
    sum_customer_chains,
)
from sojourn.statistics.arrays import Arrays, Floats


class Proposals(NamedTuple):
    """Counts of a Metropolis-Hastings move's proposals."""

    accepted: float = 0
    made: float = 0


class GibbsSums(NamedTuple):
    """What the global Gibbs draws need of a shard. Those of shards add up."""

    products: Floats  # for each state, the lower triangle of the regression's cross products
    flows: Floats  # (states, categories, choices) counts of steps
    switching: SwitchingSums
    state_proposals: Proposals


def sampler(
    structure: Structure, start: Callable[[Generator], Params], initial_draws: int, warmup: int
) -> Sampler[Shard, Latent, ChainState]:
    """The Markov chain.

    Before the first sweep, the latent variables are drawn `initial_draws` times under the parameters from `start`.
    Customers' shares of the states are counted after `warmup` sweeps.
    """
    gibbs = Step(partial(local_step, structure, warmup), partial(global_step, structure), attrgetter("params"))
    return Sampler(
        start=partial(_start, structure, start),
        start_latent=partial(_start_latent, structure, initial_draws),
        steps=[gibbs, *hamiltonian.steps(structure)],
        record=_record,
    )


def local_step(
    structure: Structure, warmup: int, shard: Shard, latent: Latent, params: Params, rng: Generator
) -> GibbsSums:
    """Redraw a shard's latent variables, and sum what the global step needs."""
    population = to_population(structure, params)
    switching, state_proposals = _draw_latents(structure, shard, latent, params, population, rng)
    if structure.states > 1 and params.sweeps >= warmup:
        add_occupancy(shard.tiles, latent.states, latent.occupancy)
    products = cross_products(shard.tiles, population, latent.utilities, latent.states, latent.deviations)
    return GibbsSums(products, _count_flows(structure, shard, latent.states), switching, state_proposals)


def global_step(structure: Structure, chain: ChainState, sums: GibbsSums, rng: Generator) -> Transition[ChainState]:
    """Redraw the global parameters from the total of the shards' sums."""
    params = chain.params
    weights = params.weights.copy()
    covariance = params.covariance.copy()
    rescale = np.ones(structure.states)
    weights_accepted = np.ones(structure.states)
    covariance_accepted = np.ones(structure.states)
    for s, triangle in enumerate(sums.products):
        products = triangle + np.tril(triangle, -1).T
        weights[s], weights_accepted[s] = draw_weights(structure, weights[s], covariance[s], products, rng)
        drawn = draw_covariance(structure, weights[s], covariance[s], products, rng)
        covariance[s], rescale[s], covariance_accepted[s] = drawn
        weights[s] *= rescale[s]
    params = draw_switching(structure, params, sums.switching, rng)
    params = params._replace(
        weights=weights, covariance=covariance, flows=sums.flows, sweeps=params.sweeps + 1, rescale=rescale
    )

    # A Gibbs draw has no acceptance rate. With lags that is Σ's draw, and without them that of the weights.
    if structure.spec.lag:
        acceptance = {"weights": float(weights_accepted.mean())}
    else:
        acceptance = {"covariance": float(covariance_accepted.mean())}
    if sums.state_proposals.made:
        acceptance["states"] = sums.state_proposals.accepted / sums.state_proposals.made
    return Transition(chain._replace(params=params), acceptance)


def _draw_latents(
    structure: Structure, shard: Shard, latent: Latent, params: Params, population: Population, rng: Generator
) -> tuple[SwitchingSums, Proposals]:
    """Redraw all that belongs to this shard's customers. `latent` comes with ranks, and leaves with utilities."""
    stream = new_stream(rng)
    given = (shard.tiles, population, latent.utilities, latent.states, latent.deviations)
    if structure.states > 1:
        chains = draw_customer_chains(structure, params, latent.counts, latent.time, rng)  # λ_is, P_i and ν_i
        proposals = Proposals(*draw_ranked_states(*given, stream, chains.transitions))
    else:
        from_ranks(*given)
        proposals = Proposals()
    draw_utilities(*given, stream)  # U
    if structure.spec.heterogeneity:
        draw_deviations(*given, stream)  # Γ_is and Φ_is
    if structure.states > 1:
        # The paper's D at the steps, which moves even where a long visit rejects proposals; and then between them.
        draw_states(*given, stream, chains.transitions)
        latent.counts[:] = 0
        latent.time[:] = 0
        draw_jumps(shard.tiles, latent.states, chains.rates, chains.transitions, latent.counts, latent.time, rng)
    if structure.states > 1 and structure.spec.heterogeneity:
        switching = sum_customer_chains(params, chains.relative_rates, latent.counts, latent.time, rng)
    else:
        switching = sum_common_chain(latent.counts, latent.time)
    return switching, proposals


def _count_flows(structure: Structure, shard: Shard, states: Floats) -> Floats:
    """Counts of steps, of shape (states, categories, choices)."""
    size = structure.categories
    cells = shard.cell * structure.states + states.astype(np.int16)
    counts = np.bincount(cells.ravel(), minlength=(size * (size + 1) + 1) * structure.states)
    of_steps = counts[: -structure.states]  # the last cell holds the slots that are no step
    return of_steps.reshape(size, size + 1, structure.states).transpose(2, 0, 1).astype(float)


def _start(structure: Structure, start: Callable[[Generator], Params], rng: Generator) -> ChainState:
    return hamiltonian.initial_state(structure, start(rng), rng)


def _start_latent(structure: Structure, initial_draws: int, shard: Shard, chain: ChainState, rng: Generator) -> Latent:
    choice = shard.tiles.choice
    tiles = len(shard.tiles.demographics)
    states = structure.states
    latent = Latent(
        utilities=aligned((len(choice), structure.categories, WIDTH), -1),
        states=aligned(choice.shape),
        deviations=aligned((tiles, states, structure.categories, structure.blocks[-1], WIDTH)),
        counts=aligned((tiles, states + 1, states, WIDTH)),
        time=aligned((tiles, states, WIDTH)),
        occupancy=aligned((tiles, states, WIDTH)),
    )
    # An entry holds utilities, which must agree with its page. A step holds ranks, which start at the median.
    latent.utilities[choice[:, None] == np.arange(structure.categories)[:, None]] = 1
    np.copyto(latent.utilities, 0.5, where=shard.tiles.link[:, None] >= FRESH)
    population = to_population(structure, chain.params)
    for _ in range(initial_draws):
        _draw_latents(structure, shard, latent, chain.params, population, rng)
        to_ranks(shard.tiles, population, latent.utilities, latent.states, latent.deviations)
    return latent


def _record(chain: ChainState) -> Arrays:
    return {name: value for name, value in chain.params._asdict().items() if name not in ("sweeps", "rescale")}
