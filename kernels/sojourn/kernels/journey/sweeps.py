"""The local steps of a sweep. Each finishes one tile before the next, so that its data stay in the cache."""

from typing import NamedTuple

import numpy as np

from sojourn.kernels.distributions import Stream, below
from sojourn.kernels.jit import kernel, members
from sojourn.kernels.journey.contexts import ballot_for, draw_context, draw_from_prior, set_log_prior, swap_context
from sojourn.kernels.journey.customers import (
    Point,
    algebra_for,
    draw_effects,
    evaluate,
    load_effects,
    newton_move,
    point_for,
    set_coefficients,
)
from sojourn.kernels.journey.filters import add_regression, filter_mean
from sojourn.kernels.journey.layout import ContextPrior, Floats, Globals, Index, Levers, Own, Singles, Tiles
from sojourn.kernels.journey.steps import desk_for, draw_utilities, largest_group
from sojourn.kernels.journey.sums import add_by_group, add_queries, add_to_batch, batch_for, empty_batch
from sojourn.kernels.lanes import Lanes, allocating, fill, lanes, lanewise, total, view, where, zeros


class ContextMoves(NamedTuple):
    prior: ContextPrior
    order: Index  # of the contexts, at random
    candidates: int  # for each journey, with its present context
    offsets: Singles  # (β, contexts) L⁻¹θ, less any constant; empty to leave out the swap


class Sums(NamedTuple):
    """By context, first of customers' only journeys and then of the rest: shape (2, contexts, ...)."""

    journeys: Floats
    score: Floats  # X'(u - Xβ)
    gram: Floats  # X'X, packed
    query: Floats  # (contexts, slots, 3)
    customers: Floats  # (1,)
    effects: Floats  # Σ μ by column of `Globals.shift`
    scatter: Floats  # Σ μμ', packed


@lanewise
def _shift_group(tiles: Tiles, tile: int, context: Lanes, contexts: int) -> Lanes:
    """Each customer's column of `Globals.shift`."""
    layers = members(tiles.layers, tile)
    if len(layers) > 1:
        return where(tiles.journey[layers.start + 1] < 0.0, context[layers.start], contexts)
    return context[layers.start]


@lanewise
def _store(point: Point, effects: Lanes) -> None:
    for a in range(len(effects)):
        effects[a] = point.effects[a]


@allocating
def _totals(values: Lanes) -> Floats:
    flat, totals = view(values, 0, (values.size,)), np.empty(values.size)
    for k in range(len(flat)):
        totals[k] = total(flat[k])
    return totals.reshape(values.shape)


