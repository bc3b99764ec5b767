"""Known parameters from raw simulated files, and independent values on the e-mail test."""

import json

import numpy as np
import pandas as pd
import pytest
from tests.bounds import assert_calibrated, assert_near, assert_recovered, seed, with_truth

import sojourn
from sojourn.modelling.estimates import from_draws

# Maximum likelihood by statsmodels, with standard errors.
EMAIL = {
    "recency": [(-0.0485, 0.0039), (-0.009, 0.014)],
    "log(history)": [(0.092, 0.015), (0.091, 0.053)],
    "newbie": [(-0.458, 0.027), (0.163, 0.100)],
    "womens": [(1.035, 0.053), (0.013, 0.198)],
    "menswear": [(0.495, 0.043), (0.228, 0.167)],
    "menswear:womens": [(-0.436, 0.054), (-0.083, 0.207)],
}


@pytest.fixture(scope="module")
def compared(simulated):
    run, folder = simulated
    truth = pd.read_csv(folder / "input/truth.csv", dtype={"group": str}, keep_default_na=False)
    return with_truth(run.estimates, truth)


def test_the_segments_and_their_number_are_recovered(simulated, compared):
    run, folder = simulated
    assert run.summary["fit"]["segments"] == 5
    customers = run.table("customers").merge(pd.read_csv(next((folder / "input/customers").iterdir())))
    assert (customers["segment"] == customers["true_segment"]).mean() > 0.98
    ceilings = {"parameter == 'segment_share'": 0.015, "parameter == 'history' and group == ''": np.inf}
    for column, ceiling in {"days_since_open": 0.3, "days_since_purchase": 1.5, "spend": 1.0, "orders": 0.4}.items():
        ceilings[f"term == '{column}'"] = ceiling
    assert_recovered(compared, ceilings)
    assert_calibrated(compared.query("parameter == 'history'"), together=2)
    families = run.summary["fit"]["count_families"]["fitted"]
    assert families["com_poisson"] > families["poisson"] + 0.05


def test_effects_and_decay_rates_are_recovered(simulated, compared):
    decay = compared[compared["parameter"] == "decay"]
    assert len(decay) == 2
    assert decay["estimate"].tolist() == decay["truth"].tolist()
    ceilings = {
        "parameter == 'effect' and group == 'opened'": 0.15,
        "parameter == 'effect' and group == 'purchased'": 0.45,
        "term == 'carry_over' and group == 'opened'": 0.025,
        "parameter == 'segment_effect' and group.str.startswith('opened')": 0.25,
        "parameter == 'segment_effect' and group.str.startswith('purchased')": 0.8,
    }
    assert_recovered(compared, ceilings)
    assert_calibrated(compared.query("parameter in ['effect', 'segment_effect']"), together=5)
    assert simulated[0].estimates.query("parameter == 'effect'")["r_hat"].max(skipna=False) < 1.15


def test_the_report_and_the_path_tell_the_story(simulated):
    run, _ = simulated
    page = run.report.read_text()
    for part in (
        "Customers seem to tire of messages",
        "Segment profiles",
        "Effect on “opened” by segment",
        "The merges",
        "Fatigue",
        "The segments at each size",
    ):
        assert part in page
    path = json.loads(run.result.files["path.json"])
    assert [stop["segments"] for stop in path["stops"]] == [8, 5, 3, 1]
    assert len(path["merges"]) == 7
    assert run.posterior["posterior"]["segment_effect"].shape == (2, 120, 2, 5, 11)


def test_the_path_keeps_members_and_profiles_at_every_size(simulated):
    run, folder = simulated
    customers = pd.concat(map(pd.read_csv, (folder / "input/customers").iterdir()))
    members = run.table("segmentations").merge(customers)
    chosen = members[members["segments"] == run.summary["fit"]["segments"]].merge(run.table("customers"))
    assert len(chosen) == len(customers)

    leaf = members[members["segments"] == 8].set_index("customer")["label"]
    for stop in json.loads(run.result.files["path.json"])["stops"]:
        assert sorted(number for profile in stop["profiles"] for number in profile["leaves"]) == list(range(1, 9))
        of_size = members[members["segments"] == stop["segments"]]
        for profile in stop["profiles"]:
            own = of_size[(of_size["segment"] == profile["segment"]) & (of_size["label"] == profile["label"])]
            assert len(own) == profile["customers"]
            assert leaf[own["customer"]].isin(profile["label"].split("+")).mean() > 0.8
            assert profile["typical"]["days_since_open"] == pytest.approx(own["days_since_open"].mean(), abs=0.5)


def test_the_simulation_passes_for_randomised(simulated):
    assignment = json.loads(simulated[0].result.files["assignment.json"])
    assert {verdict["basis"] for verdict in assignment["components"].values()} <= {"random", "untimed"}
    assert (assignment["messages"]["differences"], assignment["within_periods"]) == ([], [])


def test_one_segment_matches_the_independent_values(client, shared, tmp_path):
    settings = {"seed": seed(1), "holdout.fraction": 0, "spec.segments": 1, "fit.chains": 1}
    run = sojourn.run(
        shared / "examples/email_messages.toml",
        tmp_path,
        settings=settings | {"fit.draws": 200},
        client=client,
        quiet=True,
    )
    values, errors = np.array(list(EMAIL.values())).T.reshape(2, -1)
    draws = run.posterior["posterior"]["effect"].sel(stage=["visited", "purchased"], term=list(EMAIL)).values
    scaled = (draws.reshape(1, 200, -1) - values) / errors
    # The reference is a rounded mode, with no prior.
    for power, expected in ((1, 0), (2, 1)):
        moment = from_draws("moment", scaled**power, 2 * list(EMAIL))
        assert_near(
            moment["estimate"], expected, moment["se"] / np.sqrt(moment["ess"]), ceiling=0.25 * power, bias=0.15
        )
    assert run.summary["data"]["reached"] == {"visited": 7132, "purchased": 456}
    assert run.summary["fit"]["auc"]["visited"] == pytest.approx(0.622, abs=0.0005)
    assert any("cannot be estimated" in warning and "carry-over" in warning for warning in run.summary["warnings"])


def test_the_example_runs_as_it_is(client, shared, tmp_path):
    run = sojourn.run(shared / "examples/email_messages.toml", tmp_path, client=client, quiet=True)
    assert run.summary["fit"]["converged"]
    assert not any("random" in warning for warning in run.summary["warnings"])
    holdout = run.summary["holdout"]
    assert holdout["model"]["auc"] == pytest.approx(holdout["xgboost"]["auc"], abs=0.02)
    assert holdout["model"]["log_loss"] == pytest.approx(holdout["logit"]["log_loss"], abs=0.002)
    # In the raw data, the men's e-mail gets 1.6 more visits in 100 than the two on average.
    low, high = holdout["model"]["intervals"]["visited_policy_gain"]
    assert 0 < low < 0.016 < high
    assert "ROC and calibration for “purchased”" in run.report.read_text()


def test_the_acceptance_rates_are_recorded(simulated):
    """Purchases are rare, so they get the independence step."""
    rates = simulated[0].posterior["sample_stats"]["acceptance_rate"]
    assert rates["move"].values.tolist() == ["independence", "scales"]
    means = rates.mean(["chain", "draw"], skipna=False)
    assert ((means > 0.02) & (means < 1)).all()
