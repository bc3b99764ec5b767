"""Each kernel against a slow, obvious version."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from tests.bounds import assert_near, assert_plausible, seed
from tests.journey.toy import Rows, filter_means, random_shard

from sojourn.kernels.distributions import new_stream
from sojourn.kernels.journey import sweeps
from sojourn.kernels.journey.layout import ContextPrior, KernelParams, LatentArrays, SharedJacobian
from sojourn.kernels.journey.particles import log_likelihoods
from sojourn.kernels.journey.stick_breaking import draw_shares
from sojourn.models.journey.data.tiles import assign_lanes, from_lanes, to_lanes, to_tiles
from sojourn.models.journey.estimation.likelihood import as_float32
from sojourn.models.journey.estimation.priors import PITMAN_YOR
from sojourn.statistics.gaussian import unpack

SIZE = 5
NONE = np.empty((0, 0), "f4")


@pytest.fixture
def rng():
    return np.random.default_rng(seed())


class Case:
    """Random parameters, and data drawn from them. Pages have from 1 to 29 products, so lanes differ in every way."""

    def __init__(self, rng, customers=60, contexts=7, levels=2, effects=True, max_journeys=3):
        self.rng = rng
        self.contexts = contexts
        shard = self.shard = random_shard(
            rng, customers, rows=(1, 30), max_journeys=max_journeys, levels=levels, variables=2
        )
        journeys = len(shard.journey_customer)
        self.rows = Rows.of(shard)
        self.theta = np.vstack([rng.normal([[-1.5], [0.3], [0], [0], [0]], 0.25, (SIZE, contexts)), [-0.2] * contexts])
        self.root = np.tril(rng.normal(0, 0.1, (SIZE, SIZE)), -1) + 0.25 * np.eye(SIZE)
        self.effects = self.root @ rng.standard_normal((SIZE, customers)) * effects
        self.context = rng.integers(contexts, size=journeys)
        self.alpha = rng.normal(0, 0.5, (levels, 6))
        shard.filtered[:] = rng.integers(-1, 2, shard.filtered.shape)
        shard.query_slot[:] = rng.integers(-1, 3, journeys), rng.choice([-1, 3], journeys)
        shard.query_value[1] = rng.random(journeys)
        self.prior = ContextPrior(
            as_float32(rng.normal(size=contexts)), as_float32(rng.normal(size=(contexts, 3, 4))), np.array([-1, 3])
        )
        roots = (self.root, np.linalg.inv(self.root)) if effects else (NONE, NONE)
        pending = np.eye(SIZE), np.zeros((SIZE, contexts + 1))
        self.params = KernelParams(*map(as_float32, (self.theta, *roots, self.alpha, *pending)))
        self.draw_data()

    def draw_data(self):
        self.winner_utility = self.rows.choose(self.shard, self.beta(), self.rng)[0]
        self.tiles = to_tiles(self.shard)
        self.assignments = [assignments.item for assignments in assign_lanes(self.shard)[::-1]]

    def beta(self, context=None):
        effects = np.vstack([self.effects, 0 * self.effects[0]])
        return self.theta[:, self.context if context is None else context] + effects[:, self.shard.journey_customer]

    def log_density(self, beta):
        used = self.shard.filtered
        filtering = special.log_ndtr((2 * used - 1) * filter_means(self.shard, self.alpha, beta))
        return self.rows.log_density(self.shard, beta, self.winner_utility) + np.where(used < 0, 0, filtering).sum(
            axis=0
        )

    def slow_derivatives(self):
        """Each journey's log density and its derivatives, by finite differences."""

        def at(shift):
            return self.log_density(self.beta() + 1e-3 * shift[:, None])

        unit = np.eye(SIZE + 1)
        second = [[at(a - b) + at(b - a) - at(a + b) - at(-a - b) for a in unit] for b in unit]
        return at(0 * unit[0]), np.array([at(e) - at(-e) for e in unit]).T / 2e-3, np.array(second).T / 4e-6

    def latent(self):
        return LatentArrays(*map(to_lanes, (self.winner_utility, self.context, self.effects), self.assignments))

    def gibbs(self, candidates=1, offsets=NONE):
        """The sums; and the winners' utilities, the contexts and the effects afterwards."""
        latent = self.latent()
        order = self.rng.permutation(self.contexts).astype("u4")
        moves = sweeps.ContextMoves(self.prior, order, candidates, offsets)
        sums = sweeps.gibbs_moves(self.tiles, latent, self.params, moves, new_stream(self.rng))
        return sums, *map(from_lanes, latent, self.assignments)

    def derivatives(self, coefficient=(), multiplier=(), deviations=NONE):
        jacobian = SharedJacobian(np.array(coefficient, "u4"), np.array(multiplier, "u4"), deviations)
        return sweeps.derivatives(self.tiles, self.latent(), self.params, jacobian, new_stream(self.rng), False, False)

    def log_prior(self):
        slot = self.shard.query_slot
        value = self.shard.query_value
        terms = self.prior.query[:, :, slot] * value ** np.arange(3)[:, None, None] * (slot >= 0)
        return self.prior.log_shares[:, None] + terms.sum(axis=(1, 2))


