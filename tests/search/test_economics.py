import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import special
from tests.search.in_process import asker, rows_and_encoding

from sojourn.models.search.fitted import FittedModel
from sojourn.models.search.predict.demands import market_demands
from sojourn.models.search.predict.equilibrium import equilibrium
from sojourn.models.search.predict.surplus import surplus, surplus_change
from sojourn.schemas.errors import InputError


def known(frames, weight=0.7, cost="distance"):
    """For a model with given coefficients: a function that asks it questions, and its demand in the first market."""
    spec = {"utility": "x + log(price) + price:income", "cost": cost, "weight": weight, "random_cost": ["distance"]}
    spec["demographics"] = ["income", "distance"]
    rows, encoding = rows_and_encoding(frames, spec)
    model = FittedModel(encoding, [-1.0, *np.linspace(0.5, 0.3, len(encoding.labels) - 1)], [0.0, 0.5, -2.0])
    return asker(model, frames), next(market_demands(model, rows))


def shares_with_sets_of(expected, actual):
    """Consumers search as in one market and buy as in the other."""
    market, power = expected.market, expected.coefficients.power
    sets = np.array(list(itertools.product([0, 1], repeat=3)))
    seen = sets[:, market.firm]
    probability = special.softmax(
        power * np.log1p(np.exp(expected.utility) @ seen.T) - market.costs(expected.coefficients)[0] @ sets.T, 1
    )
    exp_utility = np.exp(actual.utility)
    return market.weights @ (probability / (1 + exp_utility @ seen.T) @ seen * exp_utility)


def moved(demand, step):
    return demand.with_columns({"price": demand.market.columns["price"] + step})


@pytest.mark.parametrize("weight", [0, 0.5, 0.9])
@pytest.mark.parametrize("cost", ["distance", "distance + price"])
def test_both_price_derivatives_match_differences(two_markets, weight, cost):
    _, demand = known(two_markets, weight, cost)
    pairs = [(moved(demand, step), moved(demand, -step)) for step in 1e-5 * np.eye(5)]
    responding = [shares_with_sets_of(up, up) - shares_with_sets_of(down, down) for up, down in pairs]
    fixed = [shares_with_sets_of(demand, up) - shares_with_sets_of(demand, down) for up, down in pairs]
    np.testing.assert_allclose(demand.jacobian("price", False), np.transpose(responding) / 2e-5, atol=1e-8)
    np.testing.assert_allclose(demand.jacobian("price", True), np.transpose(fixed) / 2e-5, atol=1e-8)


def test_no_firm_gains_by_an_unseen_change_of_an_equilibrium_price(two_markets):
    _, demand = known(two_markets)
    costs = np.linspace(0.2, 1, 5)
    settled = equilibrium(demand, costs)

    def profits(there):
        margins = there.market.columns["price"] - costs
        return np.bincount(there.market.firm, margins * shares_with_sets_of(settled, there))[there.market.firm]

    for product, size in itertools.product(range(5), [-0.1, -1e-3, 1e-3, 0.1]):
        assert profits(moved(settled, size * np.eye(5)[product]))[product] < profits(settled)[product]
    np.testing.assert_allclose(settled.market.columns["price"] - settled.markups(), costs, atol=1e-7)


def test_with_full_information_surplus_rises_with_a_products_utility_at_the_rate_of_its_sales(two_markets):
    _, demand = known(two_markets)
    demand = replace(demand, coefficients=demand.coefficients._replace(power=0.0), full_information=True)
    utility_only = replace(demand, linear=demand.linear * [1, 1, 0])  # then price has one slope for each consumer
    better = replace(utility_only, unobserved=demand.unobserved + 1e-6 * np.eye(5)[2])
    expected = demand.market.weights @ (utility_only.choices.bought[:, 2] / demand.market.demographics["income"][:, 2])
    assert surplus_change(utility_only, better, False).net / 1e-6 == pytest.approx(expected, rel=1e-4)


def test_net_surplus_is_the_value_of_the_purchase_less_the_costs_of_the_sets(two_markets):
    _, demand = known(two_markets)
    demand = replace(demand, linear=demand.linear * [1, 1, 0])  # then price has one slope for each consumer
    market, power = demand.market, demand.coefficients.power
    sets = np.array(list(itertools.product([0, 1], repeat=3)))
    value, cost = np.log1p(np.exp(demand.utility) @ sets[:, market.firm].T), demand.costs @ sets.T
    probability = special.softmax(power * value - cost, axis=1)
    in_money = market.weights / market.demographics["income"][:, 0]
    expected = [in_money @ (probability * one).sum(axis=1) for one in (value, value - cost / power)]
    np.testing.assert_allclose(surplus(demand)[:2], expected, rtol=1e-6)


def test_net_surplus_is_below_gross_and_nothing_beats_full_information(two_markets):
    ask, _ = known(two_markets)
    cheaper = ask("what_if", cost_factor=0.5, equilibrium=False)
    informed = ask("what_if", full_information=True, equilibrium=False)
    assert (cheaper["surplus"] < cheaper["gross_surplus"]).all()
    assert (cheaper["new_surplus"] < informed["new_surplus"]).all()
    paid_to_search = ask("what_if", change={"distance": -9}, equilibrium=False)
    assert paid_to_search["new_surplus"].isna().all()
    assert paid_to_search["note"].str.contains("Search costs are negative").all()


