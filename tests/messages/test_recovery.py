"""Known parameters from raw simulated files, and independent values on the e-mail test."""

import json

import numpy as np
import pandas as pd
import pytest

import sojourn
from sojourn.jobs.simulate import beside_truth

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
    both = beside_truth(run.estimates, truth)
    assert len(both) == len(truth)
    return both


def test_the_segments_and_their_number_are_recovered(simulated, compared):
    run, folder = simulated
    assert run.summary["fit"]["segments"] == 5
    customers = run.table("customers").merge(pd.read_csv(next((folder / "input/customers").iterdir())))
    assert (customers["segment"] == customers["true_segment"]).mean() > 0.98
    typical = compared[compared["parameter"].isin(["history", "history_spread"]) & ~compared["term"].str.contains(":")]
    np.testing.assert_allclose(typical["estimate"], typical["truth"], rtol=0.1)
    families = run.summary["fit"]["count_families"]["fitted"]
    assert families["com_poisson"] > families["poisson"] + 0.05


def test_effects_and_decay_rates_are_recovered(simulated, compared):
    decay = compared[compared["parameter"] == "decay"]
    assert decay["estimate"].tolist() == decay["truth"].tolist()
    for parameter in ("effect", "segment_effect", "history"):
        rows = compared[compared["parameter"] == parameter]
        assert rows["truth"].between(rows["lower"], rows["upper"]).mean() > 0.85
    opens = compared[compared["group"].str.startswith("opened/") & (compared["term"] != "Intercept")]
    assert np.corrcoef(opens["truth"], opens["estimate"])[0, 1] > 0.85
    assert simulated[0].estimates.query("parameter == 'effect'")["r_hat"].max() < 1.15


def test_the_report_and_the_path_tell_the_story(simulated):
    run, _ = simulated
    page = run.report.read_text()
    for part in (
        "Customers tire of messages",
        "Segment profiles",
        "Effect on “opened” by segment",
        "The merges",
        "Fatigue",
    ):
        assert part in page
    path = json.loads(run.result.files["path.json"])
    assert [stop["segments"] for stop in path["stops"]] == [8, 5, 3, 1]
    assert len(path["merges"]) == 7
    assert run.posterior["posterior"]["segment_effect"].shape == (2, 120, 2, 5, 11)


def test_one_segment_matches_the_independent_values(client, shared, tmp_path):
    settings = {"holdout.fraction": 0, "spec.segments": 1, "fit.chains": 1}
    run = sojourn.run(
        shared / "examples/email_messages.toml",
        tmp_path,
        settings=settings | {"fit.draws": 200},
        client=client,
        quiet=True,
    )
    effects = run.estimates.query("parameter == 'effect'").set_index(["term", "group"])
    for term, values in EMAIL.items():
        for stage, (value, se) in zip(["visited", "purchased"], values, strict=True):
            assert effects.loc[(term, stage), "estimate"] == pytest.approx(value, abs=se / 2)
            assert effects.loc[(term, stage), "se"] == pytest.approx(se, rel=0.3)
    assert run.summary["data"]["reached"] == {"visited": 7132, "purchased": 456}
    assert run.summary["fit"]["auc"]["visited"] == pytest.approx(0.622, abs=0.0005)
    assert any("cannot be estimated" in warning and "carry-over" in warning for warning in run.summary["warnings"])


def test_the_example_runs_as_it_is(client, shared, tmp_path):
    run = sojourn.run(shared / "examples/email_messages.toml", tmp_path, client=client, quiet=True)
    assert run.summary["fit"]["converged"]
    holdout = run.summary["holdout"]
    assert holdout["model"]["auc"] == pytest.approx(holdout["xgboost"]["auc"], abs=0.02)
    assert holdout["model"]["log_loss"] == pytest.approx(holdout["logit"]["log_loss"], abs=0.002)
    # In the raw data, the men's e-mail gets 1.6 more visits in 100 than the two on average.
    low, high = holdout["model"]["intervals"]["visited_policy_gain"]
    assert 0 < low < 0.016 < high
    assert "ROC and calibration for “purchased”" in run.report.read_text()
