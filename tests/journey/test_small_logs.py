"""A log that is too short for a holdout, and that lacks some values."""

import tomllib

import pytest

import sojourn
from sojourn.models.journey.simulate.simulate import JOB, simulate


@pytest.fixture(scope="module")
def events():
    events = next(simulate(150, seed=1).parts)[1].drop_duplicates().reset_index(drop=True)
    events.loc[events.index[events["event"] == "impression"][:7], "price"] = None
    return events


@pytest.fixture(scope="module")
def run(events, tmp_path_factory, client, spark):
    settings = {"journeys.gap": "365d", "spec.contexts": 1, "fit.chains": 1, "fit.warmup": 10, "fit.draws": 10}
    settings["spec.attributes"] = "log(price) + leg_hours"
    inputs = {
        "events": events.assign(leg_hours=events["return_hours"].fillna(5).mask(events["page_type"] == "outbound"))
    }
    job = tomllib.loads(JOB)
    job["spec"]["hidden"] = {"outbound": ["leg_hours"]}
    return sojourn.run(
        job, tmp_path_factory.mktemp("short"), inputs=inputs, settings=settings, client=client, spark=spark
    )


def test_with_too_few_journeys_for_a_holdout_all_are_fitted(run):
    assert run.summary["holdout"] == {}
    assert run.summary["fit"]["journeys"] == run.summary["data"]["journeys"] > 0
    warnings = " ".join(run.summary["warnings"])
    assert "No journeys fell into the holdout" in warnings
    assert "shorten journeys.gap" in warnings


def test_a_missing_attribute_is_warned_of_and_a_hidden_one_is_not(run):
    expected = 'spec.attributes: up to 7 shown products lack "log(price)", and count as average.'
    assert [warning for warning in run.summary["warnings"] if " lack " in warning] == [expected]
