import numpy as np
import pytest
from scipy import special, stats
from tests.bounds import assert_near, assert_plausible, seed
from tests.demand.fitting import job_with, only_block, packed, partitions, simulated

from sojourn.models.demand.data.resample import Resample
from sojourn.models.demand.data.shard import to_scipy
from sojourn.models.demand.estimation import first_stage, poisson
from sojourn.models.demand.estimation.family import POISSON, Family
from sojourn.models.demand.estimation.likelihood import EXPECTED, NO_CURVATURE, OBSERVED, cluster_scores
from sojourn.models.demand.estimation.penalised import Problem
from sojourn.statistics.mapreduce import run_map_reduce
from sojourn.statistics.streams import generator

CASES = [(1, False, 0), (1, True, 0), (2, False, 0), (4, True, 0), (1, False, 0.7), (3, True, 2.5)]


@pytest.fixture(scope="module")
def small():
    rows = simulated(6000).sample(900, random_state=0).assign(days_open=lambda rows: 1 + rows.index % 3)
    job = job_with(exposure="days_open", baseline="C(day_type) + s(days_to_departure, k=5, degree=1) + hour")
    blocks, encodings = packed(job, partitions(rows, 1))
    return blocks, only_block(blocks), encodings[""]


def problem_at(small, segments, has_control, overdispersion=0.0):
    blocks, block, encoding = small
    gram = run_map_reduce(first_stage.gram_matrix(""), blocks.total)
    first = first_stage.NONE
    if has_control:
        first = first_stage.fit(
            first_stage.Gram(gram, np.empty((0, len(gram)))), first_stage.choose_penalty(encoding, gram)
        )
    drawn = Resample((1,), {block.name: block.clusters})
    problem = Problem("", encoding, segments, first, drawn, family=Family(overdispersion))
    return problem, generator(segments).normal(0, 0.4, len(problem.penalty.fixed))


def slow_rates(problem, block, point):
    parameters = problem.parameters(point)
    cell = block.cell_of_row
    baseline, mix = (to_scipy(design).toarray()[cell] for design in (block.baseline, block.mix))
    shares = special.softmax(np.column_stack([mix @ parameters.mix.T, np.zeros(len(cell))]), axis=1)
    response = np.outer(block.rows.price, parameters.price)
    if len(problem.first_stage):
        regressors = np.column_stack([to_scipy(block.controls).toarray()[cell], block.instruments])
        expected_price = np.exp(regressors @ problem.first_stage[:-1] + problem.first_stage[-1] / 2)
        response += np.outer(block.rows.price - expected_price, parameters.control)
    return np.exp(block.rows.log_exposure + baseline @ parameters.baseline) * (shares * np.exp(response)).sum(axis=1)


def distribution(rates, overdispersion):
    return (
        stats.nbinom(1 / overdispersion, 1 / (1 + overdispersion * rates)) if overdispersion else stats.poisson(rates)
    )


def derivative(function, point, step=1e-5):
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))])


@pytest.mark.parametrize(("segments", "has_control", "overdispersion"), CASES)
def test_the_kernel_agrees_with_a_slow_likelihood_and_its_differences(small, segments, has_control, overdispersion):
    blocks, block, _ = small
    problem, point = problem_at(small, segments, has_control, overdispersion)
    weights = block.weights(problem.resample)[block.rows.cluster]
    counts = block.rows.bookings

    constants = [problem.family.normaliser(count[None]) for count in counts] - special.gammaln(counts + 1)

    def slow(at):
        return weights @ (distribution(slow_rates(problem, block, at), overdispersion).logpmf(counts) - constants)

    def fast(at, kind=NO_CURVATURE):
        return run_map_reduce(problem.log_likelihood(at, kind), blocks.total)

    rates = slow_rates(problem, block, point)
    assert np.isfinite(rates).all()
    assert fast(point).value == pytest.approx(slow(point), rel=1e-12)
    np.testing.assert_allclose(problem.parameters(point).expected(block), rates)
    np.testing.assert_allclose(fast(point).gradient, derivative(slow, point), atol=1e-5)
    np.testing.assert_allclose(
        fast(point, OBSERVED).curvature, -derivative(lambda x: fast(x).gradient, point), atol=1e-5
    )
    jacobian = derivative(lambda at: slow_rates(problem, block, at), point)
    variances = distribution(rates, overdispersion).var()
    np.testing.assert_allclose(
        fast(point, EXPECTED).curvature, (jacobian * weights / variances) @ jacobian.T, atol=1e-5
    )


