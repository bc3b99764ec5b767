"""Each kernel against a slow, obvious version."""

import numpy as np
import pytest
from scipy import integrate, stats
from tests.journey.toy import Rows, random_shard

from sojourn.inference.gaussian import unpack
from sojourn.kernels.journey import contexts, customers, filters, quadratics, utilities
from sojourn.kernels.journey.layout import UNKNOWN
from sojourn.kernels.journey.particles import log_likelihoods
from sojourn.kernels.journey.sticks import draw_shares


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def case(rng):
    """Pages of 1 to 49 products, so that they end anywhere in a vector."""
    shard = random_shard(rng, 60, rows=(1, 50), most_journeys=3)
    beta = rng.normal([[-1.5], [0.3], [0], [0], [0], [0]], 0.4, (6, len(shard.journey_customer)))
    rows = Rows.of(shard)
    return shard, rows, beta, rows.choose(shard, beta, rng)[0]


def test_gram(case):
    shard, rows, _, _ = case
    slow = rows.by_journey(rows.x[:, :, None] * rows.x[:, None])
    np.testing.assert_allclose(unpack(shard.gram.T), slow, atol=1e-3)


def test_the_collapsed_likelihood_and_its_derivatives(case):
    shard, rows, beta, top = case
    value, score, gram = utilities.integrate_losers(shard, beta, top)

    def slow(shift):
        return rows.log_density(shard, beta + 1e-3 * shift[:, None], top)

    np.testing.assert_allclose(value, slow(np.zeros(6)), atol=5e-5)
    np.testing.assert_allclose(score, [(slow(e) - slow(-e)) / 2e-3 for e in np.eye(6)], atol=5e-4)
    second = [[slow(a - b) + slow(b - a) - slow(a + b) - slow(-a - b) for a in np.eye(6)] for b in np.eye(6)]
    np.testing.assert_allclose(unpack(gram.T).T, np.array(second) / 4e-6, atol=2e-3)


def test_the_likelihood_in_each_context(case, rng):
    shard, rows, beta, top = case
    theta, group = rng.normal(0, 0.15, (6, 32)).astype("f4"), rng.integers(2, size=beta.shape[1], dtype="u4")
    slow = [rows.log_density(shard, beta + theta[:, 16 * group + lane], top) for lane in range(16)]
    np.testing.assert_allclose(utilities.context_likelihoods(shard, beta, theta, group, top).T, slow, atol=1e-4)


def test_redrawn_utilities_have_the_distribution_of_the_models_own(case, rng):
    shard, rows, beta, _ = case
    scale, before, after, scores = np.sqrt(rows.by_journey(rows.x**2).T + 1e-9), [], [], []
    for _ in range(150):
        top = rows.choose(shard, beta, rng)[0]
        before.append(top.copy())
        scores.append((utilities.draw_utilities(shard, beta, top, rng) / scale)[scale > 0.01])
        after.append(top)
    before, after = np.ravel(before), np.ravel(after)
    assert np.array_equal(before > 0, after > 0)
    assert (before != after)[before > 0].all()
    assert stats.ks_2samp(before, after).pvalue > 1e-3
    assert stats.kstest(np.ravel(scores), "norm").pvalue > 1e-3


def test_the_likelihood_of_particles(rng):
    shard = random_shard(rng, 4, rows=(1, 20))
    rows, particles = Rows.of(shard), rng.normal([[-1], [0], [0], [0], [0], [0]], 0.5, (6, 16)).astype("f4")
    rows.choose(shard, particles[:, : len(shard.journey_customer)], rng)
    u = np.linspace(0, 14, 1401)
    for j in range(len(shard.journey_customer)):
        slow = np.zeros(16)
        for step in np.unique(rows.step[rows.journey == j]):
            v, won = rows.x[rows.step == step] @ particles, rows.code[rows.step == step] == shard.choice[step]
            below = stats.norm.cdf(u - v[~won, :, None]).prod(axis=0)
            slow += np.log(integrate.simpson(below * stats.norm.pdf(u - v[won].T), x=u) if won.any() else below[:, 0])
        np.testing.assert_allclose(log_likelihoods(shard, j, particles), slow, atol=0.02)


