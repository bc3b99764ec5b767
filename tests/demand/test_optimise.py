import numpy as np
import pytest
from scipy import optimize

from sojourn.statistics.mapreduce import run_map_reduce
from sojourn.statistics.optimise import Evaluation, maximise


def optimum_of(function, start, **options):
    def objective(point, with_curvature):
        return (yield lambda shard: function(point, with_curvature))

    return run_map_reduce(maximise(objective, np.array(start, float), **options), lambda step: step(None))


def valley(x, with_curvature):
    return Evaluation(-optimize.rosen(x), -optimize.rosen_der(x), optimize.rosen_hess(x) if with_curvature else None)


@pytest.mark.parametrize(
    ("function", "refresh"),
    [(valley, 1), (valley, 5), (lambda x, with_curvature: valley(x, False), 1)],
    ids=["Newton", "mixed", "BFGS"],
)
def test_it_follows_a_curved_ridge(function, refresh):
    optimum = optimum_of(function, [-1.2, 1.0, 0.5], refresh=refresh, tolerance=1e-12)
    assert optimum.converged
    np.testing.assert_allclose(optimum.point, 1, atol=1e-4)


def test_it_leaves_a_saddle():
    def saddle(point, with_curvature):
        x, y = point
        return Evaluation(x**2 / 2 - x**4 / 4 - y**2, np.array([x - x**3, -2 * y]), np.diag([3 * x**2 - 1, 2]))

    np.testing.assert_allclose(np.abs(optimum_of(saddle, [0, 0]).point), [1, 0], atol=1e-4)


def test_it_steps_back_from_where_the_function_is_undefined():
    def gamma(x, with_curvature):
        return Evaluation(np.log(x[0]) - 50 * x[0] if x[0] > 0 else np.nan, 1 / x - 50, np.diag(x**-2))

    assert optimum_of(gamma, [3.0]).point == pytest.approx(0.02, rel=1e-3)
    assert not optimum_of(gamma, [-1.0]).converged


def test_a_parameter_that_does_not_matter_stays_put():
    def flat(x, with_curvature):
        return Evaluation(-((x[0] - 40) ** 2), np.array([80 - 2 * x[0], 0]), np.diag([2.0, 0]))

    optimum = optimum_of(flat, [0, 3])
    assert optimum.converged
    np.testing.assert_allclose(optimum.point, [40, 3], atol=1e-4)


def test_running_out_of_evaluations_or_a_wrong_gradient_is_not_convergence():
    assert optimum_of(valley, [-1.2, 1.0], max_evaluations=4)[-2:] == (False, 4)
    assert not optimum_of(lambda x, with_curvature: Evaluation(-x @ x, 2 * x, 2 * np.eye(1)), [1.0]).converged
