"""Random coefficients whose mean is absorbed, that are lognormal, or that stay with a customer."""

import numpy as np
import pytest
from scipy import special, stats
from tests.bounds import assert_near, seed
from tests.search import cereal
from tests.search.designs import NODES, choices, quadrature_consumers, shares
from tests.search.in_process import asker, encoding_and_shard, findings_of, fit_and_ask, fit_frames, model_of

from sojourn.models.search.data.draws import sobol_normals
from sojourn.models.search.estimation.likelihood import shard_scores
from sojourn.schemas.errors import InputError

INSTRUMENTS = {"instruments": "z1 + z2 + z3 + z4"}
RANDOM_PRICE = {"utility": "price", "random_utility": ["price"], **INSTRUMENTS}


def market_tables(count=30, **truth):
    markets = shares(np.random.default_rng(seed()), count, noise=0.02, **truth)
    return {"markets": markets, "consumers": quadrature_consumers(count)}


def assert_finds(result, truth, ceiling):
    rows = result.estimates.set_index(["parameter", "term"]).loc[list(truth)]
    assert result.fit["converged"]
    assert_near(rows["estimate"], list(truth.values()), rows["se"], ceiling=ceiling, freedom=30)


def test_fixed_effects_take_a_terms_mean_and_leave_its_spread():
    frames = market_tables(size_sd=1.0)
    spec = {"utility": "price + size", "random_utility": ["size"], **INSTRUMENTS}
    absorbed, ask = fit_and_ask(frames, spec | {"absorb": ["product"]})
    assert absorbed.estimates["term"].tolist() == ["price", "size"]
    assert_finds(absorbed, {("utility", "price"): -2, ("utility_sd", "size"): 1}, ceiling=0.05)
    assert 'mean effect of "size" is part of the fixed effects' in findings_of(absorbed)
    for question, options in (("what_if", {"change": {"size": 1}}), ("elasticities", {"column": "size"})):
        with pytest.raises(InputError, match="cannot be told from the fixed effects"):
            ask(question, **options)
    new_markets = frames | {"markets": frames["markets"].drop(columns="share")}
    with pytest.warns(UserWarning, match='mean effect of "size"'):
        asker(model_of(absorbed), new_markets, absorbed)("predict")

    written_out = fit_frames(frames, spec | {"utility": "price + size + C(product)"}).estimates
    np.testing.assert_allclose(written_out["estimate"].iloc[[1, -1]], absorbed.estimates["estimate"], rtol=1e-4)


def test_a_term_keeps_its_mean_if_it_varies_and_price_never_loses_it():
    frames = market_tables(10, size_sd=1.0)
    spec = {"utility": "price + size", "random_utility": ["size"], "absorb": ["market"], "instruments": "z1 + z3 + z4"}
    assert fit_frames(frames, spec).estimates["term"].tolist() == ["price", "size", "size"]
    frames["markets"]["price"] = frames["markets"]["size"]
    with pytest.raises(InputError, match='"price" does not vary once'):
        fit_frames(frames, RANDOM_PRICE | {"absorb": ["product"]})


@pytest.mark.slow
def test_nevos_textbook_model_matches_independent_code():
    result, ask = fit_and_ask(cereal.our_tables(*cereal.cereal()), cereal.SPEC)
    assert result.fit["gmm_objective"] == pytest.approx(4.72135, abs=5e-6)
    np.testing.assert_allclose(result.estimates.loc[0, ["estimate", "se"]].tolist(), [-60.171, 11.944], atol=5e-4)
    merged = ask("what_if", owners={2: 1})
    np.testing.assert_allclose(merged[["price", "new_price"]].mean(), [0.125740, 0.137500], atol=5e-7)


@pytest.fixture(scope="module")
def with_tail():
    return fit_and_ask(market_tables(price_effects=-2 + 0.8 * NODES), RANDOM_PRICE)


