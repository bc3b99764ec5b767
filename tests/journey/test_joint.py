"""Geweke's joint-distribution test.

Parameters and data are drawn from the model, and the sampler then sweeps. If it is right, each round trip ends in
another draw from the model, so none changes any statistic on average. Replicates are independent.
"""

import numpy as np
import pytest
from scipy import special, stats
from tests.bounds import limit, seed
from tests.journey.toy import INTERCEPTS, Rows, coefficients, filter_means, random_shard

from sojourn.kernels.journey.layout import LatentArrays
from sojourn.models.journey.data.tiles import assign_lanes, from_lanes, to_lanes, to_tiles
from sojourn.models.journey.encoding.query import QueryVariable
from sojourn.models.journey.estimation import gibbs, likelihood
from sojourn.models.journey.estimation.latent_trace import empty_trace
from sojourn.models.journey.estimation.priors import (
    MEAN_PRIOR_VARIANCE,
    PITMAN_YOR,
    RATE_PRIOR,
    VARIANCE_PRIOR,
    WEIGHT_PRIOR_SD,
    Priors,
)
from sojourn.models.journey.estimation.query import QueryParams, query_log_density
from sojourn.models.journey.estimation.sampler import sampler
from sojourn.models.journey.estimation.start import StartingCounts
from sojourn.models.journey.estimation.state import Latent, Mixture, Population, Structure
from sojourn.statistics.gaussian import NewtonProposal

VARIABLES = [
    QueryVariable(name="market", kind="categorical", levels=["a", "b", "c"], shares=[0.5, 0.3, 0.2]),
    QueryVariable(name="days", kind="positive"),
    QueryVariable(name="distance", kind="real", least_sd=0.5),
]
PRIORS = Priors(mean_sd=0.5, scale_sd=0.4, filter_slope_sd=0.5)
SIZE = INTERCEPTS + 1


def from_prior(structure, params, rng):
    contexts = structure.contexts
    wishart = np.atleast_2d(stats.wishart.rvs(SIZE + 3, np.eye(SIZE), random_state=rng))  # its correlations are LKJ(2)
    scale = np.abs(rng.normal(0, PRIORS.scale_sd, SIZE)) / np.sqrt(np.diag(wishart))
    population = Population(
        rng.normal(0, PRIORS.mean_sd, SIZE),
        rng.normal(0, PRIORS.scale_sd, SIZE) * (contexts > 1),
        rng.standard_normal((contexts, SIZE)),
        np.linalg.cholesky(wishart * np.outer(scale, scale)) if structure.customer_effects else np.eye(SIZE),
        rng.normal(0, PRIORS.mean_sd),
    )
    strength = rng.gamma(PITMAN_YOR.strength[0], 1 / PITMAN_YOR.strength[1])
    discount = rng.beta(*PITMAN_YOR.discount)
    sticks = np.append(rng.beta(1 - discount, strength + discount * np.arange(1, contexts)), 1)
    order = rng.permutation(contexts)
    shares = np.empty(contexts)
    shares[order] = np.maximum(sticks * np.append(1, np.cumprod(1 - sticks[:-1])), 1e-30)

    weight = 3 * np.exp(rng.normal(0, WEIGHT_PRIOR_SD))
    sd = 0.0
    while sd < VARIABLES[2].least_sd:
        sd = rng.gamma(VARIANCE_PRIOR[0], 1 / VARIANCE_PRIOR[1]) ** -0.5
    location = [
        np.maximum(rng.dirichlet(weight * np.array(VARIABLES[0].shares), contexts), 1e-30),
        rng.gamma(RATE_PRIOR, 1 / RATE_PRIOR, contexts),
        rng.normal(0, MEAN_PRIOR_VARIANCE**0.5, contexts),
    ]
    return params._replace(
        sweep=int(rng.integers(6)),
        population=population,
        mixture=Mixture(shares, order, strength, discount, np.zeros(contexts)),
        query=QueryParams(np.column_stack(location), np.array([1, 1, sd]), np.array([weight, 1, 1])),
        filters=rng.normal(0, [*[PRIORS.mean_sd] * 4, PRIORS.filter_slope_sd], (1, 5)),
    )


def draw_data(structure, shard, rows, params, rng):
    """Draw the latent state, and write the data into the shard."""
    journeys = len(shard.journey_customer)
    customers = len(shard.customer_journeys) - 1
    context = rng.choice(structure.contexts, journeys, p=params.mixture.shares).astype(np.uint32)
    effects = params.population.root @ rng.standard_normal((SIZE, customers)) * structure.customer_effects
    beta = coefficients(shard, params.population, context, effects)
    omega = params.query.location[context]
    shard.query_slot[:] = [[0], [3], [4]]
    shard.query_slot[0] = (rng.random((journeys, 1)) > omega[:, :2].cumsum(axis=1)).sum(axis=1)
    shard.query_value[1:] = rng.exponential(1 / omega[:, 3]), rng.normal(omega[:, 4], params.query.sd[2])
    shard.query_slot[:, ::2] = shard.query_slot[2, ::3] = shard.filtered[:, ::4] = -1
    used = filter_means(shard, params.filters, beta) + rng.standard_normal(journeys) > 0
    shard.filtered[:] = np.where(shard.filtered < 0, -1, used)
    winner_utility = rows.choose(shard, beta, rng)[0]
    tiles = to_tiles(shard)
    arrays = LatentArrays(
        to_lanes(winner_utility, assign_lanes(shard)[2].item),
        to_lanes(context, tiles.journey),
        to_lanes(effects, tiles.customer),
    )
    return tiles, Latent(arrays, empty_trace(structure, tiles))