@pytest.mark.parametrize(("segments", "has_control", "overdispersion"), CASES)
def test_the_clusters_scores_weigh_up_to_a_replicates_gradient(small, segments, has_control, overdispersion):
    blocks, block, _ = small
    problem, point = problem_at(small, segments, has_control, overdispersion)
    scores = cluster_scores(problem.parameters(point), block)[:, : len(point)]
    gradient = run_map_reduce(problem.log_likelihood(point, NO_CURVATURE), blocks.total).gradient
    np.testing.assert_allclose(block.weights(problem.resample) @ scores, gradient, atol=1e-8)


def test_the_poisson_family_agrees_with_scipy():
    counts = np.array([0, 0, 1, 3, 7, 40.0])
    rate = np.array([0.01, 5, 0.3, 2.5, 1, 60])
    log_probability = stats.poisson.logpmf(counts, rate)
    saturated = stats.poisson.logpmf(counts, counts)
    np.testing.assert_allclose(poisson.log_loss(counts, rate), -log_probability)
    np.testing.assert_allclose(poisson.deviance(counts, rate), 2 * (saturated - log_probability))
    difference = (stats.poisson.logpmf(counts, rate * np.exp(1e-7)) - log_probability) / 1e-7
    np.testing.assert_allclose(POISSON.score(counts, rate), difference, atol=1e-4)
    probability = np.linspace(0.05, 0.999, len(rate))
    np.testing.assert_array_equal(poisson.quantile(probability, rate), stats.poisson.ppf(probability, rate))


def test_the_negative_binomials_normal_scores_agree_with_scipy():
    counts = np.array([0, 0, 1, 3, 7, 40.0])
    rate = np.array([0.01, 5, 0.3, 2.5, 1, 60])
    np.testing.assert_allclose(
        special.ndtr(Family(0.4).normal_score(counts, rate)), distribution(rate, 0.4).cdf(counts)
    )
    assert np.isfinite(Family(1e-4).normal_score(np.array([0, 900.0]), np.array([5000, 0.1]))).all()


def test_putting_segments_in_order_changes_neither_rates_nor_penalty(small):
    problem, point = problem_at(small, 4, True)
    before = problem.parameters(point)._replace(price=np.array([-1.0, -3.0, 0.5, -2.0]))
    after = before.ordered()
    penalty = problem.penalty.at(np.array([1.0, 2.0]))
    assert after.price.tolist() == [0.5, -1, -2, -3]
    np.testing.assert_allclose(after.expected(small[1]), before.expected(small[1]))
    assert after.point @ penalty @ after.point == pytest.approx(before.point @ penalty @ before.point)


def test_the_first_stages_cross_products_are_those_of_the_dense_design(small):
    blocks, block, _ = small
    drawn = Resample((2,), {block.name: block.clusters})
    dense = np.column_stack([to_scipy(block.controls).toarray()[block.cell_of_row], block.instruments_and_log_price])
    expected = (dense.T * block.weights(drawn)[block.rows.cluster]) @ dense
    np.testing.assert_allclose(run_map_reduce(first_stage.gram_matrix("", drawn), blocks.total), expected, atol=1e-9)


def test_a_resample_draws_as_many_clusters_as_there_are_across_shards():
    sizes = {"a": 5, "b": 40, "c": 15}
    resamples = [Resample((seed(), number), sizes) for number in range(1000)]
    weights = np.array([np.concatenate([drawn.weights(name) for name in sizes]) for drawn in resamples])
    assert (weights.sum(axis=1) == 60).all()
    assert_plausible(stats.chisquare(weights.sum(axis=0)))
    squares = (weights[:, :5].sum(axis=1) - 5.0) ** 2
    assert_near(squares.mean(), 5 * 55 / 60, stats.sem(squares), ceiling=0.35)
