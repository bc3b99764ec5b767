"""A log that does not say where on its page a product stood."""

import numpy as np
import pandas as pd
import pytest

import sojourn
from sojourn.jobs.simulate import write_simulation
from sojourn.models.journey.simulate.simulate import simulate
from sojourn.store.files import locate


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("no_rank")
    write_simulation(simulate(400, seed=1), locate(folder / "input"), overwrite=False)
    return folder


@pytest.fixture(scope="module")
def events(folder):
    return pd.read_csv(folder / "input/events/part-00000.csv.gz", dtype="str")


@pytest.fixture(scope="module")
def run(folder, events, client, spark):
    settings = {"spec.contexts": 2, "fit.chains": 1, "fit.warmup": 40, "fit.draws": 40}
    inputs = {"events": events.drop(columns="rank")}
    return sojourn.run(
        folder / "input/job.toml", folder / "run", inputs=inputs, settings=settings, client=client, spark=spark
    )


def test_the_fit_has_no_rank_effect_and_says_so(run):
    assert "rank" not in set(run.estimates["parameter"])
    assert np.isfinite(run.estimates["estimate"]).all()
    assert any(warning.startswith("The log has no ranks that vary") for warning in run.summary["warnings"])
    assert run.findings
    assert not any("rank" in finding for finding in run.findings)
    assert "no rank effect" in run.report.read_text()


def test_the_attributes_are_still_estimated(run):
    preferences = run.estimates.query("parameter == 'preference'").set_index("term")
    assert preferences.loc["log(price)", "upper"] < 0
    assert run.summary["holdout"]["model"]["log_loss"] < run.summary["holdout"]["popular"]["log_loss"]


def test_a_forecast_needs_no_rank(run, events):
    customer = events.loc[events["event"] == "click", "customer"].iloc[0]
    own = events[events["customer"] == customer]
    for given in (own, own.drop(columns="rank")):
        probability = run.predict(given)["purchase_probability"]
        assert len(probability) > 0
        assert probability.between(0, 1, inclusive="neither").all()