def statistics(shard, rows, assignments, params, latent):
    population = params.population
    mixture = params.mixture
    winner_utility, context, effects = (
        from_lanes(laid, assignment.item).astype(float)
        for laid, assignment in zip(latent.arrays, assignments, strict=True)
    )
    context = context.astype(int)
    first = shard.customer_journeys[:-1]
    shift_group = np.where(np.diff(shard.customer_journeys) == 1, context[first], -1)
    effects = params.pending.matrix @ effects - params.pending.shift[shift_group].T
    beta = coefficients(shard, population, context, effects)
    covariance = population.root @ population.root.T
    shared = np.append(population.centre, population.rank)
    fit = rows.log_density(shard, beta, winner_utility)
    score = rows.score(shard, beta, winner_utility)
    filtering = special.log_ndtr((2 * shard.filtered - 1) * filter_means(shard, params.filters, beta))
    table = query_log_density(VARIABLES, params.query)[context, :, shard.query_slot]
    query_fit = (table * shard.query_value[..., None] ** np.arange(3))[shard.query_slot >= 0].sum()
    found = {
        "misfit": [np.log((score**2).sum()), np.abs(score).mean()],
        "shared": shared,
        "shared squared": [*shared**2, (shared**2).sum()],
        "spread": [*np.abs(population.context_sd), np.abs(population.context_sd).sum()],
        "deviations": [(population.deviations**2).mean(), (population.deviations[context] ** 2).mean()],
        "sd": [*np.diag(covariance) ** 0.5, np.trace(covariance), np.linalg.slogdet(covariance)[1]],
        "effects": [(np.linalg.solve(population.root, effects) ** 2).mean(), (effects**2).mean()],
        "mixture": [np.log(mixture.strength), mixture.discount**0.5, mixture.shares.max()],
        "contexts": [mixture.shares[context].mean(), len(set(context))],
        "query": [*params.query.location.mean(axis=0), np.log(params.query.weight[0]), np.log(params.query.sd[2])],
        "query fit": [query_fit],
        "filters": [(params.filters**2).sum(), filtering[shard.filtered >= 0].sum()],
        "fit": [fit.sum(), winner_utility.mean(), (beta**2).mean()],
    }
    return {f"{name} {i}": value for name, values in found.items() for i, value in enumerate(values)}


def z_scores(replicates, contexts=3, customer_effects=True, customers=80):
    rng = np.random.default_rng(seed(contexts))
    shard = random_shard(rng, customers, attributes=1, pages=(1, 5), levels=1, variables=3)
    rows = Rows.of(shard)
    assignments = assign_lanes(shard)[::-1]
    structure = Structure(SIZE, INTERCEPTS, contexts, customer_effects, VARIABLES, 1, np.eye(SIZE), priors=PRIORS)
    chain = sampler(structure, StartingCounts.of(structure, to_tiles(shard)))
    template = chain.start(rng)
    paths = []
    for _ in range(replicates):
        params = from_prior(structure, template, rng)
        tiles, latent = draw_data(structure, shard, rows, params, rng)
        path = [statistics(shard, rows, assignments, params, latent)]
        for step in chain.steps:
            params = step.transition(params, step.local(tiles, latent, step.broadcast(params), rng), rng).params
            path.append(statistics(shard, rows, assignments, params, latent))
        paths.append([list(found.values()) for found in path])
    assert np.isfinite(paths).all(), "a NaN would pass every comparison with a limit"
    changes = np.diff(paths, axis=1)
    scores = changes.mean(axis=0) / (changes.std(axis=0) + 1e-9) * replicates**0.5
    return {(step, list(path[0])[i]): round(float(z), 1) for (step, i), z in np.ndenumerate(scores)}


@pytest.mark.parametrize(
    "case", [(600, 3, True, 80), (400, 3, True, 8), (250, 18, True, 40), (250, 1, False, 20)], ids=str
)
def test_sweeps_keep_the_joint_distribution(case):
    scores = z_scores(*case)
    assert {name: z for name, z in scores.items() if abs(z) > limit(len(scores), case[0] - 1)} == {}


# What is replaced, and the replicates in which the fault shows by about ten errors or more.
BREAKS = {
    "contexts ignore the queries": (
        gibbs,
        "ContextPrior",
        200,
        lambda right: lambda shares, table, slot: right(shares, 0 * table, slot),
    ),
    "Σ has five degrees of freedom too many": (
        gibbs,
        "draw_inverse_wishart_root",
        600,
        lambda right: lambda n, *rest: right(n + 5, *rest),
    ),
    "the customers' prior is a fifth too wide": (
        likelihood,
        "KernelParams",
        200,
        lambda right: (
            lambda root, inverse_root, **rest: right(root=1.2 * root, inverse_root=inverse_root / 1.2, **rest)
        ),
    ),
    "the global proposal is taken as symmetric": (NewtonProposal, "log_density", 600, lambda right: lambda *given: 0.0),
}


@pytest.mark.parametrize("fault", BREAKS)
def test_a_broken_conditional_is_caught(monkeypatch, fault):
    module, name, replicates, broken = BREAKS[fault]
    monkeypatch.setattr(module, name, broken(getattr(module, name)))
    scores = z_scores(replicates)
    assert max(map(abs, scores.values())) > limit(len(scores), replicates - 1)
