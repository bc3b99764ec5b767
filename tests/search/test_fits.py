import json

import numpy as np
import pandas as pd
import pytest
from tests.bounds import assert_near, seed
from tests.search.cars import cars, our_tables
from tests.search.in_process import fit_frames

from sojourn.modelling.holdout import is_held_out
from sojourn.models.search.simulate import choose, simulate_markets
from sojourn.schemas.errors import InputError

SPEC = {"utility": "x + price", "cost": "position"}
MARKET_SPEC = {
    "utility": "quality + price",
    "cost": "distance",
    "demographics": ["distance"],
    "instruments": "input_cost",
}


@pytest.fixture(scope="module")
def simulated():
    return simulate_markets(range(25), np.full(25, 60), 3, seed(), 0.7)


def assert_finds(result, truth, ceiling):
    estimates = result.estimates.dropna(subset="se")
    assert result.fit["converged"]
    assert_near(estimates["estimate"], truth, estimates["se"], ceiling=np.array(ceiling))


def test_a_random_search_cost_is_recovered(make_options):
    options = make_options(1500, cost_sd=1.0)
    result = fit_frames({"options": options}, SPEC | {"random_cost": "Intercept", "draws": 16})
    assert_finds(result, [2, 1, -1.5, 1, 0.5, 0.6, 1.0], ceiling=[0.6, 0.1, 0.35, 0.2, 0.07, 0.05, 0.12])


def test_searches_and_shares_together_recover_a_high_weight(simulated):
    result = fit_frames(simulated, MARKET_SPEC, fit={"compare": True})
    assert (
        result.fit["weight_tests"]["weight_0"]["statistic"] > result.fit["weight_tests"]["weight_half"]["statistic"] > 4
    )
    assert_finds(result, [-1, 2, -2, 1.5, 1, 0.7], ceiling=[0.5, 0.3, 0.3, 0.3, 0.2, 0.05])


def test_shares_alone_recover_a_cost_shifter_with_the_weight_at_a_half():
    rng = np.random.default_rng(seed())
    x, shelf, noise = rng.normal(size=(3, 200, 4))
    exp_utility = np.exp(-1 + x + 0.1 * noise) / (1 + np.exp(1.5 * shelf))
    columns = {"x": x, "shelf": shelf, "share": exp_utility / (1 + exp_utility.sum(axis=1, keepdims=True))}
    ids = {"market": np.arange(200).repeat(4), "product": np.tile(range(4), 200)}
    markets = pd.DataFrame(ids | {name: values.ravel() for name, values in columns.items()})
    result = fit_frames(
        {"markets": markets}, {"utility": "x", "cost": "shelf", "instruments": "shelf", "endogenous": []}
    )
    assert result.estimates["term"].tolist() == ["Intercept", "x", "shelf", "weight"]
    assert (result.fit["estimator"], result.fit["observations"]) == ("gmm", 800)
    assert_finds(result, [-1, 1, 1.5], ceiling=0.02)


def test_the_comparisons_and_the_predicted_number_of_searches(make_options):
    options = make_options()
    result = fit_frames({"options": options}, SPEC, fit={"compare": True, "starts": 3})
    detail = json.loads(result.files["detail.json"])
    assert result.fit["starts_agreeing"] == 3
    assert result.fit["weight_tests"]["weight_0"]["p_value"] < 1e-6
    assert max(value for _, value in detail["profile"]) < result.fit["log_likelihood"]
    # The shares of searches of each size, and then the mean size.
    shares, sizes = np.array(detail["sizes"]["predicted"][:-1]), options.groupby("search")["searched"].sum()
    errors = np.sqrt(np.append(shares * (1 - shares), sizes.var()) / len(sizes))
    assert_near(detail["sizes"]["observed"], detail["sizes"]["predicted"], errors)
    given_sets, informed = (detail["rivals"][name]["estimates"] for name in ("conditional_logit", "full_information"))
    assert_near(given_sets["estimate"], [2, 1, -1.5], given_sets["se"], ceiling=np.array([1.1, 0.2, 0.7]))
    assert informed["estimate"][0] < given_sets["estimate"][0]


def test_the_simulator_gives_nearly_the_exact_estimates(simulated):
    simulated = {name: rows[rows["market"] < "m00008"] for name, rows in simulated.items()}
    exact, approximate = (
        fit_frames(simulated, MARKET_SPEC | {"method": method}).estimates for method in ("exact", "simulation")
    )
    assert (np.abs(approximate["estimate"] - exact["estimate"]) < exact["se"]).all()
    assert not np.allclose(approximate["estimate"], exact["estimate"], atol=1e-6)


