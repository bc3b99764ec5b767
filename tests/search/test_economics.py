import itertools
from dataclasses import replace

import numpy as np
import pytest
from benchmarks.search_local import as_read, job_for, rows_and_terms
from scipy import special

from sojourn.models.search.questions import Estimated, Questions
from sojourn.schemas.errors import InputError


def known(world, weight=0.7, cost="distance"):
    """Questions to a model with given coefficients, their input, and the first market."""
    spec = {"utility": "x + log(price) + price:income", "cost": cost, "weight": weight, "random_cost": ["distance"]}
    spec["demographics"] = ["income", "distance"]
    rows, terms = rows_and_terms(world, spec)
    fit = Estimated(terms, [-1.0, *np.linspace(0.5, 0.3, len(terms.labels) - 1)], [0.0, 0.5, -2.0])
    return Questions(fit, None), as_read(job_for(world, spec), world, fitting=False), next(fit.demands(rows))


def shares_with_sets_of(expected, actual):
    """Consumers search as in one market and buy as in the other."""
    market, power = expected.market, expected.at.power
    sets = np.array(list(itertools.product([0, 1], repeat=3)))
    seen = sets[:, market.firm]
    chance = special.softmax(
        power * np.log1p(np.exp(expected.utility) @ seen.T) - market.costs(expected.at)[0] @ sets.T, 1
    )
    worth = np.exp(actual.utility)
    return market.weights @ (chance / (1 + worth @ seen.T) @ seen * worth)


def moved(demand, step):
    return demand.with_columns({"price": demand.market.columns["price"] + step})


@pytest.mark.parametrize("weight", [0, 0.5, 0.9])
@pytest.mark.parametrize("cost", ["distance", "distance + price"])
def test_both_price_derivatives_match_differences(small_world, weight, cost):
    demand = known(small_world, weight, cost)[2]
    pairs = [(moved(demand, step), moved(demand, -step)) for step in 1e-5 * np.eye(5)]
    responding = [shares_with_sets_of(up, up) - shares_with_sets_of(down, down) for up, down in pairs]
    fixed = [shares_with_sets_of(demand, up) - shares_with_sets_of(demand, down) for up, down in pairs]
    np.testing.assert_allclose(demand.derivatives("price", False), np.transpose(responding) / 2e-5, atol=1e-8)
    np.testing.assert_allclose(demand.derivatives("price", True), np.transpose(fixed) / 2e-5, atol=1e-8)


def test_no_firm_gains_by_an_unseen_change_of_an_equilibrium_price(small_world):
    demand = known(small_world)[2]
    costs = np.linspace(0.2, 1, 5)
    settled = demand.equilibrium(costs)

    def profits(there):
        margins = there.market.columns["price"] - costs
        return np.bincount(there.market.firm, margins * shares_with_sets_of(settled, there))[there.market.firm]

    for product, size in itertools.product(range(5), [-0.1, -1e-3, 1e-3, 0.1]):
        assert profits(moved(settled, size * np.eye(5)[product]))[product] < profits(settled)[product]
    np.testing.assert_allclose(settled.market.columns["price"] - settled.markups(), costs, atol=1e-7)


def test_surplus_rises_with_a_products_utility_at_the_rate_of_its_sales(small_world):
    demand = known(small_world)[2]
    utility_only = replace(demand, linear=demand.linear * [1, 1, 0])  # then price has one slope for each consumer
    better = replace(utility_only, unobserved=demand.unobserved + 1e-6 * np.eye(5)[2])
    expected = demand.market.weights @ (utility_only.choices.bought[:, 2] / demand.market.people["income"][:, 2])
    assert (better.surplus()[1] - utility_only.surplus()[1]) / 1e-6 == pytest.approx(expected, rel=1e-4)


def test_a_search_cost_in_money_is_the_price_cut_that_keeps_a_firms_sales(small_world):
    demand = known(small_world)[2]
    own = demand.market.firm == 1
    farther = demand.with_columns({"distance": demand.market.people["distance"] + 1e-4 * own})
    compensated = moved(farther, -1e-4 * own * demand.search_costs()[1, 1])
    lost, left = ((one.shares - demand.shares)[own].sum() for one in (farther, compensated))
    assert lost / 1e-4 == pytest.approx(demand.cost_effects()[1, 1], rel=1e-3)
    assert abs(left) < 1e-3 * abs(lost)


def test_diversion_ratios_sum_to_one_and_agree_with_the_elasticities(small_world):
    ask, given, demand = known(small_world)
    diversion = ask.diversion(given)
    np.testing.assert_allclose(diversion.groupby(["market", "product"])[["diversion", "diversion_fixed_sets"]].sum(), 1)
    elasticity = ask.elasticities(given).set_index(["market", "product", "other"])["elasticity"]
    expected = -elasticity["A", "r", "p"] * demand.shares[2] / (elasticity["A", "p", "p"] * demand.shares[0])
    assert diversion.set_index(["market", "product", "other"])["diversion"]["A", "p", "r"] == pytest.approx(expected)


def test_what_if(small_world):
    ask, given, _ = known(small_world)
    same = ask.what_if(given)
    np.testing.assert_allclose(same[["new_price", "new_share"]], same[["price", "share"]], rtol=1e-7)
    merged = ask.what_if(given, owners={"g": "f"}).query("firm != 'h'")
    assert (merged["new_price"] > merged["price"] + 1e-3).all()
    assert (merged["new_surplus"] < merged["surplus"]).all()
    cheaper = ask.what_if(given, cost_factor=0.5, equilibrium=False)
    assert (cheaper["new_searched"] > cheaper["searched"]).all()
    nearer = ask.what_if(given, change={"distance": "distance * (firm != 'h')"}, equilibrium=False)
    assert ((nearer["new_share"] > nearer["share"]) == (nearer["firm"] == "h")).all()
    assert (ask.what_if(given, full_information=True)["new_searched"] == 1).all()
    np.testing.assert_allclose(ask.what_if(given, change={"price": "price * 1.1"})["new_price"], 1.1 * same["price"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"change": {"prise": 1}}, 'Did you mean "price"'),
        ({"change": {"x": "log(x - 9)"}}, 'not a finite number throughout market "A"'),
        ({"change": {"x": "firm + 1"}}, 'cannot use "firm"'),
        ({"change": {"price": 1}, "equilibrium": True}, "leaves free"),
        ({"cost_factor": "half"}, "Give a number"),
    ],
)
def test_a_bad_what_if_is_explained(small_world, options, message):
    ask, given, _ = known(small_world)
    with pytest.raises(InputError, match=message):
        ask.what_if(given, **options)
