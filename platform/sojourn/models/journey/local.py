"""Moves of what belongs to one shard's customers: utilities, contexts z_j and customer effects μ_i."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.journey.contexts import draw_categories, query_log_weights
from sojourn.kernels.journey.customers import draw_steps, step_log_density
from sojourn.kernels.journey.filters import draw_filter_errors, integrate_filters
from sojourn.kernels.journey.layout import UNKNOWN, Floats, Index, Shard, Singles
from sojourn.kernels.journey.quadratics import coefficients_of, keep_where, score_after
from sojourn.kernels.journey.utilities import draw_utilities, integrate_losers
from sojourn.models.journey import query
from sojourn.models.journey.state import Latent, Params, Structure

CONTROLS = slice(1, 4)  # columns of α
SLOPES = slice(4, None)


class Quadratic(NamedTuple):
    """Each journey's log likelihood around its present (β, η): exact given latent utilities, else to second order."""

    value: Floats
    score: Floats  # (β and η, journeys)
    gram: Singles  # the negated Hessian, packed


class Globals(NamedTuple):
    """The global parameters in the form that local moves read."""

    preferences: Floats  # θ, (β, contexts)
    offsets: Floats  # θ less its mean, which keeps single precision enough for quadratic forms
    rank: float
    precision: Floats  # Σ⁻¹
    filters: Floats
    log_prior: Singles  # (contexts, journeys) share and query

    @staticmethod
    def of(structure: Structure, shard: Shard, params: Params) -> "Globals":
        population, shares = params.population, params.mixture.shares
        preferences = np.ascontiguousarray(population.preferences.T)
        inverse_root = np.linalg.inv(population.root)
        table = query.log_density(structure.query, params.query)
        log_prior = query_log_weights(shard.query_slot, shard.query_value, table, np.log(shares))
        offsets = preferences - (preferences @ shares)[:, None]
        return Globals(preferences, offsets, population.rank, inverse_root.T @ inverse_root, params.filters, log_prior)

    def coefficients(self, shard: Shard, context: Index, effects: Floats) -> Floats:
        return coefficients_of(self.preferences, context, effects, shard.journey_customer, self.rank)


@functools.cache
def triangle(size: int) -> tuple[Index, Index]:
    """Row and column of each entry of a packed lower triangle."""
    rows, columns = np.tril_indices(size)
    return rows.astype(np.uint32), columns.astype(np.uint32)


def is_only_journey(shard: Shard) -> np.ndarray:
    return np.diff(shard.customer_journeys).take(shard.journey_customer) < 2


def filter_means(shard: Shard, filters: Floats, coefficients: Floats) -> Floats:
    attributes = coefficients[len(coefficients) - len(shard.x) : -1]
    controls = np.einsum("lw,lwj->lj", filters[:, CONTROLS], shard.controls)
    return filters[:, :1] + controls + filters[:, SLOPES] @ attributes  # type: ignore[no-any-return]


def _with_filters(quadratic: Quadratic, filters: Floats, slopes: Floats, curvatures: Singles) -> Quadratic:
    """A filter level is one more row of X, equal to its α^β."""
    rows = np.zeros((len(quadratic.score), len(filters)))
    rows[len(rows) - 1 - filters[:, SLOPES].shape[1] : -1] = filters[:, SLOPES].T
    a, b = triangle(len(rows))
    gram = quadratic.gram + (rows[a] * rows[b]).astype(np.float32) @ curvatures
    return Quadratic(quadratic.value, quadratic.score + rows @ slopes, gram)


def augmented(shard: Shard, coefficients: Floats, filters: Floats, top: Floats, rng: Generator) -> Quadratic:
    """Draw all latent utilities, which makes the likelihood Gaussian."""
    quadratic = Quadratic(np.empty(0), draw_utilities(shard, coefficients, top, rng), shard.gram)
    if not len(filters):
        return quadratic
    errors = draw_filter_errors(shard.filtered, filter_means(shard, filters, coefficients), rng)
    return _with_filters(quadratic, filters, errors, (shard.filtered != UNKNOWN).astype(np.float32))


def collapsed(shard: Shard, coefficients: Floats, filters: Floats, top: Floats) -> Quadratic:
    """Integrate out all latent utilities but the winners'. Rare clicks then hold β far less tightly."""
    quadratic = Quadratic(*integrate_losers(shard, coefficients, top))
    if not len(filters):
        return quadratic
    value, slopes, curvatures = integrate_filters(shard.filtered, filter_means(shard, filters, coefficients))
    return _with_filters(quadratic._replace(value=quadratic.value + value), filters, slopes, curvatures)


def relative_weights(log_weights: Singles) -> Singles:
    """exp() of each column, in place, scaled to a largest entry of 1."""
    log_weights -= log_weights.max(axis=0)
    return np.exp(np.maximum(log_weights, np.float32(-60), out=log_weights), out=log_weights)