def test_the_bootstrap_agrees_with_the_sandwich(make_options):
    markets = {"markets": our_tables(*cars())["markets"].query("market > 1985")}
    absorbing = {"utility": "hpwt + price", "absorb": "firm", "cluster": "clustering_ids"}
    for frames, spec in (({"options": make_options()}, SPEC | {"cluster": "customer"}), (markets, absorbing)):
        sandwich, resampled = (fit_frames(frames, spec, bootstrap={"replicates": n}, seed=seed()) for n in (0, 60))
        assert resampled.fit["replicates"] == resampled.posterior["posterior"].sizes["draw"] == 60
        assert_near(np.log(resampled.estimates["se"] / sandwich.estimates["se"]), 0, (2 * 59) ** -0.5)


def test_a_held_out_search_with_a_new_level_is_counted_and_not_scored(make_options):
    options = make_options()
    held = options["search"][is_held_out(options["customer"].astype(str), 0.3, 0)]
    options["kind"] = np.where(options["search"] == held.iloc[0], "rare", options["product"])
    result = fit_frames({"options": options}, SPEC | {"utility": "x + kind"}, holdout={"fraction": 0.3})
    assert result.fit["searches_scored"] + 1 == result.fit["searches_held_out"] == held.nunique()
    assert result.holdout["model"]["auc"] > 0.7
    assert "1 held-out searches are not scored" in result.warnings[0]


def test_a_holdout_with_nothing_to_score_is_a_warning(make_options, simulated):
    empty = fit_frames({"options": make_options(100)}, SPEC, holdout={"fraction": 1e-12})
    shares = fit_frames({"markets": simulated["markets"]}, {"utility": "quality"}, holdout={"fraction": 0.5})
    assert empty.holdout == shares.holdout == {}
    assert (empty.fit["observations"], shares.fit["observations"]) == (100, 75)
    assert "No searches fell into the holdout" in empty.warnings[0]
    assert "Shares alone have no holdout" in shares.warnings[0]


def test_an_earlier_fit_is_a_quicker_start(make_options):
    cold = fit_frames({"options": make_options()}, SPEC)
    warm = fit_frames({"options": make_options()}, SPEC, previous=cold)
    assert warm.fit["evaluations"] <= 2 < cold.fit["evaluations"]
    wider = fit_frames({"options": make_options()}, SPEC | {"utility": "x + price + C(product)"}, previous=cold)
    assert wider.fit["log_likelihood"] > cold.fit["log_likelihood"]


@pytest.mark.parametrize("column", ["x", "price", "position", "quality", "distance", "input_cost"])
def test_rescaling_a_column_by_a_million_changes_only_its_coefficient(make_options, simulated, column):
    frames, spec = (
        ({"options": make_options()}, SPEC) if column in ("x", "price", "position") else (simulated, MARKET_SPEC)
    )
    scaled = {
        name: rows.assign(**{column: rows[column] * 1e6}) if column in rows else rows for name, rows in frames.items()
    }
    before, after = (fit_frames(one, spec).estimates for one in (frames, scaled))
    assert before["se"].notna().all()
    for name in ("estimate", "se"):
        np.testing.assert_allclose(after[name] * np.where(after["term"] == column, 1e6, 1), before[name], rtol=1e-5)


def test_shifting_columns_far_from_zero_changes_only_the_intercepts(make_options):
    options = make_options()
    shifted = options.assign(x=options["x"] + 20_000, position=options["position"] - 20_000)
    before, after = (
        fit_frames({"options": one}, SPEC).estimates.query("term != 'Intercept'") for one in (options, shifted)
    )
    np.testing.assert_allclose(after[["estimate", "se"]], before[["estimate", "se"]], rtol=1e-3, equal_nan=False)


def test_a_product_never_bought_loses_only_its_own_standard_error(make_options):
    options = make_options()
    options["bought"] &= options["product"] != "c"
    result = fit_frames({"options": options}, SPEC | {"utility": "x + C(product)", "weight": 0})
    assert result.fit["converged"]
    assert result.estimates[result.estimates["se"].isna()]["term"].tolist() == ["C(product)[T.c]", "weight"]
    assert 'cannot pin down "utility C(product)[T.c]":' in result.warnings[0]
    assert not fit_frames({"options": options.assign(bought=False)}, SPEC | {"weight": 0.5}).fit["converged"]