def test_filters(rng):
    used, mean = rng.integers(-1, 2, (3, 20000)).astype("i1"), rng.normal(0, 1.5, (3, 20000))
    sign, known = 2.0 * used - 1, used != UNKNOWN

    def slow(mean):
        return np.where(known, stats.norm.logcdf(sign * mean), 0)

    value, slopes, curvatures = filters.integrate_filters(used, mean)
    np.testing.assert_allclose(value, slow(mean).sum(axis=0), atol=1e-9)
    np.testing.assert_allclose(slopes, (slow(mean + 1e-4) - slow(mean - 1e-4)) / 2e-4, atol=1e-5)
    np.testing.assert_allclose(curvatures, (2 * slow(mean) - slow(mean + 1e-3) - slow(mean - 1e-3)) / 1e-6, atol=1e-3)

    errors = filters.draw_filter_errors(used, mean, rng)
    assert not errors[~known].any()
    assert stats.kstest((stats.norm.cdf(-sign * errors) / stats.norm.cdf(sign * mean))[known], "uniform").pvalue > 1e-3

    shifts, logs = rng.normal(0, 0.3, (3, 16)).astype("f4"), np.zeros((20000, 16), "f4")
    filters.add_context_filters(used, mean, shifts, np.zeros(20000, "u4"), logs)
    np.testing.assert_allclose(logs.T, [slow(mean + shift[:, None]).sum(axis=0) for shift in shifts.T], atol=1e-3)


def test_customer_steps(rng):
    shard = random_shard(rng, 300, most_journeys=3)
    score, effects = rng.normal(size=(6, len(shard.journey_customer))), rng.normal(size=(5, 300))
    prior = np.linalg.inv(np.cov(rng.normal(size=(5, 12))))
    given = shard.customer_journeys, shard.gram, score, prior, effects
    steps, log_density = customers.draw_steps(*given, rng)

    first = shard.customer_journeys[:-1].astype(int)
    precision = prior + np.add.reduceat(unpack(shard.gram.T).astype(float), first)[:, :5, :5]
    mean = np.linalg.solve(precision, (np.add.reduceat(score.T, first)[:, :5] - effects.T @ prior)[..., None])[..., 0]
    root = np.linalg.cholesky(precision)
    noise = np.einsum("iab,ia->ib", root, steps.T - mean)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    np.testing.assert_allclose(log_density, 0.5 * (np.linalg.slogdet(precision)[1] - (noise**2).sum(1)), atol=1e-6)
    np.testing.assert_allclose(customers.step_log_density(*given, steps), log_density, atol=1e-9)


def test_quadratic_forms(rng):
    shard = random_shard(rng, 500)
    journeys, gram = len(shard.journey_customer), unpack(shard.gram.T).astype(float)
    score, moves, which = (
        rng.normal(size=(6, journeys)),
        rng.normal(size=(5, 7)),
        rng.integers(7, size=journeys, dtype="u4"),
    )
    slow = score - np.einsum("jab,bj->aj", gram[:, :, :5], moves[:, which])
    np.testing.assert_allclose(quadratics.score_after(score, shard.gram, moves, which), slow, atol=1e-9)
    np.testing.assert_allclose(quadratics.sum_by_group(score, which, 7), np.eye(7)[which].T @ score.T, atol=1e-9)

    moved, source, levers = np.array([0, 0, 2, 5], "u4"), np.array([0, 1, 2, 1], "u4"), rng.random((3, journeys), "f4")
    jacobian = np.eye(6)[moved][None] * levers[source].T[..., None]
    hessian, gradient = quadratics.sum_by_lever(shard.gram, score, moved, source, levers)
    np.testing.assert_allclose(hessian, np.einsum("jpa,jab,jqb->pq", jacobian, gram, jacobian), atol=0.01)
    np.testing.assert_allclose(gradient, np.einsum("jpa,aj->p", jacobian, score), atol=1e-9)


def test_queries_and_categories(rng):
    slot, value = rng.integers(-1, 4, (2, 50), "i4"), rng.random((2, 50), "f4")
    table, log_shares, context = rng.normal(size=(3, 3, 4)), rng.normal(size=3), rng.integers(3, size=50, dtype="u4")
    terms = np.einsum("vjs,pvj->jps", slot[..., None] == np.arange(4), [value**0, value, value**2])
    slow = log_shares[:, None] + np.einsum("jps,cps->cj", terms, table)
    np.testing.assert_allclose(contexts.query_log_weights(slot, value, table, log_shares), slow, atol=1e-5)
    slow = np.einsum("jps,jc->csp", terms, np.eye(3)[context])
    np.testing.assert_allclose(contexts.query_sums(slot, value, context, 3, 4), slow, atol=1e-5)

    drawn = contexts.draw_categories(np.tile(np.float32([[1], [0], [3], [6]]), 20000), rng)
    assert stats.chisquare(np.bincount(drawn)[[0, 2, 3]], [2000, 6000, 12000]).pvalue > 1e-3


def test_shares_follow_large_counts(rng):
    counts = np.array([0, 60000.0, 10000, 0, 30000])
    shares = draw_shares(counts, np.arange(5), 1.0, 0.1, rng)[0]
    np.testing.assert_allclose(shares, counts / counts.sum(), atol=0.006)
    assert shares.sum() == pytest.approx(1)
