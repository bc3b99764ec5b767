"""Stage I, in one process."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from sklearn.metrics import adjusted_rand_score
from tests.bounds import assert_near, seed
from tests.messages.metropolis import metropolis_clustering

from sojourn.models.messages.data.histories import Histories
from sojourn.models.messages.estimation.clustering import cluster, newton_system, sums_as_given
from sojourn.models.messages.estimation.families import HistoryColumn
from sojourn.models.messages.estimation.likelihood import HistorySums, assign_segments, history_sums
from sojourn.models.messages.estimation.merging import merge_down
from sojourn.models.messages.estimation.parameters import Segmentation
from sojourn.models.messages.estimation.seeding import draw_centres, fit_from_given, fit_from_seeds, fit_one_segment
from sojourn.statistics.mapreduce import add_up, run_map_reduce
from sojourn.statistics.streams import generator

COLUMNS = [
    HistoryColumn(name="x", family="normal"),
    HistoryColumn(name="n", family="poisson"),
    HistoryColumn(name="m", family="com_poisson", top=400),
]


def run(computation, *shards):
    return run_map_reduce(computation, lambda function: add_up(map(function, shards)))


def com_poisson(log_rate, nu):
    counts = np.arange(401)
    return special.log_softmax(np.multiply.outer(log_rate, counts) - nu * special.gammaln(counts + 1), axis=-1)


@pytest.fixture(scope="module")
def sample():
    """Three segments with their own slopes on the first covariate, and some values missing."""
    rng = generator(seed())
    segment, covariates = rng.integers(3, size=900), np.column_stack([rng.normal(size=900), rng.integers(2, size=900)])
    x = (
        np.array([-1.5, 0, 1.5])[segment]
        + np.array([0.1, -0.1, 0.2])[segment] * covariates[:, 0]
        + rng.normal(0, 0.2, 900)
    )
    n = rng.poisson(np.exp(np.array([0.5, 2, 1])[segment] + 0.3 * covariates[:, 1]))
    m = (np.exp(com_poisson(np.array([0.4, 0.6, 1.1])[segment], 0.5)).cumsum(axis=1) < rng.random((900, 1))).sum(axis=1)
    values = np.array([x, n, m], float)
    values[1:][rng.random((2, 900)) < 0.1] = np.nan
    return Histories.of(COLUMNS, values, covariates), segment


@pytest.fixture(scope="module")
def single(sample):
    return Segmentation.of(run(fit_one_segment(COLUMNS, 1, 1), sample[0]))


@pytest.mark.parametrize("nu", [0.02, 0.3, 1.0, 2.5])
def test_the_series_matches_a_plain_sum(nu):
    log_rate, z = np.array([-30, -2, -0.05, 0.04, 1.2, 4]), np.arange(401)
    t, probabilities = special.gammaln(z + 1), np.exp(com_poisson(log_rate, nu))
    dz, dt = z - (probabilities @ z)[:, None], t - (probabilities @ t)[:, None]
    second = [(probabilities * product).sum(axis=1) for product in (dz * dz, dz * dt, dt * dt)]
    expected = [
        special.logsumexp(np.outer(log_rate, z) - nu * t, axis=1),
        probabilities @ z,
        probabilities @ t,
        *second,
    ]
    np.testing.assert_allclose(COLUMNS[2].cumulants(log_rate, nu), expected, rtol=1e-8, atol=1e-10)


def test_customers_go_to_their_most_likely_segment(sample):
    histories, rng = sample[0], generator(1)
    segmentation = Segmentation(rng.normal(0.5, 0.4, (3, 4, 2)), rng.normal(0, 0.2, (3, 1)), np.array([2.0, 1.0, 0.7]))
    design, (x, n, m) = histories.design[histories.pattern], histories.values[..., None]
    eta = [
        design[:, :2] @ segmentation.own[column].T + design[:, 2:] * segmentation.shared[column] for column in range(3)
    ]
    of_m = np.take_along_axis(com_poisson(eta[2], 0.7), np.nan_to_num(m).astype(int)[..., None], 2)[..., 0] + 0 * m
    slow = np.nansum([stats.norm.logpdf(x, eta[0] / 2, 2**-0.5), stats.poisson.logpmf(n, np.exp(eta[1])), of_m], axis=0)
    segment, score = assign_segments(segmentation, histories)
    assert (segment == slow.argmax(axis=1)).all()
    np.testing.assert_allclose(score, slow.max(axis=1), equal_nan=False)
    assert history_sums(segmentation, segment, histories).value == pytest.approx(score.sum())


@pytest.mark.parametrize("column", [0, 2])
def test_derivatives_match_finite_differences(sample, single, column):
    histories, segment = sample[0], np.zeros(900, int)
    exact = history_sums(single, segment, histories)
    for position in range(4):
        step = np.zeros((3, 4))
        step[column, position] = 1e-6
        up, down = (
            history_sums(
                Segmentation(single.own + d[:, None, :2], single.shared + d[:, 2:3], single.nu + d[:, 3]),
                segment,
                histories,
            )
            for d in (step, -step)
        )
        assert (up.value - down.value) / 2e-6 == pytest.approx(exact.gradient[column, 0, position], abs=1e-3)
        change = (down.gradient - up.gradient)[column, 0] / 2e-6
        np.testing.assert_allclose(
            change, exact.information[column, 0, position], rtol=1e-5, atol=1e-4, equal_nan=False
        )


def test_one_segment_is_ordinary_regression(sample, single):
    design, (x, n, _) = sample[0].design[sample[0].pattern], sample[0].values
    linear, counts = sm.OLS(x, design).fit(), sm.GLM(n, design, sm.families.Poisson(), missing="drop").fit()
    found = np.hstack([single.own[:, 0], single.shared])
    np.testing.assert_allclose(found[0] / single.nu[0], linear.params, atol=1e-4)
    np.testing.assert_allclose(found[1], counts.params, atol=1e-4)
    assert 1 / single.nu[0] == pytest.approx(linear.ssr / 900, rel=0.005)


def test_segments_are_found_and_the_mode_is_no_worse_than_the_papers(sample, single):
    histories, truth = sample
    best = max(
        (run(fit_from_seeds(COLUMNS, single, 3, (seed(), start)), histories) for start in range(3)),
        key=lambda a: a["log_posterior"],
    )
    found = Segmentation.of(best)
    assert adjusted_rand_score(truth, assign_segments(found, histories).segment) > 0.97
    for column, nu in ((0, 25), (2, 0.5)):
        variance = newton_system(COLUMNS[column], column, found, HistorySums.of(best)).covariances()[0, -1, -1]
        assert_near(found.nu[column], nu, np.sqrt(variance), ceiling=0.15 * nu)
    assert found.nu[1] == 1
    papers = [
        metropolis_clustering(
            histories, run(draw_centres(single, 3, (seed(), start)), histories), 6, 60, generator(seed(start))
        )
        for start in range(3)
    ]
    assert best["log_posterior"] >= max(papers)


def test_seeding_stops_when_every_customer_sits_on_a_centre():
    shards = [
        Histories.of(COLUMNS[:1], np.array([values]), np.empty((len(values), 0)))
        for values in ([0.0, 1, 1], [], [5.0, 0])
    ]
    single = Segmentation.of(run(fit_one_segment(COLUMNS[:1], 0, 0), *shards))
    found = run(fit_from_seeds(COLUMNS[:1], single, 6, (0, 0)), *shards)
    assert sorted(found["own"].ravel() / found["nu"]) == pytest.approx([0, 1, 5], rel=0.01, abs=1e-6)


def test_a_warm_start_keeps_the_labels(sample):
    histories, truth = sample
    given = np.array([2, 0, 1])[truth]
    found = run(fit_from_given(COLUMNS, 1, 1, 3), replace(histories, given=given))
    assert (assign_segments(Segmentation.of(found), histories).segment == given).mean() > 0.98


def test_the_merge_is_the_one_that_loses_least(sample):
    """Two segments are halved at random."""
    histories, truth = sample
    segment = truth + 3 * (truth < 2) * (np.arange(len(truth)) % 2)
    three = Segmentation.of(run(fit_from_given(COLUMNS, 1, 1, 3), replace(histories, given=truth)))
    five = three._replace(own=three.own[:, [0, 1, 2, 0, 1]])
    for _ in range(6):  # Newton's steps to each half's own mode
        found = history_sums(five, segment, histories)
        five.own[:] += np.linalg.solve(found.information[..., :2, :2], found.gradient[..., :2, None])[..., 0]

    def exact_loss(kept, gone):
        """With the merged segment's coefficients at their best, and all else as it was."""

        def loss(coefficients):
            own = five.own.copy()
            own[:, kept] = coefficients.reshape(3, 2)
            total = history_sums(five._replace(own=own), np.where(segment == gone, kept, segment), histories)
            return found.value - total.value, -total.gradient[:, kept, :2].ravel()

        return optimize.minimize(loss, five.own[:, kept].ravel(), jac=True, tol=0.01).fun

    losses = {pair: exact_loss(*pair) for pair in itertools.combinations(range(5), 2)}
    _, (merge,) = merge_down(COLUMNS, five, found, 4)
    assert [merge.loss, losses[merge[:2]]] == pytest.approx([min(losses.values())] * 2, rel=0.1)