def test_a_rise_in_price_lowers_surplus_even_if_it_makes_money_matter_less(two_markets):
    two_markets["markets"]["share"] *= 4
    rows, encoding = rows_and_encoding({"markets": two_markets["markets"]}, {"utility": "log(price)"})
    ask = asker(FittedModel(encoding, [], [0.0, -0.5]), rows.tables)
    dearer = ask("what_if", change={"price": "price * 1.1"})
    assert (dearer["new_surplus"] < dearer["surplus"]).all()


def test_a_search_cost_in_money_is_the_price_cut_that_keeps_a_firms_sales(two_markets):
    _, demand = known(two_markets)
    own = demand.market.firm == 1
    farther = demand.with_columns({"distance": demand.market.demographics["distance"] + 1e-4 * own})
    compensated = moved(farther, -1e-4 * own * demand.search_costs()[1, 1])
    lost, left = ((one.shares - demand.shares)[own].sum() for one in (farther, compensated))
    assert lost / 1e-4 == pytest.approx(demand.cost_effects[1, 1], rel=1e-3)
    assert abs(left) < 1e-3 * abs(lost)


def test_diversion_ratios_sum_to_one_and_agree_with_the_elasticities(two_markets):
    ask, demand = known(two_markets)
    diversion = ask("diversion")
    np.testing.assert_allclose(diversion.groupby(["market", "product"])[["diversion", "diversion_fixed_sets"]].sum(), 1)
    elasticity = ask("elasticities").set_index(["market", "product", "other"])["elasticity"]
    expected = -elasticity["A", "r", "p"] * demand.shares[2] / (elasticity["A", "p", "p"] * demand.shares[0])
    assert diversion.set_index(["market", "product", "other"])["diversion"]["A", "p", "r"] == pytest.approx(expected)


def test_what_if(two_markets):
    ask, _ = known(two_markets)
    same = ask("what_if")
    assert len(same) == 9
    assert same.notna().all(axis=None)
    np.testing.assert_allclose(same[["new_price", "new_share"]], same[["price", "share"]], rtol=1e-7)
    merged = ask("what_if", owners={"g": "f"}).query("firm != 'h'")
    assert len(merged) == 7
    assert (merged["new_price"] > merged["price"] + 1e-3).all()
    assert (merged["new_surplus"] < merged["surplus"]).all()
    cheaper = ask("what_if", cost_factor=0.5, equilibrium=False)
    assert (cheaper["new_searched"] > cheaper["searched"]).all()
    nearer = ask("what_if", change={"distance": "distance * (firm != 'h')"}, equilibrium=False)
    assert ((nearer["new_share"] > nearer["share"]) == (nearer["firm"] == "h")).all()
    np.testing.assert_allclose(ask("what_if", change={"price": "price * 1.1"})["new_price"], 1.1 * same["price"])


def test_a_change_of_the_one_term_of_cost_is_a_cost_factor(two_markets):
    ask, _ = known(two_markets, cost="0 + distance")
    by_change = ask("what_if", change={"distance": "distance / 2"})
    by_factor = ask("what_if", cost_factor=0.5)
    columns = ["new_price", "new_share", "new_searched", "new_surplus"]
    np.testing.assert_allclose(by_change[columns], by_factor[columns], rtol=1e-7, equal_nan=False)
    assert not np.allclose(by_change["new_share"], by_change["share"])


def test_under_full_information_the_shares_and_the_surplus_are_those_of_a_logit(two_markets):
    ask, demand = known(two_markets)
    informed = ask("what_if", full_information=True, equilibrium=False).query("market == 'A'")
    exp_utility = np.exp(demand.utility)
    inclusive = 1 + exp_utility.sum(axis=1)
    bought = exp_utility / inclusive[:, None]
    np.testing.assert_allclose(informed["new_share"], demand.market.weights @ bought)
    assert not np.allclose(informed["new_share"], informed["share"], rtol=0.05)

    marginal_utility = -2 / demand.market.columns["price"] - demand.market.demographics["income"]
    before, after = (-np.average(marginal_utility, axis=1, weights=one) for one in (demand.choices.bought, bought))
    gain = (np.log(inclusive) - demand.choices.log_value) / ((before + after) / 2)
    np.testing.assert_allclose(informed["gross_surplus_change"], demand.market.weights @ gain, rtol=1e-6)
    np.testing.assert_allclose(informed["new_surplus"], informed["new_gross_surplus"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"change": {"prise": 1}}, 'Did you mean "price"'),
        ({"change": {"x": "log(x - 9)"}}, 'market "A": change.x: .* not a finite number'),
        ({"change": {"x": "firm + 1"}}, 'cannot use "firm"'),
        ({"change": {"price": 1}, "equilibrium": True}, "leaves free"),
        ({"cost_factor": "half"}, "valid number.* such as 0.5"),
        ({"cost_factor": np.inf}, "finite number"),
        ({"cost_factor": -1}, "0 or more"),
        ({"cost_factor": 0.5, "full_information": True}, "leaves no search costs"),
        ({"change": {"distance": 1}, "full_information": True}, 'no search costs for "distance"'),
        ({"owners": {"g": "F"}}, 'names "F", who owns no product.* Did you mean "f"'),
        ({"owners": {"gg": "f"}}, 'names "gg", who owns no product'),
        ({"owners": "g"}, "Write owners.OLD=NEW"),
        ({"owner": {"g": "f"}}, 'Did you mean "owners"'),
    ],
)
def test_a_bad_what_if_is_explained(two_markets, options, message):
    ask, _ = known(two_markets)
    with pytest.raises(InputError, match=message):
        ask("what_if", **options)
