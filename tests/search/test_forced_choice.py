"""Data in which every search ends in a purchase."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.discrete.conditional_models import ConditionalLogit
from tests.bounds import assert_near, seed
from tests.search.designs import choices, long_table
from tests.search.in_process import asker, encoding_and_shard, findings_of, fit_frames, model_of, rows_and_encoding

from sojourn.models.search.estimation.likelihood import shard_scores
from sojourn.models.search.simulate import choose
from sojourn.schemas.errors import InputError

SPEC = {"utility": "price + extra", "errors": "classical"}


@pytest.fixture(scope="module")
def options():
    return choices(np.random.default_rng(seed()), 80)


@pytest.fixture(scope="module")
def result(options):
    return fit_frames({"options": options}, SPEC)


def test_the_fit_is_a_conditional_logit_and_says_so(options, result):
    logit = ConditionalLogit(options["bought"], options[["price", "extra"]], groups=options["search"])
    ours = result.estimates["estimate"].to_numpy()
    np.testing.assert_allclose(np.linalg.solve(logit.hessian(ours), logit.score(ours)), 0, atol=2e-6)
    np.testing.assert_allclose(result.estimates["se"], np.diag(np.linalg.inv(-logit.hessian(ours))) ** 0.5, rtol=1e-3)
    assert result.fit["converged"]
    assert "fitted with no outside option" in result.warnings[0]
    assert "no level of surplus" in findings_of(result)
    assert result.fit["economics"]["gross_surplus"] is None


def test_the_level_of_surplus_and_a_monopolys_price_are_withheld(options, result):
    ask = asker(model_of(result), {"options": options.head(6)}, result)
    assert ask("surplus")[["gross_surplus", "surplus"]].isna().all(axis=None)
    monopoly = ask("what_if", owners={"b": "a", "c": "a"})
    assert monopoly["new_price"].isna().all()
    assert monopoly["note"].str.contains("no price is best").all()
    duopoly = ask("what_if", owners={"b": "a"})
    assert (duopoly["new_price"] > duopoly["price"]).all()
    # Everyone buys, so everyone pays all of a rise in every price.
    np.testing.assert_allclose(ask("what_if", change={"price": "price + 1"})["surplus_change"], -1)
    alone = asker(model_of(result), {"options": options.head(6).assign(owner="one")})("markups")
    assert alone["markup"].isna().all()


@pytest.mark.parametrize("utility", ["price + extra + income", "0 + price + extra"])
def test_what_is_the_same_for_all_options_changes_nothing(options, result, utility):
    other = fit_frames({"options": options.assign(income=options["search"] % 7)}, SPEC | {"utility": utility})
    np.testing.assert_allclose(other.estimates["estimate"], result.estimates["estimate"], atol=1e-6)
    assert ('"income" never differs' in " ".join(other.warnings)) == ("income" in utility)


def test_the_key_overrides_what_the_data_suggest(options):
    forced_in = fit_frames({"options": options}, SPEC | {"outside_option": True})
    assert forced_in.estimates["term"][0] == "Intercept"
    assert "cannot show how good it is to buy nothing" in forced_in.warnings[0]
    assert "nothing is concluded" in findings_of(forced_in)

    one_leaves = {"options": options.assign(bought=options["bought"] & (options["search"] > 0))}
    assert not any("purchase" in warning for warning in fit_frames(one_leaves, SPEC).warnings)
    rows, encoding = rows_and_encoding(one_leaves, SPEC | {"outside_option": False})
    assert (rows.set_aside, encoding.outside_option) == ({"nothing_bought": 3}, False)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"random_utility": ["Intercept"]}, "cannot sway a choice"),
        ({"utility": "price + I(price + income)"}, "within searches.* is collinear"),
        ({"utility": "income"}, "one that differs between the options"),
    ],
)
def test_what_only_an_outside_option_could_show_is_refused(options, spec, message):
    with pytest.raises(InputError, match=message):
        fit_frames({"options": options.assign(income=options["search"] % 7)}, SPEC | spec)


@pytest.mark.parametrize(("weight", "method"), [(0, "exact"), (0.5, "exact"), (0.8, "exact"), (0.97, "quadrature")])
def test_with_search_costs_the_likelihood_is_that_of_sets_with_no_outside_option(options, weight, method):
    options = options.head(12).assign(position=np.arange(12) % 5, searched=lambda rows: rows["bought"] | rows["extra"])
    spec = {"utility": "price", "cost": "position", "weight": weight, "method": method, "outside_option": False}
    encoding, shard = encoding_and_shard({"options": options.astype({"searched": bool})}, spec)
    sets = np.array(list(itertools.product([False, True], repeat=3)))[1:]
    expected = []
    for _, rows in options.groupby("search"):
        exp_utility = np.exp(-2 * rows["price"].to_numpy())
        value = sets @ exp_utility
        of_set = special.softmax(weight / (1 - weight) * np.log(value) - sets @ (1 + 0.5 * rows["position"]))
        (own,) = np.flatnonzero((sets == rows["searched"].to_numpy(bool)).all(axis=1))
        expected.append(np.log(of_set[own] * exp_utility[rows["bought"]].item() / value[own]))
    np.testing.assert_allclose(shard_scores(encoding, np.array([-2, 1, 0.5]), shard)[0], expected, atol=1e-8)


def test_search_costs_and_the_weight_are_recovered_and_no_markup_is_given():
    rng = np.random.default_rng(seed())
    price, position = rng.normal(size=(2, 400, 4))
    searched, bought = choose(40 - price, 0.5 + 0.5 * position, 0.5, rng)
    options = long_table("search", "abcd", price=price + 5, position=position, searched=searched, bought=bought)
    result = fit_frames({"options": options}, {"utility": "price", "cost": "position"})
    assert result.fit["converged"]
    assert_near(result.estimates["estimate"], [-1, 0.5, 0.5, 0.5], result.estimates["se"], ceiling=0.3)
    assert result.fit["economics"]["markup"] is None


def test_the_yogurt_data_match_independent_code(shared):
    names = {"chid": "search", "alt": "product", "choice": "bought"}
    options = pd.read_csv(shared / "data/choices/yogurt.csv").rename(columns=names)
    result = fit_frames({"options": options}, {"utility": "feat + price + C(product)", "errors": "classical"})
    assert result.fit["log_likelihood"] == pytest.approx(-2656.888, abs=5e-4)
    expected = [[0.491434, 0.120063], [-0.366584, 0.024366]]
    np.testing.assert_allclose(result.estimates[["estimate", "se"]][:2], expected, atol=1e-6)