@pytest.mark.parametrize("column", COLUMNS[1:], ids=["poisson", "com_poisson"])
@pytest.mark.parametrize(("slopes", "tolerance"), [(0, 1e-3), (1, 0.05)])
def test_merging_a_segment_whose_counts_are_all_zero_loses_what_a_refit_does(column, slopes, tolerance):
    rng = generator(seed(4))
    segment = np.repeat([0, 1], [40, 200])
    covariates = rng.normal(0, 0.5, (240, slopes))
    counts = rng.negative_binomial(6, 1 / (1 + np.exp(0.3 * covariates.sum(axis=1)) / 2)) * segment
    histories = Histories.of([column], counts[None].astype(float), covariates)
    start = Segmentation(np.zeros((1, 2, 1 + slopes)), np.zeros((1, 0)), np.ones(1))
    mode = run(cluster([column], start, sums_as_given), replace(histories, given=segment))
    apart = Segmentation.of(mode)

    def loss(coefficients):
        together = apart._replace(own=coefficients.reshape(1, 1, -1))
        sums = history_sums(together, 0 * segment, histories)
        return mode["value"] - sums.value, -sums.gradient[0, 0, :-1]

    refit = optimize.minimize(loss, apart.own[0, 1], jac=True)
    merged, (merge,) = merge_down([column], apart, HistorySums.of(mode), 1)
    assert refit.fun > 30
    assert merge.loss == pytest.approx(refit.fun, rel=tolerance)
    assert merged.own.ravel() == pytest.approx(refit.x, abs=tolerance)
