from dataclasses import replace

import numpy as np
import pytest
from tests.bounds import assert_near, seed
from tests.search.in_process import solve_frames

from sojourn.models.search.estimates import estimates_table


@pytest.fixture(scope="module")
def solution(make_options):
    """A solution with a standard deviation of 0.05 and a weight of 0.3, whose errors are all known."""
    spec = {"utility": "x", "cost": "position", "random_cost": "Intercept", "draws": 2}
    solved = solve_frames({"options": make_options(60)}, spec)
    return replace(solved, point=np.array([0, 1, 1, 0.5, 0.05, -np.log1p(-0.3)]), covariance=np.eye(6))


@pytest.mark.parametrize("replicates", [3, 10, 40])
def test_bootstrap_intervals_cover_95_per_cent_with_few_replicates(solution, replicates):
    rng = np.random.default_rng(seed())
    # Each of many coefficients of utility is one experiment: an estimate with the truth 0, and its replicates.
    count = 4000
    design = solution.encoding.utility.model_copy(update={"columns": {f"x{number}": [] for number in range(count)}})
    encoding = replace(solution.encoding, utility=design).full_information()
    estimates = rng.normal(size=count)
    many = replace(solution, encoding=encoding, point=estimates, covariance=np.broadcast_to(1.0, (count, count)))
    table = estimates_table(many, estimates + rng.normal(size=(replicates, count)))
    coverage = ((table["lower"] < 0) & (table["upper"] > 0)).mean()
    assert_near(coverage, 0.95, np.sqrt(0.95 * 0.05 / count))


@pytest.mark.parametrize("replicates", [2, 5, 60])
def test_bootstrap_intervals_stay_within_the_range_of_each_parameter(solution, replicates):
    draws = np.linspace([-1, 0, 0, 0, 0, 0], [1, 2, 2, 1, 1, -np.log1p(-0.99)], replicates)
    table = estimates_table(solution, draws).set_index("parameter")
    weight, sd = table.loc["weight"], table.loc["cost_sd"]
    assert 0 <= weight["lower"] < weight["estimate"] < weight["upper"] <= 0.99 + 1e-12
    assert 0 <= sd["lower"] < sd["estimate"] < sd["upper"]
    assert (table.loc["utility", "lower"].iloc[0]) < -0.9  # a coefficient with no bound is not cut off
