import itertools
from functools import partial

import numpy as np
import pytest
from benchmarks.search_local import packed_here
from scipy import special

from sojourn.models.search.demand import Demand
from sojourn.models.search.objectives import criterion, likelihood
from sojourn.statistics.mapreduce import run_map_reduce

PERSONAL = {"utility": "price + price:income", "cost": "distance", "demographics": ["income", "distance"]}
RANDOM = {"random_utility": ["price"], "random_cost": ["distance"], "draws": 4}
SIMULATED = {"method": "simulation", "simulation_draws": 64, "bandwidth": 0.05}
VARIANTS = [
    {"weight": 0.8},
    {"weight": 0.5, **RANDOM},
    {"weight": 0, "cost_function": "exp"},
    {"weight": 0.3, "cost_function": "log_expm1", "method": "quadrature", **RANDOM},
    {"weight": 0.7, **SIMULATED},
    {"cost": None, "random_utility": ["price"], "demographics": ["income"], "draws": 4},
]
ESTIMATED = [
    {"at_least_one_search": True, **RANDOM},
    {"method": "quadrature"},
    {"at_least_one_search": True, **SIMULATED},
]


def prepared(frames, spec):
    terms, pack = packed_here(frames, spec)
    return terms, pack, np.linspace(0.2, 0.6, len(terms.labels))


def assert_gradient(objective, pack, point):
    def evaluate(at):
        return run_map_reduce(objective(at), lambda function: function(pack))

    steps = 1e-5 * np.eye(len(point))
    differences = [(evaluate(point + step).value - evaluate(point - step).value) / 2e-5 for step in steps]
    assert np.abs(differences).min() > 1e-5
    np.testing.assert_allclose(evaluate(point).gradient, differences, rtol=2e-6, atol=1e-7, equal_nan=False)


def alone(world):
    return {"options": world["options"].merge(world["markets"])}


@pytest.mark.parametrize("variant", VARIANTS + ESTIMATED)
def test_the_likelihood_of_searches_alone(small_world, variant):
    terms, pack, point = prepared(alone(small_world), PERSONAL | variant | {"demographics": []})
    assert_gradient(partial(likelihood, terms, 3), pack, point)


@pytest.mark.parametrize("variant", VARIANTS + ESTIMATED)
def test_the_likelihood_with_shares_inverted(small_world, variant):
    small_world["markets"]["share"] /= 10 if variant.get("weight") == 0 else 1
    terms, pack, point = prepared(small_world, PERSONAL | variant)
    assert_gradient(partial(likelihood, terms, 0), pack, point)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_gmm_criterion(small_world, variant):
    del small_world["options"]
    terms, pack, point = prepared(small_world, PERSONAL | variant | {"instruments": "z0 + z1 + z2 + z3 + z4 + z5"})
    products = pack.regression.products(0)
    assert_gradient(partial(criterion, terms, 0, products, np.linalg.inv(products.instruments)), pack, point)


@pytest.mark.parametrize("nonempty", [False, True])
def test_the_likelihood_is_the_chance_of_the_set_times_that_of_the_purchase(small_world, nonempty):
    spec = {"utility": "price", "cost": "distance", "weight": 0.8, "at_least_one_search": nonempty}
    terms, pack, point = prepared(alone(small_world), spec)
    expected = 0
    for _, rows in alone(small_world)["options"].groupby("search"):
        worth, firms = np.exp(point[0] + point[1] * rows["price"]), rows.groupby("firm")
        sets = np.array(list(itertools.product([0, 1], repeat=len(firms))))[int(nonempty) :]
        inclusive = 1 + sets @ worth.groupby(rows["firm"]).sum()
        gain = 0.8 * np.log(inclusive) - 0.2 * sets @ (point[2] + point[3] * firms["distance"].first())
        (chosen,) = np.flatnonzero((sets == firms["searched"].any().to_numpy()).all(axis=1))
        expected += np.log(special.softmax(gain / 0.2)[chosen] * worth[rows["bought"]].prod() / inclusive[chosen])
    assert pack.scores(terms, point)[0].sum() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("weight", [0, 0.2, 0.5, 0.9, 0.97, 0.99])
@pytest.mark.parametrize("size", [1e-8, 1, 4])
def test_inversion_gives_back_the_shares_at_any_weight(small_world, weight, size):
    small_world["markets"]["share"] *= min(size, 1) if weight == 0 else size
    terms, pack, point = prepared(small_world, PERSONAL | RANDOM | {"weight": weight})
    for market in pack.markets:
        demand = Demand.matching_shares(market, terms.coefficients(point), np.array([0.0, -1.0]))
        np.testing.assert_allclose(demand.shares, market.columns["share"], rtol=1e-9)
