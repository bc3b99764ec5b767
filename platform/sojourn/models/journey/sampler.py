"""The journey model's Markov chain: where it starts, the round trips of a sweep, and what a draw keeps."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from sojourn.inference.compute import Arrays, Sampler, Step
from sojourn.kernels.journey.contexts import draw_categories, query_sums
from sojourn.kernels.journey.layout import NOTHING, SIDE, Floats, Shard
from sojourn.models.journey import gibbs, local, newton, query, trail
from sojourn.models.journey.state import Latent, Mixture, Params, Population, Proposal, Structure, nothing_owed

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
    def of(structure: Structure, shard: Shard) -> "Start":
        sets = np.repeat(np.arange(len(shard.set_side)), np.diff(shard.set_steps))
        intercept, side = shard.set_intercept[sets], shard.set_side[sets]

        def count(positions: Any, weights: Any = None) -> Floats:
            return np.bincount(positions, weights, structure.size).astype(float)

        some = np.unique(np.linspace(0, len(shard.journey_customer), SEEDS, endpoint=False).astype(int))[
            : len(shard.journey_customer)
        ]
        slot, value = (np.ascontiguousarray(array[:, some]) for array in (shard.query_slot, shard.query_value))
        slots = sum(variable.slots for variable in structure.query)
        return Start(
            offered=count(intercept, np.diff(shard.set_rows)[sets]) + count(side[side >= 0]),
            chosen=count(intercept[shard.choice >= 0]) + count(side[shard.choice == SIDE]),
            filter_decisions=(shard.filtered >= 0).sum(axis=1).astype(float),
            filter_uses=(shard.filtered > 0).sum(axis=1).astype(float),
            queries=list(query_sums(slot, value, np.arange(len(some), dtype=np.uint32), len(some), slots)),
        )


def sampler(structure: Structure, start: Start, earlier: Arrays | None = None) -> Sampler[Shard, Latent, Params]:
    """Given `earlier` draws, each chain starts from one of them."""
    steps: list[tuple[Any, Any]] = [(gibbs.local_step, gibbs.global_step)]
    if structure.moves.newton_local or structure.moves.newton_global:
        steps.append((newton.at_present, newton.propose))
    if structure.moves.newton_global:
        steps.append((newton.at_proposal, newton.decide))
    if structure.filter_levels:
        steps.append((gibbs.filter_sums, gibbs.draw_filters))
    return Sampler(
        start=partial(warm_params, structure, start, earlier) if earlier else partial(first_params, structure, start),
        start_latent=partial(warm_latent if earlier else first_latent, structure),
        steps=[Step(partial(on_shard, structure), partial(update, structure)) for on_shard, update in steps],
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
    filters = np.zeros((structure.filter_levels, local.SLOPES.start + size - structure.intercepts))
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


def first_latent(structure: Structure, shard: Shard, params: Params, rng: Generator) -> Latent:
    """Journeys are clustered by their queries alone."""
    weights = local.relative_weights(local.context_log_prior(structure, shard, params))
    noise = rng.standard_normal((structure.size, len(shard.customer_journeys) - 1))
    effects = params.population.root @ noise * structure.customer_effects
    top = (shard.choice != NOTHING).astype(float)
    return Latent(top, draw_categories(weights, rng), effects, trail.empty_trail(structure, shard))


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


def warm_latent(structure: Structure, shard: Shard, params: Params, rng: Generator) -> Latent:
    latent = first_latent(structure, shard, params, rng)
    for _ in range(SETTLING):
        local.gibbs_moves(structure, shard, latent, params, rng)
        newton.at_present(structure, shard, latent, params, rng)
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
