from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from tests.bounds import assert_near, assert_plausible, limit, seed

from sojourn.engine.in_process import shards_of
from sojourn.kernels.demand.copula import draw_latent
from sojourn.modelling.sampler import Step
from sojourn.modelling.sweeps import sweep
from sojourn.models.demand.estimation import poisson
from sojourn.models.demand.estimation.copula import sampler as copula
from sojourn.models.demand.estimation.copula.density import log_density
from sojourn.models.demand.estimation.copula.pilot import Pilot, estimate_pilot, fisher_information
from sojourn.models.demand.estimation.copula.vectors import latent_bounds, sort_by_pattern
from sojourn.statistics.gaussian import unpack
from sojourn.statistics.streams import generator

OMEGA = np.array([0.45, -0.2, 0.1, 0.3, 0.15, 0.25])  # of three slots
PATTERNS = [[0, 0, 1, 2], [2, 1], [0, 2, 2, 2], [1]]
LIMIT = limit(5)  # for the five moments of the joint-distribution test


def covariance(omega, slots):
    return np.where(np.eye(len(slots)), 1, unpack(omega)[..., slots, :][..., slots])


def vectors_of(patterns, lower=-np.inf, upper=np.inf, strata=1):
    slots = np.concatenate(patterns)
    day = np.repeat(np.arange(len(patterns)), list(map(len, patterns)))
    values = {"stratum": np.repeat(np.arange(strata), len(day)), "day": np.tile(day, strata)}
    return sort_by_pattern(
        pd.DataFrame(values | {"slot": np.tile(slots, strata), "lower": lower, "upper": upper}), slots.max() + 1
    )


def latent_of(vectors, omega, rng):
    return copula.start_latent(vectors, copula.State(omega, omega, 0, 0, 0), rng)


def test_the_density_and_its_gradient_are_those_of_each_vectors_own_normal():
    vectors = vectors_of(PATTERNS * 3)
    latent = latent_of(vectors, OMEGA[None], generator(seed()))
    parts = list(zip(*(np.split(one, vectors.offsets[1:-1]) for one in (latent.values, vectors.slot)), strict=True))

    def slow(omega):
        total = sum(stats.multivariate_normal.logpdf(z, cov=covariance(omega, slots)) for z, slots in parts)
        return total + len(latent.values) * np.log(2 * np.pi) / 2

    value, gradient = log_density(vectors, latent, OMEGA[None])
    assert value[0] == pytest.approx(slow(OMEGA))
    np.testing.assert_allclose(
        gradient[0], [(slow(OMEGA + h) - slow(OMEGA - h)) / 2e-6 for h in 1e-6 * np.eye(6)], atol=1e-6
    )
    for impossible in ([1.0, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, -0.6], [0, 0.8, 0, 0, 0, 0]):
        assert log_density(vectors, latent, np.array([impossible], float))[0][0] == -np.inf


def test_the_information_is_the_variance_of_the_gradient():
    vectors = vectors_of(PATTERNS, strata=6000)
    omega = np.tile(OMEGA, (6000, 1))
    rng = generator(seed(1))
    latent = latent_of(vectors, omega, rng)
    for _ in range(10):
        _, gradient = copula.redraw_latent(vectors, latent, copula.State(omega, omega, 0, 0, 0), rng)
    information = fisher_information(OMEGA[None], vectors_of(PATTERNS))[0]
    products = gradient[:, :, None] * gradient[:, None]
    assert_near(products.mean(axis=0), information, stats.sem(products), bias=1e-9)


@pytest.mark.parametrize(
    ("lower", "upper"),
    [(-np.inf, 0.3), (-np.inf, -4), (-0.4, 0.9), (-1.5, 1.6), (1.0, 1.4), (0.2, 3), (9, 9.5), (30, 30.01)],
)
def test_lone_values_are_truncated_normals(lower, upper):
    values = latent_of(vectors_of([[0]] * 4000, lower, upper), np.zeros((1, 1)), generator(seed(2))).values
    assert_plausible(stats.kstest(values, stats.truncnorm(lower, upper).cdf))


def test_latent_values_agree_with_rejection_sampling():
    slots = PATTERNS[0]
    lower = np.array([-np.inf, 0.3, -1, -np.inf])
    upper = np.array([0.2, 2, 0.5, -0.3])
    vectors = vectors_of([slots] * 8000, np.tile(lower, 8000), np.tile(upper, 8000))
    rng = generator(seed(3))
    latent = latent_of(vectors, OMEGA[None], rng)
    for _ in range(5):
        draw_latent(vectors, np.ascontiguousarray(unpack(OMEGA[None])), latent, rng)
    slow = rng.multivariate_normal(np.zeros(4), covariance(OMEGA, slots), 600_000)
    slow = slow[((slow > lower) & (slow <= upper)).all(axis=1)]
    fast = latent.values.reshape(-1, 4)
    assert_plausible(*(stats.ks_2samp(slow @ direction, fast @ direction) for direction in [*np.eye(4), np.ones(4)]))


