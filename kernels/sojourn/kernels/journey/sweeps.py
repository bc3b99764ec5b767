"""The local steps of a sweep. Each finishes one tile before the next, so that its data stay in the cache."""

from typing import NamedTuple

import numpy as np

from sojourn.kernels.distributions import Stream, below
from sojourn.kernels.jit import kernel, members
from sojourn.kernels.journey.contexts import (
    context_workspace,
    draw_context,
    draw_from_prior,
    set_log_prior,
    swap_context,
)
from sojourn.kernels.journey.customers import (
    Expansion,
    draw_effects,
    effect_workspace,
    empty_expansion,
    expand_likelihood,
    load_effects,
    newton_move,
    set_coefficients,
)
from sojourn.kernels.journey.filters import add_regression, filter_mean
from sojourn.kernels.journey.layout import (
    ContextPrior,
    Floats,
    KernelParams,
    LatentArrays,
    SharedJacobian,
    Singles,
    Tiles,
    Unsigned,
)
from sojourn.kernels.journey.likelihood import draw_utilities, largest_group, step_workspace
from sojourn.kernels.journey.sums import add_by_group, add_queries, add_to_batch, empty_batch, flush_batch
from sojourn.kernels.lanes import Lanes, allocating, fill, lanes, lanewise, total, view, where, zeros


class ContextMoves(NamedTuple):
    """The settings of one sweep's draws of the contexts."""

    prior: ContextPrior
    order: Unsigned  # of the contexts, at random
    candidates: int  # for each journey, with its present context
    offsets: Singles  # (β, contexts) L⁻¹θ, less any constant; empty to leave out the swap


class GibbsSums(NamedTuple):
    """The sufficient statistics of the global Gibbs step.

    The first three have shape (2, contexts, ...): of the journeys that are their customer's only one, and of the rest.
    """

    journeys: Floats
    score: Floats  # X'(u - Xβ)
    gram: Floats  # X'X, packed
    query: Floats  # (contexts, slots, 3)
    customers: Floats  # (1,)
    effects: Floats  # Σ μ by column of `KernelParams.effect_shift`
    scatter: Floats  # Σ μμ', packed
    accepted: Floats  # (1,) journeys whose proposed context was accepted


class LikelihoodSums(NamedTuple):
    """The log likelihood with the losers integrated out, and its derivatives.

    The first axis has one block for the shared parameters, or else a block for each context's θ.
    """

    value: Floats
    gradient: Floats
    hessian: Floats  # negated, and packed
    proposals: Floats  # (2,) of customers' Newton moves: those accepted, and all


@lanewise
def _shift_group(tiles: Tiles, tile: int, context: Lanes, contexts: int) -> Lanes:
    """Each customer's column of `KernelParams.effect_shift`."""
    layers = members(tiles.layers, tile)
    if len(layers) > 1:
        return where(tiles.journey[layers.start + 1] < 0.0, context[layers.start], contexts)
    return context[layers.start]


@lanewise
def _store(expansion: Expansion, effects: Lanes) -> None:
    for a in range(len(effects)):
        effects[a] = expansion.effects[a]


@allocating
def _totals(values: Lanes) -> Floats:
    """The sum over the lanes of each entry."""
    flat = view(values, 0, (values.size,))
    totals = np.empty(values.size)
    for k in range(len(flat)):
        totals[k] = total(flat[k])
    return totals.reshape(values.shape)


