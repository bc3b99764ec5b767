import itertools
from functools import partial

import numpy as np
import pytest
from scipy import special
from tests.search.in_process import encoding_and_shard

from sojourn.models.search.estimation.gmm import gmm_criterion
from sojourn.models.search.estimation.likelihood import log_likelihood, shard_scores
from sojourn.models.search.predict.economics import MarketDemand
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
LOGNORMAL = {"weight": 0.6, "price_coefficient": "lognormal", **RANDOM}
PANEL = {"random_by": "customer", **RANDOM}
ESTIMATED = [
    {"at_least_one_search": True, **RANDOM},
    {"method": "quadrature"},
    {"at_least_one_search": True, **SIMULATED},
]


def prepared(frames, spec):
    encoding, shard = encoding_and_shard(frames, spec)
    return encoding, shard, np.linspace(0.2, 0.6, len(encoding.labels))


def assert_gradient(objective, shard, point):
    def evaluate(at):
        return run_map_reduce(objective(at), lambda function: function(shard))

    steps = 1e-5 * np.eye(len(point))
    differences = [(evaluate(point + step).value - evaluate(point - step).value) / 2e-5 for step in steps]
    assert np.abs(differences).min() > 1e-5
    np.testing.assert_allclose(evaluate(point).gradient, differences, rtol=2e-6, atol=1e-7, equal_nan=False)


def options_alone(frames):
    return {"options": frames["options"].merge(frames["markets"])}


@pytest.mark.parametrize("variant", [*VARIANTS, *ESTIMATED, LOGNORMAL, PANEL, {"outside_option": False, **RANDOM}])
def test_the_likelihood_of_searches_alone(two_markets, variant):
    encoding, shard, point = prepared(options_alone(two_markets), PERSONAL | variant | {"demographics": []})
    assert_gradient(partial(log_likelihood, encoding, 3), shard, point)


@pytest.mark.parametrize("variant", [*VARIANTS, *ESTIMATED, PANEL])
def test_the_likelihood_with_shares_inverted(two_markets, variant):
    two_markets["markets"]["share"] /= 10 if variant.get("weight") == 0 else 1
    encoding, shard, point = prepared(two_markets, PERSONAL | variant)
    assert_gradient(partial(log_likelihood, encoding, 0), shard, point)


@pytest.mark.parametrize("variant", [*VARIANTS, LOGNORMAL])
def test_the_gmm_criterion(two_markets, variant):
    del two_markets["options"]
    encoding, shard, point = prepared(two_markets, PERSONAL | variant | {"instruments": "z0 + z1 + z2 + z3 + z4 + z5"})
    products = shard.regression.cross_products(0)
    assert_gradient(partial(gmm_criterion, encoding, 0, products, np.linalg.inv(products.instruments)), shard, point)


@pytest.mark.parametrize("nonempty", [False, True])
def test_the_likelihood_is_the_probability_of_the_set_times_that_of_the_purchase(two_markets, nonempty):
    spec = {"utility": "price", "cost": "distance", "weight": 0.8, "at_least_one_search": nonempty}
    encoding, shard, point = prepared(options_alone(two_markets), spec)
    expected = 0
    for _, rows in options_alone(two_markets)["options"].groupby("search"):
        exp_utility, firms = np.exp(point[0] + point[1] * rows["price"]), rows.groupby("firm")
        sets = np.array(list(itertools.product([0, 1], repeat=len(firms))))[int(nonempty) :]
        inclusive = 1 + sets @ exp_utility.groupby(rows["firm"]).sum()
        gain = 0.8 * np.log(inclusive) - 0.2 * sets @ (point[2] + point[3] * firms["distance"].first())
        (chosen,) = np.flatnonzero((sets == firms["searched"].any().to_numpy()).all(axis=1))
        expected += np.log(special.softmax(gain / 0.2)[chosen] * exp_utility[rows["bought"]].prod() / inclusive[chosen])
    assert shard_scores(encoding, point, shard)[0].sum() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("weight", [0, 0.2, 0.5, 0.9, 0.97, 0.99])
@pytest.mark.parametrize("size", [1e-8, 1, 4])
def test_inversion_gives_back_the_shares_at_any_weight(two_markets, weight, size):
    two_markets["markets"]["share"] *= min(size, 1) if weight == 0 else size
    encoding, shard, point = prepared(two_markets, PERSONAL | RANDOM | {"weight": weight})
    assert len(shard.markets) == 2
    for market in shard.markets:
        demand = MarketDemand.matching_shares(market, encoding.coefficients(point), np.array([0.0, -1.0]))
        np.testing.assert_allclose(demand.shares, market.columns["share"], rtol=1e-9)