def test_consumers_who_like_high_prices_are_reported_and_the_level_of_surplus_is_withheld(with_tail):
    result, ask = with_tail
    _, mean, sd = result.estimates["estimate"]
    share = stats.norm.cdf(mean / sd)
    assert result.fit["economics"]["like_high_prices"] == pytest.approx(share)
    assert f"{share:.1%} of consumers have a price effect of 0 or more" in result.warnings[0]
    assert result.fit["economics"]["surplus"] is None
    assert ask("surplus")["surplus"].isna().all()

    # To first order, a rise in price costs consumers what they buy times the rise.
    dearer = ask("what_if", change={"price": "price + 0.001"}).groupby("market")
    np.testing.assert_allclose(dearer["surplus_change"].first(), -0.001 * dearer["share"].sum(), rtol=2e-3)


def test_a_market_with_no_equilibrium_is_marked_and_the_others_are_answered(with_tail):
    _, ask = with_tail
    # At such a cost only those who like high prices still buy, and they pay ever more.
    options = {"change": {"marginal_cost": "marginal_cost + 50 * (market == '3')"}}
    answer = ask("what_if", **options)
    is_marked = answer["note"].str.contains("No equilibrium")
    assert answer["new_price"].isna().tolist() == is_marked.tolist() == (answer["market"] == "3").tolist()
    counted = ask("what_if_totals", **options).set_index(["quantity", "group"])
    assert counted.loc[("markets_answered", ""), ["before", "after"]].tolist() == [30, 29]
    assert counted.loc[("price", ""), "change"] == pytest.approx(0, abs=1e-6)


def test_a_lognormal_price_coefficient_is_recovered_and_has_a_surplus():
    sigma = np.sqrt(np.log1p(0.5**2))
    frames = market_tables(price_effects=-2 * np.exp(sigma * NODES - sigma**2 / 2))
    result = fit_frames(frames, RANDOM_PRICE | {"price_coefficient": "lognormal"})
    assert_finds(result, {("utility", "price"): -2, ("utility_sd", "price"): 1}, ceiling=0.06)
    assert result.fit["economics"]["surplus"] > 0
    assert not any("price effect" in warning for warning in result.warnings)
    assert any("strength of the instruments is not tested" in warning for warning in result.warnings)


def test_a_lognormal_coefficient_needs_a_random_price():
    with pytest.raises(InputError, match='exactly one term that uses "price"'):
        fit_frames(market_tables(5), RANDOM_PRICE | {"random_utility": [], "price_coefficient": "lognormal"})


def panel(customers, each, sd):
    rng = np.random.default_rng(seed())
    options = choices(rng, customers * each, 2.0, rng.normal(-0.6, sd, customers).repeat(each))
    return options.assign(customer=options["search"] // each)


def test_a_customers_likelihood_is_the_mean_over_draws_of_the_product_over_searches():
    options = panel(3, 4, 0.3).sample(frac=1, random_state=0)
    spec = {"utility": "0 + price", "random_utility": ["price"], "random_by": "customer", "draws": 8}
    encoding, shard = encoding_and_shard({"options": options}, spec)
    expected = []
    for (_, own), shift in zip(options.groupby("customer"), shard.searches.shifts[::4], strict=True):
        likelihood = np.ones(8)
        for _, rows in own.groupby("search"):
            utility = (-0.5 + 0.3 * sobol_normals(shift, 8)) * np.append(rows["price"], 0)
            likelihood *= special.softmax(utility, axis=1)[:, np.append(rows["bought"], True).argmax()]
        expected.append(np.log(likelihood.mean()))
    np.testing.assert_allclose(np.sort(shard_scores(encoding, np.array([-0.5, 0.3]), shard)[0]), np.sort(expected))


def test_tastes_that_stay_with_a_customer_are_recovered():
    spec = {"utility": "price + extra", "random_utility": ["price"], "random_by": "customer", "draws": 32}
    result = fit_frames({"options": panel(60, 5, 0.3)}, spec, holdout={"fraction": 0.1})
    assert_finds(result, {("utility", "price"): -0.6, ("utility_sd", "price"): 0.3}, ceiling=0.2)
    assert any("Raise spec.draws" in warning for warning in result.warnings)