@kernel
def gibbs_moves(
    data: Tiles, latent: LatentArrays, params: KernelParams, moves: ContextMoves, seeds: Stream
) -> GibbsSums:
    """Draw each z_j, then the utilities, then each μ_i. With no candidates, z_j is drawn given the query alone."""
    workspace = step_workspace(data, latent.winner_utility, params.filters, seeds)
    context = lanes(latent.context)
    effects = lanes(latent.effects)
    tiles = workspace.tiles
    size = len(params.theta) - 1
    contexts = params.theta.shape[1]
    expansion = empty_expansion(size, largest_group(tiles.layers))
    algebra = effect_workspace(size)
    scratch = context_workspace(contexts, moves.candidates)
    one = zeros((1,))
    scatter = zeros((size * (size + 1) // 2,))
    journeys = np.zeros((2 * contexts, 1))
    customers = np.zeros(1)
    score = np.zeros((2 * contexts, size + 1))
    gram = np.zeros((2 * contexts, expansion.gram.shape[1]))
    query = np.zeros((contexts, moves.prior.query.shape[2], 3))
    effect_sums = np.zeros((contexts + 1, size))
    accepted = np.zeros(1)
    one[0] = fill(1.0)
    for tile in range(len(tiles.customer)):
        layers = members(tiles.layers, tile)
        group = _shift_group(tiles, tile, context, contexts)
        load_effects(params, effects[tile], group, expansion)
        for n, layer in enumerate(layers):
            if contexts > 1:
                set_log_prior(tiles, moves.prior, layer, scratch.log_prior)
                z = context[layer]
                is_only = contexts - group
                if n == 0 and len(moves.offsets) and total(is_only) > 0:
                    z = swap_context(params, moves.offsets, is_only, z, expansion, scratch, workspace.stream)
                if moves.candidates:
                    z = draw_context(
                        workspace, params.theta, moves.order, layer, z, expansion.effects, scratch, algebra.beta
                    )
                    accepted[0] += total(where(tiles.journey[layer] < 0.0, 0.0, scratch.accepted[0]))
                context[layer] = z if moves.candidates else draw_from_prior(scratch, workspace.stream)
            set_coefficients(params.theta, context[layer], expansion.effects, algebra.beta)
            draw_utilities(workspace, layer, algebra.beta, expansion.score[n], expansion.gram[n])

        if len(params.root):
            draw_effects(params.root, len(layers), expansion, algebra, workspace.stream)
            _store(expansion, effects[tile])
            is_customer = where(tiles.customer[tile] < 0.0, 0.0, 1.0)
            entry = 0
            customers[0] += total(is_customer)
            add_by_group(
                expansion.effects,
                where(is_customer > 0.0, _shift_group(tiles, tile, context, contexts), -1),
                effect_sums,
            )
            for a in range(size):
                for b in range(a + 1):
                    scatter[entry + b] += is_customer * expansion.effects[a] * expansion.effects[b]
                entry += a + 1
        for n, layer in enumerate(layers):
            row = where(tiles.journey[layer] < 0.0, -1, context[layer] + where(group < contexts, 0, contexts))
            add_by_group(one, row, journeys)
            add_by_group(expansion.score[n], row, score)
            add_by_group(expansion.gram[n], row, gram)
            add_queries(tiles, layer, context[layer], query)
    return GibbsSums(
        journeys.reshape(2, contexts),
        score.reshape(2, contexts, -1),
        gram.reshape(2, contexts, -1),
        query,
        customers,
        effect_sums,
        _totals(scatter),
        accepted,
    )


@kernel
def derivatives(
    data: Tiles,
    latent: LatentArrays,
    params: KernelParams,
    jacobian: SharedJacobian,
    seeds: Stream,
    store_effects: bool,
    move_effects: bool,
) -> LikelihoodSums:
    """The log likelihood with the losers integrated out, and its derivatives.

    They are in the shared parameters or, with an empty `jacobian`, in each context's θ. With `store_effects`, the
    effects are stored as `params` changes them; with `move_effects` too, they first make a Newton move of their own.
    """
    workspace = step_workspace(data, latent.winner_utility, params.filters, seeds)
    context = lanes(latent.context)
    effects = lanes(latent.effects)
    tiles = workspace.tiles
    size = len(params.theta) - 1
    contexts = params.theta.shape[1]
    expansion = empty_expansion(size, largest_group(tiles.layers))
    proposed = empty_expansion(size, largest_group(tiles.layers))
    algebra = effect_workspace(size)
    batch = empty_batch(size, len(jacobian.coefficient))
    entries = size * (size + 1) // 2
    value = np.zeros((contexts, 1))
    score = np.zeros((contexts, size))
    gram = np.zeros((contexts, entries))
    proposals = np.zeros(2)
    for tile in range(len(tiles.customer)):
        layers = members(tiles.layers, tile)
        tile_contexts = context[layers.start : layers.stop]
        load_effects(params, effects[tile], _shift_group(tiles, tile, context, contexts), expansion)
        expand_likelihood(workspace, params, layers.start, tile_contexts, expansion, algebra.beta)
        if move_effects:
            accepted = newton_move(workspace, params, layers.start, tile_contexts, expansion, proposed, algebra)
            is_customer = where(tiles.customer[tile] < 0.0, 0.0, 1.0)
            proposals[0] += total(is_customer * accepted)
            proposals[1] += total(is_customer)
        if store_effects:
            _store(expansion, effects[tile])
        for n, layer in enumerate(layers):
            row = where(tiles.journey[layer] < 0.0, -1, context[layer])
            add_by_group(expansion.value[n : n + 1], row, value)
            if len(jacobian.coefficient):
                add_to_batch(jacobian, context[layer], expansion, n, layer, batch)
            else:
                add_by_group(expansion.score[n, :size], row, score)
                add_by_group(expansion.gram[n, :entries], row, gram)
    if not len(jacobian.coefficient):
        return LikelihoodSums(value.ravel(), score, gram, proposals)
    flush_batch(jacobian, batch)
    gradient = _totals(batch.gradient).reshape(1, -1)
    hessian = _totals(batch.hessian).reshape(1, -1)
    return LikelihoodSums(np.full(1, value.sum()), gradient, hessian, proposals)


@kernel
def filter_sums(data: Tiles, latent: LatentArrays, params: KernelParams, seeds: Stream) -> Floats:
    """Draw the filters' utilities. For each level, returns the lower triangle of W'W, and under it W'(u - Wα)."""
    workspace = step_workspace(data, latent.winner_utility, params.filters, seeds)
    context = lanes(latent.context)
    effects = lanes(latent.effects)
    tiles = workspace.tiles
    size = len(params.theta) - 1
    (levels, columns) = params.filters.shape
    expansion = empty_expansion(size, 0)
    beta = zeros((size + 1,))
    design = zeros((columns,))
    sums = zeros((levels, columns + 1, columns))
    for tile in range(len(tiles.customer)):
        load_effects(params, effects[tile], _shift_group(tiles, tile, context, params.theta.shape[1]), expansion)
        _store(expansion, effects[tile])
        for layer in members(tiles.layers, tile):
            set_coefficients(params.theta, context[layer], expansion.effects, beta)
            for level in range(levels):
                sign = tiles.filtered[layer, level]
                controls = tiles.controls[layer, level]
                error = -sign * below(sign * filter_mean(params.filters[level], controls, beta), workspace.stream)[0]
                add_regression(controls, beta, abs(sign), error, design, sums[level])
    return _totals(sums)