def test_a_weight_at_its_lower_bound_is_reported(make_options):
    options = make_options(weight=0)
    options["x"] -= 0.5 * options["searched"]
    result = fit_frames({"options": options}, {"utility": "x", "cost": "position"}, fit={"compare": True})
    weight = result.estimates.iloc[-1]
    assert (result.fit["converged"], weight["estimate"], np.isnan(weight["se"])) == (True, 0, True)
    assert result.fit["weight_tests"]["weight_0"]["p_value"] == 1
    assert any("spec.weight ran to its lower bound" in warning for warning in result.warnings)


def test_a_weight_at_its_upper_bound_is_reported():
    rng = np.random.default_rng(seed())
    x = rng.normal(size=(400, 3))
    searched, bought = choose(x, np.full(x.shape, 300.0), 0.999, rng)
    options = pd.DataFrame({"search": np.arange(400).repeat(3), "product": [0, 1, 2] * 400, "x": x.ravel()})
    result = fit_frames(
        {"options": options.assign(searched=searched.ravel(), bought=bought.ravel())}, {"utility": "x", "cost": "1"}
    )
    assert result.estimates["estimate"].iloc[-1] == pytest.approx(0.99)
    assert any("spec.weight ran to its upper bound" in warning for warning in result.warnings)


def test_coefficients_that_cannot_be_told_apart_are_named(simulated):
    spec = {"utility": "quality + price", "cost": "quality", "cost_function": "log_expm1"}
    result = fit_frames({"markets": simulated["markets"]}, spec | {"instruments": "input_cost + I(quality ** 2)"})
    assert not result.fit["converged"]
    assert 'cannot pin down "utility quality", "cost quality"' in result.warnings[0]


def edited(frames, table, row, **values):
    rows = frames[table].copy()
    for name, value in values.items():
        rows.loc[row, name] = value
    return frames | {table: rows}


@pytest.mark.parametrize(
    ("table", "row", "values", "message"),
    [
        ("markets", 4, {"share": 0.0}, r'markets.csv, line 6: product "firm B" has a share of 0 in market "m00001"'),
        ("markets", 4, {"share": 0.99}, r'shares of market "m00001" sum to 1\.'),
        ("markets", 4, {"quality": np.nan}, r'markets.csv, line 6: "quality" has no value'),
        ("options", [3, 4, 5], {"bought": [0, 1, 0], "searched": 0}, r'line 6: product "firm B" was bought but not'),
        ("options", [3, 4], {"bought": 1, "searched": 1}, r'line 6: search "m00000-001" has a second purchase'),
        ("options", 3, {"product": "new"}, r'line 5: input.markets has no product "new" in market "m00000"'),
        ("consumers", 1, {"firm": "new"}, r'no row for consumer "0" at firm "firm B" in market "m00000"'),
        ("consumers", 1, {"firm": "firm A"}, r"consumers.csv, line 3: this consumer and firm already have a row"),
        ("consumers", slice(None), {"weight": 50.0}, r'weights of market "m00000" sum to 5000'),
    ],
)
def test_a_bad_row_is_named(simulated, table, row, values, message):
    with pytest.raises(InputError, match=message):
        fit_frames(edited(simulated, table, row, **values), MARKET_SPEC)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({}, r'too few instruments: 1 .* "price", "cost distance" need 2'),
        (
            {"instruments": "input_cost + I(2 * input_cost - quality)"},
            r'"I\(2 \* input_cost - quality\)" is collinear with "quality", "input_cost"',
        ),
        ({"instruments": "input_cost + log(price)"}, r'"log\(price\)" uses "price", which is endogenous'),
        ({"weight": "estimate"}, "shares alone cannot identify spec.weight"),
        ({"cost": "1", "demographics": []}, "shares alone cannot tell its intercept"),
        ({"random_utility": "prise"}, 'Did you mean "price"'),
        (
            {"instruments": "input_cost + C(product)", "absorb": "product"},
            r'"C\(product\)\[T.firm B\]" does not vary once',
        ),
        ({"weight": 0.3, "method": "closed_form"}, "a closed form needs"),
    ],
)
def test_a_model_that_shares_cannot_identify_is_refused(simulated, spec, message):
    with pytest.raises(InputError, match=message):
        fit_frames({name: simulated[name] for name in ("markets", "consumers")}, MARKET_SPEC | spec)


def test_shares_beyond_what_search_allows_name_the_market(simulated):
    with pytest.raises(InputError, match=r'No mean utilities give the shares of market "m00001"'):
        fit_frames(edited(simulated, "markets", 4, share=0.8), MARKET_SPEC | {"weight": 0})
