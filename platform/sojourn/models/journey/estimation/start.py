"""Where a chain starts: from the data's base rates, or from a draw of an earlier fit."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from sojourn.kernels.journey.layout import LatentArrays, Tiles
from sojourn.kernels.lanes import WIDTH, aligned
from sojourn.models.journey.data.filters import FILTER_SLOPES
from sojourn.models.journey.data.tiles import from_lanes
from sojourn.models.journey.estimation import gibbs, newton
from sojourn.models.journey.estimation.latent_trace import empty_trace
from sojourn.models.journey.estimation.likelihood import log_likelihood_derivatives
from sojourn.models.journey.estimation.query import QueryParams, draw_query, initial_query_params
from sojourn.models.journey.estimation.state import Latent, Mixture, Params, Population, Proposal, Structure, no_shift
from sojourn.statistics.arrays import Arrays, Floats

MAX_SEEDS = 200  # journeys from each shard whose queries may seed a context
SEED_WEIGHT = 20  # what such a query counts for at the start, in journeys
SETTLING_SWEEPS = 12  # local sweeps that fit the latent state to an earlier draw of the parameters


class StartingCounts(NamedTuple):
    """The base rates and some queries of the data, from which chains start. They add up over shards."""

    offered: Floats  # for each intercept, the alternatives that have it, over all steps
    chosen: Floats  # how many of those were chosen
    filter_decisions: Floats  # for each filter level
    filter_uses: Floats
    queries: list[Floats]  # query sums of single journeys

    @staticmethod
    def of(structure: Structure, tiles: Tiles) -> "StartingCounts":
        """The counts of one shard."""

        def count(positions: Floats, weights: Floats) -> Floats:
            return np.bincount(positions[positions >= 0].astype(int), weights[positions >= 0], structure.size)

        by_side = tiles.winner == np.diff(tiles.lines)[:, None]
        slot = from_lanes(tiles.query_slot, tiles.journey)
        value = from_lanes(tiles.query_value, tiles.journey)
        some = np.linspace(0, slot.shape[1], min(MAX_SEEDS, slot.shape[1]), endpoint=False).astype(int)
        is_in = slot[:, some, None] == np.arange(sum(variable.slots for variable in structure.query))
        return StartingCounts(
            offered=count(tiles.intercept, tiles.rows) + count(tiles.side, np.ones_like(tiles.side)),
            chosen=count(np.where(by_side, tiles.side, tiles.intercept), tiles.winner >= 0),
            filter_decisions=(tiles.filtered != 0).sum(axis=(0, 2), dtype=float),
            filter_uses=(tiles.filtered > 0).sum(axis=(0, 2), dtype=float),
            queries=list(np.einsum("vjs,vjp->jsp", is_in, value[:, some, None] ** np.arange(3))),
        )


def initial_params(structure: Structure, start: StartingCounts, rng: Generator) -> Params:
    """Random parameters, with intercepts near their base rates and each context around a random journey's query."""
    size = structure.size
    contexts = structure.contexts
    centre = special.ndtri((start.chosen + 0.5) / (start.offered + 1)) + rng.normal(0, 0.2, size)
    population = Population(
        centre=centre,
        context_sd=np.full(size, 0.2 if contexts > 1 else 0.0),
        deviations=rng.standard_normal((contexts, size)),
        root=np.diag(rng.uniform(0.15, 0.5, size)) if structure.customer_effects else np.eye(size),
        rank=rng.normal(0, 0.2),
    )
    queries = np.array(start.queries)
    seed_sums = SEED_WEIGHT * (queries[rng.choice(len(queries), contexts)] + queries.mean(axis=0))
    filters = np.zeros((structure.filter_levels, FILTER_SLOPES.start + size - structure.intercepts))
    filters[:, 0] = special.ndtri((start.filter_uses + 0.5) / (start.filter_decisions + 1))
    return Params(
        sweep=0,
        population=population,
        mixture=Mixture(
            shares=np.full(contexts, 1 / contexts),
            order=np.arange(contexts),
            strength=2.0,
            discount=0.1,
            counts=np.zeros(contexts),
        ),
        query=draw_query(structure.query, seed_sums, initial_query_params(structure.query, contexts), rng),
        filters=filters,
        pending=no_shift(contexts, size),
        proposal=Proposal(
            population, columns=np.arange(size) == 0, log_weight=np.zeros(1), log_posterior=np.zeros(1), step_size=0.8
        ),
    )


def initial_latent(structure: Structure, tiles: Tiles, params: Params, rng: Generator) -> Latent:
    """Random latent variables, with the journeys' contexts drawn from their queries alone."""
    arrays = LatentArrays(
        winner_utility=aligned(tiles.winner.shape),
        context=aligned(tiles.journey.shape),
        effects=aligned((len(tiles.customer), structure.size, WIDTH)),
    )
    arrays.winner_utility[:] = tiles.winner >= 0
    effects = params.population.root @ rng.standard_normal(arrays.effects.shape)
    arrays.effects[:] = effects if structure.customer_effects else 0
    latent = Latent(arrays, empty_trace(structure, tiles))
    sent = gibbs.broadcast(structure, params)._replace(sweep=-1, candidates=0, offsets=np.empty((0, 0), np.float32))
    gibbs.local_step(structure, tiles, latent, sent, rng)
    return latent


def warm_params(structure: Structure, start: StartingCounts, earlier: Arrays, rng: Generator) -> Params:
    """The parameters of one of the `earlier` draws, picked at random."""
    cold = initial_params(structure, start, rng)
    number = rng.integers(len(earlier["eta"]))
    draw = {name: values[number] for name, values in earlier.items()}
    population = Population(
        centre=draw["centre"],
        context_sd=draw["spread"],
        deviations=(draw["theta"] - draw["centre"]) / np.where(draw["spread"] > 0, draw["spread"], np.inf),
        root=np.linalg.cholesky(draw["covariance"]) if structure.customer_effects else cold.population.root,
        rank=float(draw["eta"]),
    )
    order = np.argsort(-draw["share"], kind="stable")
    return cold._replace(
        population=population,
        mixture=Mixture(draw["share"], order, float(draw["strength"]), float(draw["discount"]), draw["journeys"]),
        query=QueryParams(draw["omega"], draw["query_sd"], draw["query_weight"]),
        filters=draw["alpha"],
    )


def warm_latent(structure: Structure, tiles: Tiles, params: Params, rng: Generator) -> Latent:
    """Latent variables that have had some sweeps to suit `params`, which stay as they are."""
    latent = initial_latent(structure, tiles, params, rng)
    params = params._replace(sweep=-3)  # before the first, so that the trace records nothing
    for _ in range(SETTLING_SWEEPS):
        gibbs.local_step(structure, tiles, latent, gibbs.broadcast(structure, params), rng)
        log_likelihood_derivatives(tiles, latent, newton.at_present(structure, params), rng)
    return latent
