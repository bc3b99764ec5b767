"""The journey model's Markov chain: where it starts, the round trips of a sweep, and what a draw keeps."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from sojourn.kernels.journey.layout import Floats, Own, Tiles
from sojourn.kernels.lanes import WIDTH, aligned
from sojourn.modelling.sampler import Sampler, Step
from sojourn.models.journey import gibbs, local, newton, query, trail
from sojourn.models.journey.filters import SLOPES
from sojourn.models.journey.state import Latent, Mixture, Params, Population, Proposal, Structure, nothing_owed
from sojourn.models.journey.tiles import from_lanes
from sojourn.statistics.arrays import Arrays

SEEDS = 200  # journeys from each shard whose queries may found a context
SEED_WEIGHT = 20  # what such a query counts for at the start, in journeys
SETTLING = 12  # local sweeps that fit the latent state to warm globals, before those may move


class Start(NamedTuple):
    """What the data say about where to start. It adds up over shards."""

    offered: Floats  # for each intercept, the alternatives that have it, over all steps
    chosen: Floats
    filter_decisions: Floats
    filter_uses: Floats
    queries: list[Floats]  # query sums of single journeys

    @staticmethod
    def of(structure: Structure, tiles: Tiles) -> "Start":
        def count(positions: Floats, weights: Floats) -> Floats:
            return np.bincount(positions[positions >= 0].astype(int), weights[positions >= 0], structure.size)

        by_side = tiles.winner == np.diff(tiles.lines)[:, None]
        slot, value = (from_lanes(array, tiles.journey) for array in (tiles.query_slot, tiles.query_value))
        some = np.linspace(0, slot.shape[1], min(SEEDS, slot.shape[1]), endpoint=False).astype(int)
        is_in = slot[:, some, None] == np.arange(sum(variable.slots for variable in structure.query))
        return Start(
            offered=count(tiles.intercept, tiles.rows) + count(tiles.side, np.ones_like(tiles.side)),
            chosen=count(np.where(by_side, tiles.side, tiles.intercept), tiles.winner >= 0),
            filter_decisions=(tiles.filtered != 0).sum(axis=(0, 2), dtype=float),
            filter_uses=(tiles.filtered > 0).sum(axis=(0, 2), dtype=float),
            queries=list(np.einsum("vjs,vjp->jsp", is_in, value[:, some, None] ** np.arange(3))),
        )


def sampler(structure: Structure, start: Start, earlier: Arrays | None = None) -> Sampler[Tiles, Latent, Params]:
    """Given `earlier` draws, each chain starts from one of them."""
    steps: list[tuple[Any, Any, Any]] = [(local.gibbs_brief, partial(local.gibbs_moves, structure), gibbs.global_step)]
    if structure.moves.newton_local or structure.moves.newton_global:
        steps.append((newton.at_present, local.derivatives, newton.propose))
    if structure.moves.newton_global:
        steps.append((newton.at_proposal, local.derivatives, newton.decide))
    if structure.filter_levels:
        steps.append((local.present_globals, local.filter_sums, gibbs.draw_filters))
    return Sampler(
        start=partial(warm_params, structure, start, earlier) if earlier else partial(first_params, structure, start),
        start_latent=partial(warm_latent if earlier else first_latent, structure),
        steps=[Step(work, partial(update, structure), partial(brief, structure)) for brief, work, update in steps],
        record=record,
    )


def first_params(structure: Structure, start: Start, rng: Generator) -> Params:
    """Intercepts near their base rates, and each context around the query of a different, random journey."""
    size, contexts = structure.size, structure.contexts
    centre = special.ndtri((start.chosen + 0.5) / (start.offered + 1)) + rng.normal(0, 0.2, size)
    population = Population(
        centre=centre,
        spread=np.full(size, 0.2 * (contexts > 1)),
        deviations=rng.standard_normal((contexts, size)),
        root=np.diag(rng.uniform(0.15, 0.5, size)) if structure.customer_effects else np.eye(size),
        rank=rng.normal(0, 0.2),
    )
    queries = np.array(start.queries)
    founders = SEED_WEIGHT * (queries[rng.choice(len(queries), contexts)] + queries.mean(axis=0))
    filters = np.zeros((structure.filter_levels, SLOPES.start + size - structure.intercepts))
    filters[:, 0] = special.ndtri((start.filter_uses + 0.5) / (start.filter_decisions + 1))
    return Params(
        sweep=0,
        population=population,
        mixture=Mixture(np.full(contexts, 1 / contexts), np.arange(contexts), 2.0, 0.1, np.zeros(contexts)),
        query=query.draw_query(structure.query, founders, query.first_query(structure.query, contexts), rng),
        filters=filters,
        owed=nothing_owed(contexts, size),
        proposal=Proposal(population, np.arange(size) == 0, np.zeros(1), np.zeros(1), 0.8),
    )


def first_latent(structure: Structure, tiles: Tiles, params: Params, rng: Generator) -> Latent:
    """Journeys are clustered by their queries alone."""
    own = Own(
        aligned(tiles.winner.shape), aligned(tiles.journey.shape), aligned((len(tiles.customer), structure.size, WIDTH))
    )
    own.top[:] = tiles.winner >= 0
    own.effects[:] = params.population.root @ rng.standard_normal(own.effects.shape) * structure.customer_effects
    latent = Latent(own, trail.empty_trail(structure, tiles))
    brief = local.gibbs_brief(structure, params)._replace(sweep=-1, candidates=0, offsets=np.empty((0, 0), np.float32))
    local.gibbs_moves(structure, tiles, latent, brief, rng)
    return latent


def warm_params(structure: Structure, start: Start, earlier: Arrays, rng: Generator) -> Params:
    cold, number = first_params(structure, start, rng), rng.integers(len(earlier["eta"]))
    draw = {name: values[number] for name, values in earlier.items()}
    population = Population(
        centre=draw["centre"],
        spread=draw["spread"],
        deviations=(draw["theta"] - draw["centre"]) / np.where(draw["spread"] > 0, draw["spread"], np.inf),
        root=np.linalg.cholesky(draw["covariance"]) if structure.customer_effects else cold.population.root,
        rank=float(draw["eta"]),
    )
    order = np.argsort(-draw["share"], kind="stable")
    return cold._replace(
        population=population,
        mixture=Mixture(draw["share"], order, float(draw["strength"]), float(draw["discount"]), draw["journeys"]),
        query=query.Query(draw["omega"], draw["query_sd"], draw["query_weight"]),
        filters=draw["alpha"],
    )


def warm_latent(structure: Structure, tiles: Tiles, params: Params, rng: Generator) -> Latent:
    latent, params = first_latent(structure, tiles, params, rng), params._replace(sweep=-3)
    for _ in range(SETTLING):
        local.gibbs_moves(structure, tiles, latent, local.gibbs_brief(structure, params), rng)
        local.derivatives(tiles, latent, newton.at_present(structure, params), rng)
    return latent


def record(params: Params) -> dict[str, Any]:
    population, mixture = params.population, params.mixture
    return {
        "share": mixture.shares,
        "journeys": mixture.counts,
        "strength": mixture.strength,
        "discount": mixture.discount,
        "theta": population.preferences,
        "centre": population.centre,
        "spread": np.abs(population.spread),
        "covariance": population.root @ population.root.T,
        "eta": population.rank,
        "omega": params.query.location.astype(np.float32),
        "query_sd": params.query.sd,
        "query_weight": params.query.weight,
        "alpha": params.filters,
    }
