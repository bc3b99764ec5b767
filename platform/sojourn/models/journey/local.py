"""Moves of what belongs to one shard's customers: utilities, contexts z_j and customer effects μ_i."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.journey.contexts import draw_categories, query_log_weights, with_log_prior
from sojourn.kernels.journey.customers import draw_steps, step_log_density
from sojourn.kernels.journey.filters import add_context_filters, draw_filter_errors, integrate_filters
from sojourn.kernels.journey.lanes import WIDTH
from sojourn.kernels.journey.layout import UNKNOWN, Floats, Index, Shard, Singles
from sojourn.kernels.journey.quadratics import coefficients_of, keep_where, score_after
from sojourn.kernels.journey.utilities import context_likelihoods, draw_utilities, integrate_losers
from sojourn.models.journey import query
from sojourn.models.journey.state import Latent, Params, Population, Structure

CONTROLS = slice(1, 4)  # columns of α
SLOPES = slice(4, None)


class Quadratic(NamedTuple):
    """Each journey's log likelihood around its present (β, η): exact given latent utilities, else to second order."""

    value: Floats
    score: Floats  # (β and η, journeys)
    gram: Singles  # the negated Hessian, packed


def coefficients(shard: Shard, population: Population, context: Index, effects: Floats) -> Floats:
    """(β, η) of each journey."""
    preferences = np.ascontiguousarray(population.preferences.T)
    return coefficients_of(preferences, context, effects, shard.journey_customer, float(population.rank))


def context_log_prior(structure: Structure, shard: Shard, params: Params) -> Singles:
    """Share and query, of shape (contexts, journeys)."""
    table = query.log_density(structure.query, params.query)
    return query_log_weights(shard.query_slot, shard.query_value, table, np.log(params.mixture.shares))


@functools.cache
def triangle(size: int) -> tuple[Index, Index]:
    """Row and column of each entry of a packed lower triangle."""
    rows, columns = np.tril_indices(size)
    return rows.astype(np.uint32), columns.astype(np.uint32)


def is_only_journey(shard: Shard) -> np.ndarray:
    return np.diff(shard.customer_journeys).take(shard.journey_customer) < 2


def filter_means(shard: Shard, filters: Floats, beta: Floats) -> Floats:
    attributes = beta[len(beta) - len(shard.x) : -1]
    controls = np.einsum("lw,lwj->lj", filters[:, CONTROLS], shard.controls)
    return filters[:, :1] + controls + filters[:, SLOPES] @ attributes  # type: ignore[no-any-return]


def _with_filters(quadratic: Quadratic, filters: Floats, slopes: Floats, curvatures: Singles) -> Quadratic:
    """A filter level is one more row of X, equal to its α^β."""
    rows = np.zeros((len(quadratic.score), len(filters)))
    rows[len(rows) - 1 - filters[:, SLOPES].shape[1] : -1] = filters[:, SLOPES].T
    a, b = triangle(len(rows))
    gram = quadratic.gram + (rows[a] * rows[b]).astype(np.float32) @ curvatures
    return Quadratic(quadratic.value, quadratic.score + rows @ slopes, gram)


def augmented(shard: Shard, beta: Floats, filters: Floats, top: Floats, rng: Generator) -> Quadratic:
    """Draw all latent utilities, which makes the likelihood Gaussian."""
    quadratic = Quadratic(np.empty(0), draw_utilities(shard, beta, top, rng), shard.gram)
    if not len(filters):
        return quadratic
    errors = draw_filter_errors(shard.filtered, filter_means(shard, filters, beta), rng)
    return _with_filters(quadratic, filters, errors, (shard.filtered != UNKNOWN).astype(np.float32))


def collapsed(shard: Shard, beta: Floats, filters: Floats, top: Floats) -> Quadratic:
    """Integrate out all latent utilities but the winners'. Rare clicks then hold β far less tightly."""
    quadratic = Quadratic(*integrate_losers(shard, beta, top))
    if not len(filters):
        return quadratic
    value, slopes, curvatures = integrate_filters(shard.filtered, filter_means(shard, filters, beta))
    return _with_filters(quadratic._replace(value=quadratic.value + value), filters, slopes, curvatures)


def relative_weights(log_weights: Singles) -> Singles:
    """exp() of each column, in place, scaled to a largest entry of 1."""
    log_weights -= log_weights.max(axis=0)
    return np.exp(np.maximum(log_weights, np.float32(-60), out=log_weights), out=log_weights)


