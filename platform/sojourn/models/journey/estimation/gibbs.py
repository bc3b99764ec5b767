"""The Gibbs step of a sweep (Appendix C): a local half on each shard, and a global half from the shards' sums."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.distributions import new_stream
from sojourn.kernels.journey import sweeps
from sojourn.kernels.journey.layout import ContextPrior, KernelParams, Tiles
from sojourn.kernels.journey.stick_breaking import draw_shares
from sojourn.kernels.journey.sweeps import GibbsSums
from sojourn.modelling.sampler import Transition
from sojourn.models.journey.data.filters import FILTER_SLOPES
from sojourn.models.journey.encoding.query import slot_ranges
from sojourn.models.journey.estimation import merge
from sojourn.models.journey.estimation.latent_trace import record_latent
from sojourn.models.journey.estimation.likelihood import as_float32, kernel_params
from sojourn.models.journey.estimation.priors import PITMAN_YOR, Priors, log_covariance_prior
from sojourn.models.journey.estimation.query import draw_query, query_log_density
from sojourn.models.journey.estimation.state import (
    Latent,
    Mixture,
    Params,
    PendingShift,
    Population,
    Structure,
    no_shift,
)
from sojourn.statistics.arrays import Flags, Floats
from sojourn.statistics.gaussian import draw_inverse_wishart_root, draw_normal, unpack


class GibbsBroadcast(NamedTuple):
    """What a shard is sent for `local_step`. See `sojourn.kernels.journey.sweeps.ContextMoves` for the last three."""

    sweep: int
    params: KernelParams
    prior: ContextPrior
    candidates: int
    offsets: Floats


def broadcast(structure: Structure, params: Params) -> GibbsBroadcast:
    """The global parameters, as `local_step` needs them."""
    for_kernels = kernel_params(structure, params)
    numeric_slots = [-1 if variable.levels else span.start for variable, span in slot_ranges(structure.query)]
    prior = ContextPrior(
        as_float32(np.log(params.mixture.shares)),
        as_float32(query_log_density(structure.query, params.query)),
        np.array(numeric_slots, int),
    )
    offsets = np.empty((0, 0))
    if structure.moves.recentre and structure.customer_effects:
        offsets = for_kernels.inverse_root @ (params.population.context_sd * params.population.deviations).T
    candidates = min(structure.moves.candidates, structure.contexts)
    return GibbsBroadcast(params.sweep, for_kernels, prior, candidates, as_float32(offsets))


def local_step(structure: Structure, tiles: Tiles, latent: Latent, sent: GibbsBroadcast, rng: Generator) -> GibbsSums:
    """Redraw a shard's contexts z, utilities and customer effects μ (steps 1 to 5 of Appendix C)."""
    order = rng.permutation(structure.contexts).astype(np.uint32)
    moves = sweeps.ContextMoves(sent.prior, order, sent.candidates, sent.offsets)
    sums = sweeps.gibbs_moves(tiles, latent.arrays, sent.params, moves, new_stream(rng))
    record_latent(structure, tiles, latent, sent.sweep)
    return sums


def global_step(structure: Structure, params: Params, sums: GibbsSums, rng: Generator) -> Transition[Params]:
    """Draw m, η, θ, Σ, τ, the contexts' shares and the query's parameters, given the latent variables' sums."""
    priors = structure.priors
    counts = sums.journeys.sum(axis=0)
    gram = unpack(sums.gram)
    acceptance = {}
    before = params.population
    population = draw_preferences(before, gram.sum(axis=0), sums.score.sum(axis=0), priors, rng)
    pending = no_shift(structure.contexts, structure.size)
    if structure.customer_effects:
        customers = int(sums.customers[0])
        if customers > structure.size:  # with fewer, the proposal is improper
            root, acceptance["covariance"] = draw_covariance(
                population.root, unpack(sums.scatter), customers, priors, rng
            )
            population = population._replace(root=root)
        if structure.moves.recentre:
            # The scores were taken at the earlier θ and η.
            rank_change = np.full(len(counts), population.rank - before.rank)
            change = np.column_stack([population.preferences - before.preferences, rank_change])
            score = sums.score[1] - np.einsum("cab,cb->ca", gram[1], change)
            population, pending = recentre(population, sums, gram[1, :, :-1, :-1], score[:, :-1], priors, rng)
    mixture = params.mixture._replace(counts=counts)
    if structure.contexts > 1:
        population, acceptance["context_sd"] = draw_context_sd(population, counts > 0, priors, rng)
        sticks = draw_shares(counts, mixture.order, mixture.strength, mixture.discount, PITMAN_YOR, rng)
        mixture = Mixture(sticks.shares, sticks.order, sticks.strength, sticks.discount, counts)
        acceptance["context"] = float(sums.accepted[0] / counts.sum())
        acceptance["stick_order"] = sticks.swap_acceptance
        acceptance["pitman_yor"] = sticks.hyperparameter_acceptance
    query = draw_query(structure.query, sums.query, params.query, rng)
    has_levels = np.array([bool(variable.levels) for variable in structure.query], bool)
    if has_levels.any():
        acceptance["query_weight"] = float(np.mean((query.weight != params.query.weight)[has_levels]))
    params = params._replace(
        sweep=params.sweep + 1,
        population=population,
        mixture=mixture,
        query=query,
        pending=pending,
    )
    if merge.is_due(structure, params.sweep):
        information = gram.sum(axis=(0, 1))[:-1, :-1] / counts.sum()
        params = merge.merge_nearest(structure, params, information)
    return Transition(params, acceptance)


