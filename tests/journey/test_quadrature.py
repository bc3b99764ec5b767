import numpy as np
import pytest
from tests.bounds import assert_near, seed

from sojourn.kernels.journey.quadrature import Decisions, purchase_probabilities


def decision(utility, considered, other=-np.inf, pool=0.0, sizes=(1.0, 0.0), pool_sd=1.3):
    columns = (np.array(values, float)[:, None] for values in (utility, considered, [other], [pool]))
    return Decisions(np.array([0, len(utility)]), *columns, pool_sd, np.array([[sizes]], float), np.ones((1, 1)))


def test_quadrature_agrees_with_drawing_consideration_sets_and_choosing():
    rng = np.random.default_rng(seed())
    draws = 400_000
    utility = rng.normal(-1, 1, 6)
    considered = np.array([1, 1, 0.5, 0.2, 0.05, 0])
    sizes = [0.5, 0.2, 0.2, 0.1]
    products, rest = purchase_probabilities(decision(utility, considered, other=-1.5, pool=-2.0, sizes=sizes))

    drawn = np.where(rng.random((draws, 6)) < considered, rng.normal(utility, 1, (draws, 6)), -np.inf)
    in_pool = np.arange(4) < rng.choice([0, 1, 2, 4], (draws, 1), p=sizes)
    pool = np.where(in_pool, rng.normal(-2, 1.3, (draws, 4)), -np.inf).max(axis=1)
    chosen = np.column_stack([drawn, rng.normal(-1.5, 1, draws), pool, np.zeros(draws)]).argmax(axis=1)
    exact = np.append(products, rest)
    assert_near(np.bincount(chosen) / draws, exact, np.sqrt(exact * (1 - exact) / draws))


@pytest.mark.parametrize("count", [0, 1, 5, 38, 120, 500])
def test_probabilities_sum_to_one(count):
    rng = np.random.default_rng(count)
    for _ in range(60):
        utility = rng.normal(rng.uniform(-8, 10), rng.choice([0, 0.5, 3]), count)
        considered = rng.random(count) ** rng.choice([0, 1, 8])
        sizes = rng.dirichlet(np.ones(rng.integers(2, 11)))
        given = decision(utility, considered, rng.choice([-np.inf, -2, 4]), rng.normal(0, 3), sizes, rng.uniform(1, 2))
        products, rest = purchase_probabilities(given)
        assert products.min(initial=0) >= 0
        assert products.sum() + rest.sum() == pytest.approx(1, abs=1e-9)