def assert_drawn_from(log_weights, drawn, rng):
    """A draw for each column, whose randomised quantile is uniform if it is right."""
    probabilities = special.softmax(log_weights, axis=0)
    columns = np.arange(len(drawn))
    quantiles = probabilities.cumsum(axis=0)[drawn, columns] - rng.random(len(drawn)) * probabilities[drawn, columns]
    assert_plausible(stats.kstest(quantiles, "uniform"))
    excess_loss = -np.log(probabilities[drawn, columns]) - special.entr(probabilities).sum(axis=0)
    assert_near(excess_loss.mean(), 0, stats.sem(excess_loss))


def test_tiles_lose_nothing_and_leave_few_lanes_idle(rng):
    shard = random_shard(rng, 3000, rows=(10, 16), pages=(1, 7), variables=1)
    shard.query_value[0] = rng.random(len(shard.journey_customer))
    tiles = to_tiles(shard)
    rows = np.repeat(np.diff(shard.set_rows), np.diff(shard.set_steps))
    assert np.array_equal(from_lanes(tiles.query_value, tiles.journey), shard.query_value)
    assert np.count_nonzero(tiles.x[:, 0]) == rows.sum() > 0.7 * tiles.x[:, 0].size


def test_the_collapsed_likelihood_and_its_derivatives_by_context(rng):
    case = Case(rng)
    value, score, gram = (np.tensordot(np.eye(7)[case.context].T, one, 1) for one in case.slow_derivatives())
    found = case.derivatives()
    np.testing.assert_allclose(found[0], value, atol=0.005)
    np.testing.assert_allclose(found[1], score[:, :-1], atol=0.02)
    np.testing.assert_allclose(unpack(found[2]), gram[:, :-1, :-1], rtol=1e-3, atol=0.1)


def test_derivatives_in_shared_parameters(rng):
    case = Case(rng, customers=200)
    deviations = as_float32(rng.normal(size=(SIZE, 7)))
    coefficient = [0, 0, 0, 2, 2, 3, 5]
    multiplier = [0, 1, 6, 3, 8, 7, 0]
    whitened = np.linalg.solve(case.root, case.effects)[:, case.shard.journey_customer]
    multipliers = np.vstack([np.ones(len(case.context)), deviations[:, case.context], whitened])
    jacobian = np.eye(6)[coefficient][None] * multipliers[multiplier].T[..., None]
    (value, score, gram) = case.slow_derivatives()
    found = case.derivatives(coefficient, multiplier, deviations)
    np.testing.assert_allclose(found[0], value.sum(), atol=0.03)
    np.testing.assert_allclose(found[1][0], np.einsum("jpa,ja->p", jacobian, score), atol=0.1)
    slow = np.einsum("jpa,jab,jqb->pq", jacobian, gram, jacobian)
    np.testing.assert_allclose(unpack(found[2][0]), slow, rtol=1e-3, atol=0.3)


def test_the_sums_of_the_gibbs_sweep(rng):
    case = Case(rng, levels=0)
    sums, _, context, effects = case.gibbs()
    shard = case.shard
    counts = np.diff(case.shard.customer_journeys)
    assert np.array_equal(context, case.context)
    group = np.eye(14)[case.context + 7 * (counts > 1)[shard.journey_customer]].T
    gram = case.rows.by_journey(case.rows.x[:, :, None] * case.rows.x[:, None])
    np.testing.assert_allclose(sums.journeys.ravel(), group.sum(axis=1))
    np.testing.assert_allclose(unpack(sums.gram).reshape(14, 6, 6), np.tensordot(group, gram, 1), atol=0.01)
    np.testing.assert_allclose(unpack(sums.scatter), effects @ effects.T, atol=1e-4)
    shift_group = np.where(counts == 1, case.context[shard.customer_journeys[:-1]], 7)
    np.testing.assert_allclose(sums.effects, np.eye(8)[shift_group].T @ effects.T, atol=1e-4)
    terms = np.einsum(
        "vjs,vjp->jsp", shard.query_slot[..., None] == np.arange(4), shard.query_value[..., None] ** np.arange(3)
    )
    np.testing.assert_allclose(sums.query, np.tensordot(np.eye(7)[case.context].T, terms, 1), atol=1e-4)