def draw_preferences(population: Population, gram: Floats, score: Floats, priors: Priors, rng: Generator) -> Population:
    """Draw m and η with every context's ζ integrated out, and then ζ (steps 7 and 8).

    This is one joint draw, made as a step from the present values. `gram` and `score` are by context, in (β, η).
    """
    tau = population.context_sd
    zeta_precision = np.eye(len(tau)) + tau[:, None] * gram[:, :-1, :-1] * tau
    zeta_score = tau * score[:, :-1] - population.deviations
    cross = tau[:, None] * gram[:, :-1, :]
    explained = np.linalg.solve(zeta_precision, cross)
    shared = np.append(population.centre, population.rank)
    precision = (gram - cross.transpose(0, 2, 1) @ explained).sum(axis=0) + np.eye(len(shared)) / priors.mean_sd**2
    gradient = score.sum(axis=0) - np.einsum("cab,ca->b", explained, zeta_score) - shared / priors.mean_sd**2
    step = draw_normal(precision, gradient, rng)
    deviations = population.deviations + draw_normal(zeta_precision, zeta_score - cross @ step, rng)
    return population._replace(
        centre=population.centre + step[:-1], rank=population.rank + step[-1], deviations=deviations
    )


def draw_covariance(
    root: Floats, scatter: Floats, customers: int, priors: Priors, rng: Generator
) -> tuple[Floats, float]:
    """Draw Σ given μ (step 15): propose from the conditional under Jeffreys' prior, and accept by the priors' ratio.

    Returns its Cholesky factor, and 1 if the proposal was accepted or else 0.
    """
    proposed = draw_inverse_wishart_root(customers, scatter, rng)

    def log_prior_ratio(root: Floats) -> float:
        return float(log_covariance_prior(root, priors) + (len(root) + 1) * np.log(np.abs(np.diag(root))).sum())

    accepted = rng.standard_exponential() > log_prior_ratio(root) - log_prior_ratio(proposed)
    return (proposed if accepted else root), float(accepted)


def recentre(
    population: Population, sums: GibbsSums, gram: Floats, score: Floats, priors: Priors, rng: Generator
) -> tuple[Population, PendingShift]:
    """Shift m against all μ_i, then each θ_c against the μ_i of customers whose only journey is in it.

    Neither changes those customers' β, so their utilities do not hold the move back. `gram` and `score` are those of
    the other customers' journeys, which the second shift does change.
    """
    precision = population.precision
    identity = np.eye(len(population.root))
    tau = population.context_sd
    common = draw_normal(
        sums.customers * precision + identity / priors.mean_sd**2,
        precision @ sums.effects.sum(axis=0) - population.centre / priors.mean_sd**2,
        rng,
    )
    only_journeys = sums.journeys[0]
    gradient = (sums.effects[:-1] - only_journeys[:, None] * common) @ precision + score
    step = draw_normal(
        identity + tau[:, None] * (only_journeys[:, None, None] * precision + gram) * tau,
        tau * gradient - population.deviations,
        rng,
    )
    moved = population._replace(centre=population.centre + common, deviations=population.deviations + step)
    return moved, PendingShift(identity, common + np.vstack([tau * step, np.zeros_like(tau)]))


def draw_context_sd(
    population: Population, occupied: Flags, priors: Priors, rng: Generator
) -> tuple[Population, float]:
    """Draw τ given the θ of the occupied contexts, by Metropolis on its log; then the empty ones' θ from the prior.

    Also returns the share of the proposals that was accepted.
    """
    used = occupied.sum()
    tau = np.abs(population.context_sd)
    offsets = (population.context_sd * population.deviations)[occupied]
    squares = (offsets**2).sum(axis=0)

    def log_density(tau: Floats) -> Floats:
        values: Floats = (1 - used) * np.log(tau) - 0.5 * squares / tau**2 - 0.5 * (tau / priors.scale_sd) ** 2
        return values

    rates = []
    for _ in range(3):
        proposed = tau * np.exp(rng.standard_normal(len(tau)) * 1.7 / np.sqrt(used + 1))
        accepted = rng.standard_exponential(len(tau)) > log_density(tau) - log_density(proposed)
        tau = np.where(accepted, proposed, tau)
        rates.append(accepted.mean())
    deviations = rng.standard_normal(population.deviations.shape)
    deviations[occupied] = offsets / tau
    return population._replace(context_sd=tau, deviations=deviations), float(np.mean(rates))


def draw_filters(structure: Structure, params: Params, sums: Floats, rng: Generator) -> Params:
    """Draw all of each filter level's coefficients α at once (steps 9 to 11), from the sums of `filter_sums`."""
    prior = np.full(params.filters.shape[1], structure.priors.mean_sd**-2)
    prior[FILTER_SLOPES] = structure.priors.filter_slope_sd**-2
    gram = sums[:, :-1] + np.tril(sums[:, :-1], -1).mT
    step = draw_normal(gram + np.diag(prior), sums[:, -1] - prior * params.filters, rng)
    return params._replace(filters=params.filters + step, pending=no_shift(structure.contexts, structure.size))