def test_bounds_hold_the_probability_of_the_count_and_stay_ordered_in_the_far_tails():
    counts = np.array([0, 0, 3, 7, 40.0])
    rate = np.array([0.01, 5, 2.5, 1, 60])
    lower, upper = latent_bounds(counts, rate)
    np.testing.assert_allclose(special.ndtr(upper) - special.ndtr(lower), stats.poisson.pmf(counts, rate), rtol=1e-8)
    lower, upper = latent_bounds(np.array([0, 500, 2.0]), np.array([2000, 0.1, 3000]))
    assert np.isfinite([*lower[1:], *upper]).all()
    assert (lower < upper).all()


def joint_distribution_test(breakage=None, replicas=6000, rounds=40):
    """Geweke's test, in many independent replicas at once. Each is a stratum, and starts from a draw of the prior.

    If the sampler is right, alternating its sweeps with fresh data leaves ω with its prior distribution. The largest
    z-score of the change in ω's first and second moments is returned.
    """
    rng = generator(seed(4))
    patterns = [[0, 0, 1]] * 3 + [[0, 1]] * 2
    omega = rng.uniform(-1, 1, (4 * replicas, 3)) * [1, 1, 0]
    start = omega[np.linalg.eigvalsh(covariance(omega, patterns[0]))[:, 0] > 0][:replicas]
    vectors = vectors_of(patterns, strata=replicas)
    root = np.broadcast_to(np.array([[3, 0, 0], [-1, 4, 0], [0, 0, 2.0]]), (replicas, 3, 3))
    pilot = Pilot(start, np.tile([3, 8, 0], (replicas, 1)), root, np.linalg.inv(root))
    sampler = copula.sampler(pilot, tuning=0)
    sampler = breakage(sampler, pilot) if breakage else sampler
    state = copula.State(start, start, np.zeros(replicas), np.resize([0.4, 1.2], replicas), 0)
    latent = latent_of(vectors, start, rng)
    layout = np.split(vectors.slot[: vectors.offsets[len(patterns)]], vectors.offsets[1 : len(patterns)])
    for _ in range(rounds):
        roots = [np.linalg.cholesky(covariance(state.correlation, slots)) for slots in layout]
        latent.values[:] = np.hstack([(one @ rng.normal(size=(*one.shape[:2], 1)))[..., 0] for one in roots]).ravel()
        rate = np.full(len(latent.values), 0.8)
        vectors.lower[:], vectors.upper[:] = latent_bounds(poisson.quantile(special.ndtr(latent.values), rate), rate)
        state = sweep(sampler, [vectors], [latent], state, rng)
    assert (state.correlation != start).any(axis=1).mean() > 0.8
    before, after = (np.column_stack([x[:, :2], x[:, :2] ** 2, x[:, 0] * x[:, 1]]) for x in (start, state.correlation))
    z_scores = stats.ttest_rel(before, after).statistic
    assert np.isfinite(z_scores).all()
    return np.abs(z_scores).max()


def test_the_sampler_keeps_the_joint_distribution():
    assert joint_distribution_test() < LIMIT


def ignoring_the_other_flights(sampler, pilot):
    def redraw(vectors, latent, state, rng):
        copula.redraw_latent(vectors, latent, state._replace(correlation=0 * state.correlation), rng)
        return log_density(vectors, latent, state.correlation)

    return replace(sampler, steps=[Step(redraw, sampler.steps[0].update), sampler.steps[1]])


def ignoring_the_reverse_drift(sampler, pilot):
    def decide(state, sums, rng):
        return copula.accept_or_reject(pilot, 0, state, sums._replace(gradient=0 * sums.gradient), rng)

    return replace(sampler, steps=[sampler.steps[0], Step(copula.density_at_proposal, decide)])


@pytest.mark.parametrize("breakage", [ignoring_the_other_flights, ignoring_the_reverse_drift])
def test_that_test_fails_for_a_broken_step(breakage):
    assert joint_distribution_test(breakage) > LIMIT


def test_the_pilot_is_near_the_truth_and_counts_the_pairs():
    rng = generator(seed(5))
    slots = PATTERNS[0]
    values = rng.multivariate_normal(np.zeros(4), covariance(OMEGA, slots), 5000).ravel()
    rate = np.full(len(values), 0.7)
    counts = poisson.quantile(special.ndtr(values), rate)
    vectors = vectors_of([slots] * 5000, *latent_bounds(counts, rate))
    pilot = estimate_pilot(shards_of([vectors]), 1)
    assert pilot.pairs[0].tolist() == [10_000, 10_000, 0, 10_000, 5000, 0]
    # Counts this small tell about half as much as the normal values behind them, and the pilot is a first-order fit.
    error = np.sqrt(2 / np.maximum(pilot.pairs[0], 1)) * (pilot.pairs[0] > 0)
    assert_near(pilot.correlation[0], OMEGA * (pilot.pairs[0] > 0), error, bias=0.02)
