"""The totals of a what-if and their intervals, marginal costs, and input that must not be ignored."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tests.bounds import assert_near, seed
from tests.search.designs import choices, shares
from tests.search.in_process import asker, findings_of, fit_and_ask, fit_frames, model_of

import sojourn
from sojourn.models.search.estimates import posterior_entries
from sojourn.schemas.errors import InputError

SPEC = {"utility": "price", "instruments": "z1"}


@pytest.fixture(scope="module")
def markets():
    return shares(np.random.default_rng(seed()), 12)


@pytest.fixture(scope="module")
def run(markets, tmp_path_factory):
    job = {"model": "search", "spec": SPEC}
    return sojourn.run(job, tmp_path_factory.mktemp("run"), inputs={"markets": markets}, workers=0, quiet=True)


def test_the_totals_are_the_means_of_the_what_if(run, markets):
    options = {"owners": {"b": "a"}}
    rows = run.what_if(markets, **options).assign(revenue=lambda rows: rows["new_price"] * rows["new_share"])
    totals = run.compute("what_if_totals", markets, **options).set_index(["quantity", "group"])
    expected = {
        ("price", ""): rows["new_price"].mean(),
        ("revenue", ""): rows["revenue"].sum() / 12,
        ("share", "b"): rows.query("product == 'b'")["new_share"].mean(),
        ("surplus", ""): rows["new_surplus"].mean(),
    }
    found = totals.loc[list(expected)]
    np.testing.assert_allclose(found["after"], list(expected.values()))
    found = found.drop("share")  # a plain logit's new shares do not depend on its coefficients
    assert ((found["change_lower"] < found["change"]) & (found["change"] < found["change_upper"])).all()


@pytest.mark.parametrize("replicates", [0, 12])
def test_the_error_of_a_total_is_its_spread_over_the_draws(replicates):
    options = choices(np.random.default_rng(seed()), 300, intercept=2.0)
    result = fit_frames({"options": options}, {"utility": "price + extra"}, bootstrap={"replicates": replicates})
    model, new = model_of(result), options.head(9)
    totals = asker(model, {"options": new}, result)("what_if_totals", change={"price": "price + 0.1"})

    draws = posterior_entries(model.encoding, result.posterior)
    columns = np.column_stack([np.ones(9), new["price"], new["extra"]])
    before, after = (
        np.exp(draws @ one.T).reshape(-1, 3, 3).sum(axis=2) for one in (columns, columns + np.array([0, 0.1, 0]))
    )
    changes = (after / (1 + after) - before / (1 + before)).mean(axis=1)
    assert totals.query("quantity == 'share'")["change_se"].iloc[0] == pytest.approx(changes.std(ddof=1), rel=0.25)

    failed = replace(result, fit=result.fit | {"converged": False})
    assert asker(model, {"options": new}, failed)("what_if_totals")["change_lower"].isna().all()


def test_a_logits_elasticity_has_the_relative_error_of_its_price_effect(run):
    economics, price = run.summary["fit"]["economics"], run.estimates.iloc[1]
    lower, upper = economics["intervals"]["elasticity"]
    relative_error = (upper - lower) / 2 / 2.026 / economics["elasticity"]  # the t quantile of 38 draws
    assert_near(np.log(relative_error / (price["se"] / price["estimate"])), 0, 2000**-0.5)
    assert f"(95% interval {-upper:.2f}% to {-lower:.2f}%)" in " ".join(run.findings)


def test_no_markup_is_quoted_if_price_may_have_no_effect(markets):
    noise = np.random.default_rng(seed()).normal(size=len(markets))
    price = markets["price"] - markets["price"].mean()
    log_odds = noise - price * (noise @ price / (price @ price) + 0.01)  # least squares finds a slope of −0.01
    exp_utility = np.exp(log_odds)
    share = exp_utility / (1 + exp_utility.groupby(markets["market"]).transform("sum"))
    result = fit_frames({"markets": markets.assign(share=share)}, {"utility": "price"})
    assert "cannot rule out that price has no effect" in findings_of(result)
    assert "is markup" not in findings_of(result)


def test_new_marginal_costs_give_prices_at_the_logits_markups(run, markets):
    answer = run.what_if(markets, change={"marginal_cost": "marginal_cost + 0.3 * (product == 'a')"})
    np.testing.assert_allclose(answer["new_marginal_cost"] - answer["marginal_cost"], [0.3, 0, 0, 0] * 12, atol=1e-12)
    markup = -1 / (run.estimates["estimate"][1] * (1 - answer["new_share"]))
    np.testing.assert_allclose(answer["new_price"], answer["new_marginal_cost"] + markup, rtol=1e-7)


def test_new_prices_beside_old_shares_are_answered(run, markets):
    dearer = markets.head(4).assign(price=lambda rows: rows["price"] + [1, 0, 0, 0])
    expected = run.predict(dearer.drop(columns="share"))["bought"]
    assert expected[0] < dearer["share"][0] / 2
    for rows in (dearer, dearer.assign(market="a scenario"), dearer.assign(share=dearer["share"].round(7))):
        np.testing.assert_allclose(run.predict(rows)["bought"], expected)
    with pytest.warns(UserWarning, match="the prediction repeats them"):
        repeated = run.predict(dearer.assign(share=0.1))
    np.testing.assert_allclose(repeated["bought"], 0.1)


def test_a_new_product_counts_as_average_with_a_warning(run, markets):
    rows = markets.head(4).drop(columns="share").assign(product=["a", "b", "c", "novel"])
    with pytest.warns(UserWarning, match='never saw the products "novel"'):
        assert run.compute("markups", rows)["markup"].notna().all()


def test_an_owner_may_be_new_if_it_takes_over_two(run, markets):
    merged, renamed = (run.what_if(markets, owners=one) for one in ({"b": "a"}, {"a": "new", "b": "new"}))
    pd.testing.assert_frame_equal(merged, renamed)
    with pytest.raises(InputError, match=r"has no spec\.cost"):
        run.what_if(markets, cost_factor=0.5)


def test_owners_are_looked_for_in_all_shards(run, markets, tmp_path):
    many = pd.concat([markets.head(4).assign(market=number) for number in range(600)]).drop(columns="share")
    many["owner"] = np.where((many["market"] == 0) & (many["product"] == "d"), "rare", many["product"])
    keys = {"question": "what_if", "workers": 0, "quiet": True}
    with pytest.raises(InputError, match='Did you mean "rare"'):
        sojourn.predict(run, many, tmp_path / "typo.csv", options={"owners": {"Rare": "a"}}, **keys)
    assert sojourn.predict(run, many, tmp_path / "merger.csv", options={"owners": {"rare": "a"}}, **keys) == len(many)


def test_with_options_alone_an_unknown_seller_is_an_error():
    _, ask = fit_and_ask({"options": choices(np.random.default_rng(seed()), 20, 2.0)}, {"utility": "price"})
    with pytest.raises(InputError, match='names "bb", who owns no product'):
        ask("what_if_totals", owners={"bb": "a"})


def test_a_released_run_has_intervals_and_refuses_data_that_a_question_would_not_read():
    folder = Path(__file__).parents[1] / "product/format-1/search"
    run = sojourn.load(folder / "run")
    tables = {path.stem: pd.read_csv(path, dtype="str") for path in (folder / "input").iterdir()}
    totals = run.compute("what_if_totals", tables, cost_factor=0.5).set_index(["quantity", "group"])
    assert totals.loc[("firms_searched", ""), "change_lower"] > 0
    with pytest.raises(InputError, match='does not read "options"'):
        run.what_if(tables["options"], cost_factor=0.5)