@pytest.mark.parametrize("effects", [False, True])
def test_redrawn_utilities_and_effects_have_the_distribution_of_the_models_own(rng, effects):
    case = Case(rng, levels=0, effects=effects)
    before = []
    after = []
    scores = []
    whitened = []
    for _ in range(150):
        case.effects = case.root @ rng.standard_normal(case.effects.shape) * effects
        case.draw_data()
        sums, winner_utility, _, drawn = case.gibbs()
        scale = np.sqrt(np.diagonal(unpack(sums.gram), 0, 2, 3))
        (
            before.append(case.winner_utility),
            after.append(winner_utility),
            scores.extend(sums.score[scale > 0] / scale[scale > 0]),
        )
        whitened.extend(np.linalg.solve(case.root, drawn).ravel())
    before = np.ravel(before)
    after = np.ravel(after)
    assert np.array_equal(before > 0, after > 0)
    assert np.corrcoef(before[before > 0], after[before > 0])[0, 1] < 0.7
    assert_plausible(stats.ks_2samp(before, after))
    assert_plausible(stats.kstest(scores, "norm"))
    if effects:
        assert_plausible(stats.kstest(whitened, "norm"))


def test_contexts_reach_their_conditional_distribution(rng):
    case = Case(rng, customers=1500, effects=False)
    assert_drawn_from(case.log_prior(), case.gibbs(candidates=0)[2].astype(int), rng)
    likelihoods = [case.log_density(case.beta(0 * case.context + c)) for c in range(7)]
    for _ in range(40):
        case.context = case.gibbs(candidates=4)[2].astype(int)
    assert_drawn_from(case.log_prior() + likelihoods, case.context, rng)


def test_swapped_contexts_are_drawn_given_the_preferences(rng):
    case = Case(rng, customers=1500, max_journeys=1)
    offsets = np.linalg.solve(case.root, case.theta[:-1])
    gaps = np.linalg.solve(case.root, case.beta()[:-1])[:, None] - offsets[..., None]
    drawn = case.gibbs(offsets=as_float32(offsets))[2].astype(int)
    assert_drawn_from(case.log_prior() - 0.5 * (gaps**2).sum(axis=0), drawn, rng)


def test_filter_sums(rng):
    case = Case(rng, customers=400)
    used = case.shard.filtered
    beta = case.beta()
    found = np.mean(
        [sweeps.filter_sums(case.tiles, case.latent(), case.params, new_stream(rng)) for _ in range(200)], axis=0
    )
    for level, mean in enumerate(filter_means(case.shard, case.alpha, beta)):
        design = np.vstack([np.ones(len(mean)), case.shard.controls[level], beta[3:-1]]) * (used[level] >= 0)
        sign = 2 * used[level] - 1
        np.testing.assert_allclose(found[level, :-1], np.tril(design @ design.T), atol=0.01)
        expected = design @ (sign * stats.norm.pdf(mean) / stats.norm.cdf(sign * mean))
        assert_near(found[level, -1], expected, np.sqrt((design**2).sum(axis=1) / 200))


def test_the_likelihood_of_particles(rng):
    shard = random_shard(rng, 4, rows=(1, 20))
    rows = Rows.of(shard)
    particles = rng.normal([[-1], [0], [0], [0], [0], [0]], 0.5, (6, 16)).astype("f4")
    rows.choose(shard, particles[:, : len(shard.journey_customer)], rng)
    u = np.linspace(0, 14, 1401)
    for j in range(len(shard.journey_customer)):
        slow = np.zeros(16)
        for step in np.unique(rows.step[rows.journey == j]):
            v = rows.x[rows.step == step] @ particles
            won = rows.code[rows.step == step] == shard.choice[step]
            below = stats.norm.cdf(u - v[~won, :, None]).prod(axis=0)
            slow += np.log(integrate.simpson(below * stats.norm.pdf(u - v[won].T), x=u) if won.any() else below[:, 0])
        # The nodes do not reach far into the tail, where a particle need only come out with no weight to speak of.
        found = np.maximum([log_likelihoods(shard, j, particles), slow], slow.max() - 12)
        np.testing.assert_allclose(*found, atol=0.02, equal_nan=False)


def test_shares_follow_large_counts(rng):
    counts = np.array([0, 60000.0, 10000, 0, 30000])
    shares = draw_shares(counts, np.arange(5), 1.0, 0.1, PITMAN_YOR, rng).shares
    expected = (counts + 1) / (counts + 1).sum()
    assert_near(shares, expected, np.sqrt(expected * (1 - expected) / counts.sum()))
    assert shares.sum() == pytest.approx(1)
