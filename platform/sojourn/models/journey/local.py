"""The local steps on one shard, and what each is told of the global parameters."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.distributions import new_stream
from sojourn.kernels.journey import sweeps
from sojourn.kernels.journey.layout import ContextPrior, Floats, Globals, Levers, Singles, Tiles
from sojourn.models.journey import query, trail
from sojourn.models.journey.state import Latent, Owed, Params, Population, Structure


class GibbsBrief(NamedTuple):
    sweep: int
    state: Globals
    prior: ContextPrior
    candidates: int
    offsets: Singles


class NewtonBrief(NamedTuple):
    state: Globals
    levers: Levers
    settle: bool
    move: bool


def singles(values: Floats) -> Singles:
    return np.ascontiguousarray(values, np.float32)


def globals_of(structure: Structure, population: Population, filters: Floats, owed: Owed) -> Globals:
    theta = np.full((structure.size + 1, structure.contexts), population.rank, np.float32)
    theta[:-1] = population.preferences.T
    root = population.root if structure.customer_effects else np.empty((0, 0))
    return Globals(theta, *map(singles, (root, np.linalg.inv(root), filters, owed.matrix, owed.shift.T)))


def present_globals(structure: Structure, params: Params) -> Globals:
    return globals_of(structure, params.population, params.filters, params.owed)


def gibbs_brief(structure: Structure, params: Params) -> GibbsBrief:
    state, population = present_globals(structure, params), params.population
    slot = np.array([-1 if variable.levels else span.start for variable, span in query.spans(structure.query)], int)
    table = query.log_density(structure.query, params.query)
    swaps = structure.moves.recentre and structure.customer_effects
    return GibbsBrief(
        params.sweep,
        state,
        ContextPrior(singles(np.log(params.mixture.shares)), singles(table), slot),
        min(structure.moves.candidates, structure.contexts),
        singles(state.whitener @ (population.spread * population.deviations).T if swaps else np.empty((0, 0))),
    )


def gibbs_moves(structure: Structure, tiles: Tiles, latent: Latent, brief: GibbsBrief, rng: Generator) -> sweeps.Sums:
    """Redraw everything that belongs to this shard's customers."""
    order = rng.permutation(structure.contexts).astype(np.uint32)
    moves = sweeps.ContextMoves(brief.prior, order, brief.candidates, brief.offsets)
    sums = sweeps.gibbs_moves(tiles, latent.own, brief.state, moves, new_stream(rng))
    trail.remember(structure, tiles, latent, brief.sweep)
    return sums


def derivatives(tiles: Tiles, latent: Latent, brief: NewtonBrief, rng: Generator) -> tuple[Floats, Floats, Floats]:
    return sweeps.derivatives(tiles, latent.own, brief.state, brief.levers, new_stream(rng), brief.settle, brief.move)


def filter_sums(tiles: Tiles, latent: Latent, state: Globals, rng: Generator) -> Floats:
    return sweeps.filter_sums(tiles, latent.own, state, new_stream(rng))