@kernel
def gibbs_moves(data: Tiles, own: Own, state: Globals, moves: ContextMoves, seeds: Stream) -> Sums:
    """z_j, then the utilities, then μ_i. With no candidates, z_j comes from the query alone."""
    desk, context, effects = desk_for(data, own.top, state.filters, seeds), lanes(own.context), lanes(own.effects)
    tiles, size, contexts = desk.tiles, len(state.theta) - 1, state.theta.shape[1]
    point, work = point_for(size, largest_group(tiles.layers)), algebra_for(size)
    ballot, one, scatter = ballot_for(contexts, moves.candidates), zeros((1,)), zeros((size * (size + 1) // 2,))
    journeys, customers = np.zeros((2 * contexts, 1)), np.zeros(1)
    score, gram = np.zeros((2 * contexts, size + 1)), np.zeros((2 * contexts, point.gram.shape[1]))
    query, shifts = np.zeros((contexts, moves.prior.query.shape[2], 3)), np.zeros((contexts + 1, size))
    one[0] = fill(1.0)
    for tile in range(len(tiles.customer)):
        layers, group = members(tiles.layers, tile), _shift_group(tiles, tile, context, contexts)
        load_effects(state, effects[tile], group, point)
        for n, layer in enumerate(layers):
            if contexts > 1:
                set_log_prior(tiles, moves.prior, layer, ballot.log_prior)
                z, is_only = context[layer], contexts - group
                if n == 0 and len(moves.offsets) and total(is_only) > 0:
                    z = swap_context(state, moves.offsets, is_only, z, point, ballot, desk.stream)
                if moves.candidates:
                    z = draw_context(desk, state.theta, moves.order, layer, z, point.effects, ballot, work.beta)
                context[layer] = z if moves.candidates else draw_from_prior(ballot, desk.stream)
            set_coefficients(state.theta, context[layer], point.effects, work.beta)
            draw_utilities(desk, layer, work.beta, point.score[n], point.gram[n])

        if len(state.root):
            draw_effects(state.root, len(layers), point, work, desk.stream)
            _store(point, effects[tile])
            counted, entry = where(tiles.customer[tile] < 0.0, 0.0, 1.0), 0
            customers[0] += total(counted)
            add_by_group(point.effects, where(counted > 0.0, _shift_group(tiles, tile, context, contexts), -1), shifts)
            for a in range(size):
                for b in range(a + 1):
                    scatter[entry + b] += counted * point.effects[a] * point.effects[b]
                entry += a + 1
        for n, layer in enumerate(layers):
            row = where(tiles.journey[layer] < 0.0, -1, context[layer] + where(group < contexts, 0, contexts))
            add_by_group(one, row, journeys)
            add_by_group(point.score[n], row, score)
            add_by_group(point.gram[n], row, gram)
            add_queries(tiles, layer, context[layer], query)
    halves = journeys.reshape(2, contexts), score.reshape(2, contexts, -1), gram.reshape(2, contexts, -1)
    return Sums(halves[0], halves[1], halves[2], query, customers, shifts, _totals(scatter))


@kernel
def derivatives(
    data: Tiles, own: Own, state: Globals, levers: Levers, seeds: Stream, settle: bool, move: bool
) -> tuple[Floats, Floats, Floats]:
    """The log likelihood with the losers integrated out, its gradient, and its negated Hessian, packed.

    They are in the shared parameters or, with no levers, in each context's θ. With `settle`, the effects are stored
    as `state` changes them; with `move` too, they first make a Newton move of their own.
    """
    desk, context, effects = desk_for(data, own.top, state.filters, seeds), lanes(own.context), lanes(own.effects)
    tiles, size, contexts = desk.tiles, len(state.theta) - 1, state.theta.shape[1]
    point, proposed = point_for(size, largest_group(tiles.layers)), point_for(size, largest_group(tiles.layers))
    work, batch, entries = algebra_for(size), batch_for(size, len(levers.moved)), size * (size + 1) // 2
    value, score, gram = np.zeros((contexts, 1)), np.zeros((contexts, size)), np.zeros((contexts, entries))
    for tile in range(len(tiles.customer)):
        layers = members(tiles.layers, tile)
        own_contexts = context[layers.start : layers.stop]
        load_effects(state, effects[tile], _shift_group(tiles, tile, context, contexts), point)
        evaluate(desk, state, layers.start, own_contexts, point, work.beta)
        if move:
            newton_move(desk, state, layers.start, own_contexts, point, proposed, work)
        if settle:
            _store(point, effects[tile])
        for n, layer in enumerate(layers):
            row = where(tiles.journey[layer] < 0.0, -1, context[layer])
            add_by_group(point.value[n : n + 1], row, value)
            if len(levers.moved):
                add_to_batch(levers, context[layer], point, n, layer, batch)
            else:
                add_by_group(point.score[n, :size], row, score)
                add_by_group(point.gram[n, :entries], row, gram)
    if not len(levers.moved):
        return value.ravel(), score, gram
    empty_batch(levers, batch)
    return np.full(1, value.sum()), _totals(batch.gradient).reshape(1, -1), _totals(batch.hessian).reshape(1, -1)


@kernel
def filter_sums(data: Tiles, own: Own, state: Globals, seeds: Stream) -> Floats:
    """Draw the filters' utilities. For each level, returns the lower triangle of W'W, and under it W'(u - Wα)."""
    desk, context, effects = desk_for(data, own.top, state.filters, seeds), lanes(own.context), lanes(own.effects)
    tiles, size, (levels, columns) = desk.tiles, len(state.theta) - 1, state.filters.shape
    point, beta, design = point_for(size, 0), zeros((size + 1,)), zeros((columns,))
    sums = zeros((levels, columns + 1, columns))
    for tile in range(len(tiles.customer)):
        load_effects(state, effects[tile], _shift_group(tiles, tile, context, state.theta.shape[1]), point)
        _store(point, effects[tile])
        for layer in members(tiles.layers, tile):
            set_coefficients(state.theta, context[layer], point.effects, beta)
            for level in range(levels):
                sign, controls = tiles.filtered[layer, level], tiles.controls[layer, level]
                error = -sign * below(sign * filter_mean(state.filters[level], controls, beta), desk.stream)[0]
                add_regression(controls, beta, abs(sign), error, design, sums[level])
    return _totals(sums)
