"""The global half of the Gibbs sweep, from the sums of the local draws."""

import numpy as np
from numpy.random import Generator

from sojourn.kernels.journey.layout import Floats
from sojourn.kernels.journey.sticks import draw_shares
from sojourn.kernels.journey.sweeps import Sums
from sojourn.models.journey import query, twins
from sojourn.models.journey.filters import SLOPES
from sojourn.models.journey.state import Mixture, Owed, Params, Population, Priors, Structure, nothing_owed
from sojourn.statistics.gaussian import draw_inverse_wishart_root, draw_normal, unpack


def global_step(structure: Structure, params: Params, sums: Sums, rng: Generator) -> Params:
    priors, counts, gram = structure.priors, sums.journeys.sum(axis=0), unpack(sums.gram)
    before = params.population
    population = draw_preferences(before, gram.sum(axis=0), sums.score.sum(axis=0), priors, rng)
    owed = nothing_owed(structure.contexts, structure.size)
    if structure.customer_effects:
        population = population._replace(
            root=draw_covariance(population.root, unpack(sums.scatter), int(sums.customers[0]), priors, rng)
        )
        if structure.moves.recentre:
            moved = np.column_stack(
                [population.preferences - before.preferences, np.full(len(counts), population.rank - before.rank)]
            )
            score = sums.score[1] - np.einsum("cab,cb->ca", gram[1], moved)
            population, owed = recentre(population, sums, gram[1, :, :-1, :-1], score[:, :-1], priors, rng)
    mixture = params.mixture._replace(counts=counts)
    if structure.contexts > 1:
        population = draw_spread(population, counts > 0, priors, rng)
        mixture = Mixture(*draw_shares(counts, mixture.order, mixture.strength, mixture.discount, rng), counts)
    params = params._replace(
        sweep=params.sweep + 1,
        population=population,
        mixture=mixture,
        query=query.draw_query(structure.query, sums.query, params.query, rng),
        owed=owed,
    )
    if twins.is_due(structure, params.sweep):
        return twins.joined(structure, params, gram.sum(axis=(0, 1))[:-1, :-1] / counts.sum())
    return params


def draw_preferences(population: Population, gram: Floats, score: Floats, priors: Priors, rng: Generator) -> Population:
    """m and η with every context's ζ integrated out, and then ζ: one joint draw, as a step from the present values."""
    tau = population.spread
    own = np.eye(len(tau)) + tau[:, None] * gram[:, :-1, :-1] * tau
    own_score = tau * score[:, :-1] - population.deviations
    cross = tau[:, None] * gram[:, :-1, :]
    explained = np.linalg.solve(own, cross)
    shared = np.append(population.centre, population.rank)
    precision = (gram - cross.transpose(0, 2, 1) @ explained).sum(axis=0) + np.eye(len(shared)) / priors.centre**2
    gradient = score.sum(axis=0) - np.einsum("cab,ca->b", explained, own_score) - shared / priors.centre**2
    step = draw_normal(precision, gradient, rng)
    deviations = population.deviations + draw_normal(own, own_score - cross @ step, rng)
    return population._replace(
        centre=population.centre + step[:-1], rank=population.rank + step[-1], deviations=deviations
    )


def log_covariance_prior(root: Floats, priors: Priors) -> float:
    """Of Σ = LL', less a constant: half-normal standard deviations and LKJ(2) correlations."""
    variances = (root**2).sum(axis=1)
    log_determinant = 2 * np.log(np.abs(np.diag(root))).sum()
    return float(
        log_determinant - (len(root) + 2) / 2 * np.log(variances).sum() - variances.sum() / (2 * priors.spread**2)
    )


def draw_covariance(root: Floats, scatter: Floats, customers: int, priors: Priors, rng: Generator) -> Floats:
    """Σ given μ: propose from the conditional under Jeffreys' prior, and accept by the ratio of the priors."""
    if customers <= len(root):
        return root
    proposed = draw_inverse_wishart_root(customers, scatter, rng)
    present, new = (
        log_covariance_prior(r, priors) + (len(r) + 1) * np.log(np.abs(np.diag(r))).sum() for r in (root, proposed)
    )
    return proposed if rng.standard_exponential() > present - new else root


def recentre(
    population: Population, sums: Sums, gram: Floats, score: Floats, priors: Priors, rng: Generator
) -> tuple[Population, Owed]:
    """Shift m against all μ_i, then each θ_c against the μ_i of customers whose only journey is in it.

    Neither changes those customers' β, so their utilities do not hold the move back. `gram` and `score` are those of
    the other customers' journeys, which the second shift does change.
    """
    precision, identity, tau = population.precision, np.eye(len(population.root)), population.spread
    common = draw_normal(
        sums.customers * precision + identity / priors.centre**2,
        precision @ sums.effects.sum(axis=0) - population.centre / priors.centre**2,
        rng,
    )
    only = sums.journeys[0]
    pull = (sums.effects[:-1] - only[:, None] * common) @ precision + score
    step = draw_normal(
        identity + tau[:, None] * (only[:, None, None] * precision + gram) * tau,
        tau * pull - population.deviations,
        rng,
    )
    moved = population._replace(centre=population.centre + common, deviations=population.deviations + step)
    return moved, Owed(identity, common + np.vstack([tau * step, np.zeros_like(tau)]))


def draw_spread(population: Population, occupied: np.ndarray, priors: Priors, rng: Generator) -> Population:
    """τ given the θ of the contexts in use, by Metropolis on its log; then the empty contexts from the prior."""
    used = occupied.sum()
    tau, offsets = np.abs(population.spread), (population.spread * population.deviations)[occupied]
    squares = (offsets**2).sum(axis=0)

    def log_density(tau: Floats) -> Floats:
        return (1 - used) * np.log(tau) - 0.5 * squares / tau**2 - 0.5 * (tau / priors.spread) ** 2  # type: ignore[no-any-return]

    for _ in range(3):
        proposed = tau * np.exp(rng.standard_normal(len(tau)) * 1.7 / np.sqrt(used + 1))
        tau = np.where(rng.standard_exponential(len(tau)) > log_density(tau) - log_density(proposed), proposed, tau)
    deviations = rng.standard_normal(population.deviations.shape)
    deviations[occupied] = offsets / tau
    return population._replace(spread=tau, deviations=deviations)


def draw_filters(structure: Structure, params: Params, sums: Floats, rng: Generator) -> Params:
    """All of a level's coefficients at once."""
    prior = np.full(params.filters.shape[1], structure.priors.centre**-2)
    prior[SLOPES] = structure.priors.filter_preference**-2
    gram = sums[:, :-1] + np.tril(sums[:, :-1], -1).mT
    step = draw_normal(gram + np.diag(prior), sums[:, -1] - prior * params.filters, rng)
    return params._replace(filters=params.filters + step, owed=nothing_owed(structure.contexts, structure.size))