def draw_contexts(shard: Shard, latent: Latent, params: Params, log_prior: Singles, rng: Generator) -> None:
    """z_j given μ_i and the winners' utilities. Given the losers' too, it would hardly ever change.

    Contexts are dealt at random into groups of `WIDTH`, the large ones mostly together, and a journey is drawn within
    its own group. So the cost does not grow with the number of contexts.
    """
    population, shares = params.population, params.mixture.shares
    order = np.argsort(rng.standard_exponential(len(shares)) / np.sqrt(shares), kind="stable")
    contexts = np.append(order, np.full(-len(order) % WIDTH, -1))
    group = (np.argsort(order) // WIDTH).astype(np.uint32)[latent.context]
    theta = np.vstack([population.preferences[contexts].T, np.zeros(len(contexts))]).astype(np.float32, "C")
    own = coefficients(
        shard,
        population._replace(centre=0 * population.centre, spread=0 * population.spread),
        latent.context,
        latent.effects,
    )

    likelihoods = context_likelihoods(shard, own, theta, group, latent.top)
    if len(params.filters):
        shifts = (params.filters[:, SLOPES] @ theta[len(own) - len(shard.x) : -1]).astype(np.float32)
        add_context_filters(shard.filtered, filter_means(shard, params.filters, own), shifts, group, likelihoods)
    log_weights = with_log_prior(likelihoods, log_prior, contexts.reshape(-1, WIDTH), group)
    drawn = contexts[group * WIDTH + draw_categories(relative_weights(log_weights), rng)]
    latent.context[:] = np.where(drawn < 0, latent.context, drawn)  # an empty lane's weight is tiny, not 0


def gibbs_moves(structure: Structure, shard: Shard, latent: Latent, params: Params, rng: Generator) -> Quadratic:
    """z_j, then the utilities, then μ_i."""
    population = params.population
    if structure.contexts > 1:
        log_prior = context_log_prior(structure, shard, params)
        if structure.moves.recentre and structure.customer_effects:
            swap_contexts(shard, latent, population, log_prior, rng)
        draw_contexts(shard, latent, params, log_prior, rng)
    present = coefficients(shard, population, latent.context, latent.effects)
    _, score, gram = quadratic = augmented(shard, present, params.filters, latent.top, rng)
    if structure.customer_effects:
        steps, _ = draw_steps(shard.customer_journeys, gram, score, population.precision, latent.effects, rng)
        latent.effects[:] += steps
        score = score_after(score, gram, steps, shard.journey_customer)
    return quadratic._replace(score=score)


def newton_move(shard: Shard, latent: Latent, params: Params, present: Quadratic, rng: Generator) -> None:
    """Propose μ_i as Gibbs would, but from the `collapsed` quadratic, and accept each customer by Metropolis.

    `present` is brought up to date.
    """
    offsets, precision = shard.customer_journeys, params.population.precision
    steps, forward = draw_steps(offsets, present.gram, present.score, precision, latent.effects, rng)
    effects = latent.effects + steps
    proposed = collapsed(
        shard, coefficients(shard, params.population, latent.context, effects), params.filters, latent.top
    )

    log_ratio = step_log_density(offsets, proposed.gram, proposed.score, precision, effects, -steps) - forward
    log_ratio -= 0.5 * np.einsum("ai,ai->i", precision @ (effects + latent.effects), steps)
    log_ratio += np.bincount(shard.journey_customer, proposed.value - present.value, len(log_ratio))
    accepted = rng.standard_exponential(len(log_ratio)) > -log_ratio
    keep_where(accepted, latent.effects, effects)
    accepted = accepted[shard.journey_customer]
    np.copyto(present.value, proposed.value, where=accepted)
    keep_where(accepted, present.score, proposed.score)
    keep_where(accepted, present.gram, proposed.gram)


def swap_contexts(shard: Shard, latent: Latent, population: Population, log_prior: Singles, rng: Generator) -> None:
    """For customers with one journey, draw z_j given β = θ + μ, and let μ take up the difference."""
    first, offsets = shard.customer_journeys[:-1], (population.spread * population.deviations).T
    context = latent.context[first]
    offset = latent.effects + offsets.take(context, axis=1)
    pulls = population.precision @ offsets
    log_weights = (pulls.T @ offset - 0.5 * (pulls * offsets).sum(axis=0)[:, None]).astype(np.float32)
    log_weights += log_prior.take(first, axis=1)
    drawn = draw_categories(relative_weights(log_weights), rng)
    latent.context[first] = np.where(np.diff(shard.customer_journeys) == 1, drawn, context)
    latent.effects[:] = offset - offsets.take(latent.context[first], axis=1)


def shift_groups(shard: Shard, latent: Latent, contexts: int) -> Index:
    """Each customer's row of `Owed.shift`."""
    only = np.diff(shard.customer_journeys) == 1
    return np.where(only, latent.context[shard.customer_journeys[:-1]], np.uint32(contexts))


def settle(structure: Structure, shard: Shard, latent: Latent, params: Params) -> None:
    """Apply what the last global move owes the customer effects."""
    if structure.customer_effects:
        matrix, shift = params.owed
        if not np.array_equal(matrix, np.eye(len(matrix))):
            latent.effects[:] = matrix @ latent.effects
        if shift.any():
            latent.effects[:] -= shift.T.take(shift_groups(shard, latent, structure.contexts), axis=1)