def _context_weights(known: Globals, quadratic: Quadratic, context: Index) -> tuple[Singles, Floats]:
    """Each context's weight, and the score at the mean θ. All contexts' quadratic forms are one matrix product."""
    score = score_after(quadratic.score, quadratic.gram, -known.offsets, context)
    a, b = triangle(len(known.offsets))
    squares = (known.offsets[a] * known.offsets[b]).T * np.where(a == b, -0.5, -1.0)
    log_weights = squares.astype(np.float32) @ quadratic.gram[: len(a)]
    log_weights += known.offsets.T.astype(np.float32) @ score[:-1].astype(np.float32)
    log_weights += known.log_prior
    return relative_weights(log_weights), score


def _at(table: Singles, context: Index) -> Singles:
    return table.ravel().take(context.astype(np.intp) * len(context) + np.arange(len(context)))


def gibbs_moves(structure: Structure, shard: Shard, latent: Latent, known: Globals, rng: Generator) -> Quadratic:
    """Utilities, then z_j, then μ_i, each from its full conditional."""
    _, score, gram = quadratic = augmented(
        shard, known.coefficients(shard, latent.context, latent.effects), known.filters, latent.top, rng
    )
    if structure.contexts > 1:
        weights, score = _context_weights(known, quadratic, latent.context)
        latent.context[:] = draw_categories(weights, rng)
        score = score_after(score, gram, known.offsets, latent.context)
    if structure.customer_effects:
        steps, _ = draw_steps(shard.customer_journeys, gram, score, known.precision, latent.effects, rng)
        latent.effects[:] += steps
        score = score_after(score, gram, steps, shard.journey_customer)
    return quadratic._replace(score=score)


def newton_move(
    structure: Structure, shard: Shard, latent: Latent, known: Globals, present: Quadratic, rng: Generator
) -> None:
    """Propose z_j and μ_i as Gibbs would, but from the `collapsed` quadratic, and accept each customer by Metropolis.

    `present` is brought up to date.
    """
    offsets, context, effects = shard.customer_journeys, latent.context, latent.effects
    by_journey, by_customer, score = np.zeros(len(context)), np.zeros(effects.shape[1]), present.score
    if structure.contexts > 1:
        weights, score = _context_weights(known, present, latent.context)
        context = draw_categories(weights, rng)
        by_journey -= np.log(_at(weights, context) / weights.sum(axis=0))
        score = score_after(score, present.gram, known.offsets, context)
    if structure.customer_effects:
        steps, forward = draw_steps(offsets, present.gram, score, known.precision, latent.effects, rng)
        effects = latent.effects + steps
        by_customer -= forward + 0.5 * np.einsum("ai,ai->i", known.precision @ (effects + latent.effects), steps)

    proposed = collapsed(shard, known.coefficients(shard, context, effects), known.filters, latent.top)
    by_journey += proposed.value - present.value
    score = proposed.score
    if structure.contexts > 1:
        weights, score = _context_weights(known, proposed, context)
        by_journey += np.log(_at(weights, latent.context) / weights.sum(axis=0))
        by_journey += _at(known.log_prior, context) - _at(known.log_prior, latent.context)
        score = score_after(score, proposed.gram, known.offsets, latent.context)
    if structure.customer_effects:
        by_customer += step_log_density(offsets, proposed.gram, score, known.precision, effects, -steps)

    log_ratio = by_customer + np.bincount(shard.journey_customer, by_journey, len(by_customer))
    accepted = rng.standard_exponential(len(log_ratio)) > -log_ratio
    keep_where(accepted, latent.effects, effects)
    accepted = accepted[shard.journey_customer]
    np.copyto(latent.context, context, where=accepted)
    np.copyto(present.value, proposed.value, where=accepted)
    keep_where(accepted, present.score, proposed.score)
    keep_where(accepted, present.gram, proposed.gram)


def swap_contexts(shard: Shard, latent: Latent, known: Globals, rng: Generator) -> None:
    """For customers with one journey, draw z_j given β = θ + μ, and let μ take up the difference."""
    first = shard.customer_journeys[:-1]
    context = latent.context[first]
    offset = latent.effects + known.offsets.take(context, axis=1)
    pulls = known.precision @ known.offsets
    log_weights = (pulls.T @ offset - 0.5 * (pulls * known.offsets).sum(axis=0)[:, None]).astype(np.float32)
    log_weights += known.log_prior.take(first, axis=1)
    drawn = np.where(
        np.diff(shard.customer_journeys) == 1, draw_categories(relative_weights(log_weights), rng), context
    )
    latent.context[first] = drawn
    latent.effects[:] = offset - known.offsets.take(drawn, axis=1)


def shift_groups(shard: Shard, latent: Latent, contexts: int) -> Index:
    """Each customer's row of `Owed.shift`."""
    only = np.diff(shard.customer_journeys) == 1
    return np.where(only, latent.context[shard.customer_journeys[:-1]], np.uint32(contexts))


def settle(structure: Structure, shard: Shard, latent: Latent, params: Params) -> None:
    """Apply what the last global move owes the customer effects."""
    if structure.customer_effects:
        matrix, shift = params.owed
        latent.effects[:] = matrix @ latent.effects
        if shift.any():
            latent.effects[:] -= shift.T.take(shift_groups(shard, latent, structure.contexts), axis=1)
