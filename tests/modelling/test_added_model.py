"""The model of docs/adding-a-model.md, installed as its own package, and models that break the rules."""

import os
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tests.bounds import assert_clearly_positive, assert_recovered, score_error, seed, with_truth

import sojourn
from sojourn.jobs.init import draft_job
from sojourn.jobs.simulate import write_simulation
from sojourn.modelling.holdout import is_held_out
from sojourn.models import get_model, model_names
from sojourn.store.files import locate
from sojourn.testing import check_model

PACKAGE = Path(__file__).parents[2] / "examples/conversion"
BRIEF = {"fit.chains": 2, "fit.warmup": 5, "fit.draws": 10, "fit.max_shards": 2}


@pytest.fixture(scope="module", autouse=True)
def installed(tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, "--target", site, PACKAGE], check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(site)
        patch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
        yield


def test_it_is_found_through_its_entry_point_and_is_small():
    assert model_names()[-1] == "conversion"
    with pytest.raises(sojourn.InputError, match='Did you mean "conversion"'):
        get_model("conversoin")
    assert sum(len(path.read_text().splitlines()) for path in PACKAGE.rglob("*.py")) < 400


def test_it_passes_the_check():
    check_model("conversion", size=200, settings=BRIEF)


def test_init_run_predict_and_nightly(tmp_path):
    simulation = get_model("conversion").simulate(1500, seed())
    write_simulation(simulation, locate(tmp_path), overwrite=False)
    text, left = draft_job("conversion", [str(tmp_path / "visits")], tmp_path)
    assert left == []
    (job := tmp_path / "drafted.toml").write_text(text)
    where = {"workers": 0, "quiet": True}

    run = sojourn.run(job, tmp_path / "run", settings={"fit.chains": 2}, **where)
    assert run.summary["fit"]["converged"]
    assert_recovered(
        with_truth(run.estimates, simulation.truth), {"term == 'discount'": 0.7, "term != 'discount'": 0.15}
    )
    gap = run.summary["holdout"]["constant"]["minus_model"]
    assert_clearly_positive(-gap["auc"], score_error(gap, "auc"))
    assert "multiplies the odds" in run.report.read_text()

    command = [sys.executable, "-m", "sojourn", "questions", run.path]
    assert "change: New values by column" in subprocess.run(command, capture_output=True, text=True).stdout
    assert sojourn.predict(run, None, tmp_path / "scores.csv", **where) == 9000

    assert sojourn.nightly(job, tmp_path / "registry", settings={"fit.chains": 2}, **where).promoted
    ((_, more),) = get_model("conversion").simulate(500, seed(1)).parts
    more.assign(customer="new " + more["customer"]).to_csv(tmp_path / "visits/more.csv", index=False)
    night = sojourn.nightly(job, tmp_path / "registry", settings={"fit.chains": 2}, **where)
    assert night.promoted
    assert [check.passed for check in night.checks if check.name == "holdout"] == [True]


def test_new_levels_and_an_empty_holdout_are_warned_of(tmp_path, capsys):
    write_simulation(get_model("conversion").simulate(100, 0), locate(tmp_path), overwrite=False)
    settings = BRIEF | {"holdout.fraction": 1e-9, "holdout.refit": True}
    run = sojourn.run(tmp_path / "job.toml", tmp_path / "run", settings=settings, workers=0, quiet=True)
    assert "No visits fell into the holdout" in " ".join(run.summary["warnings"])
    visits = pd.DataFrame({"customer": ["a", "b", "c"], "discount": 0.1, "device": ["desktop", "watch", "phone"]})
    sojourn.predict(run, visits, tmp_path / "scores.csv", workers=0)
    assert 'spec.covariates: the fit never saw "watch" in device' in capsys.readouterr().err
    desktop, watch, phone = pd.read_csv(tmp_path / "scores.csv").sort_values("customer")["probability"]
    assert min(desktop, phone) < watch < max(desktop, phone)
    with pytest.warns(UserWarning, match='never saw "phoen"'):
        run.what_if(visits[:1], change={"device": "phoen", "discount": "discount / 2"})


def lacking_a_key(model):
    def estimate(job, data):
        result = model.estimate(job, data)
        return replace(result, fit={key: value for key, value in result.fit.items() if key != "observations"})

    return replace(model, estimate=estimate)


def depending_on_the_run(model):
    fits = []

    def estimate(job, data):
        fits.append(result := model.estimate(job, data))
        return replace(result, estimates=result.estimates.assign(se=len(fits)))

    return replace(model, estimate=estimate)


@pytest.mark.parametrize(
    ("spoil", "message"), [(lacking_a_key, "observations"), (depending_on_the_run, "any number of workers")]
)
def test_the_check_catches_a_faulty_model(spoil, message, monkeypatch):
    monkeypatch.setattr("sojourn_conversion.model.MODEL", spoil(get_model("conversion")))
    with pytest.raises(AssertionError, match=message):
        check_model("conversion", size=100, settings=BRIEF)


@pytest.fixture
def second_night(tmp_path):
    """Runs a second night, on 100 more customers, and gives its check of the holdout."""
    model, registry = get_model("conversion"), tmp_path / "registry"
    write_simulation(model.simulate(300, 0), locate(tmp_path), overwrite=False)
    night = partial(sojourn.nightly, tmp_path / "job.toml", registry, force=True, workers=0, quiet=True)
    night(settings=BRIEF | {"spec.covariates": "discount", "holdout.fraction": 0.5})
    ((_, more),) = model.simulate(100, 1).parts
    more.assign(customer="new " + more["customer"]).to_csv(tmp_path / "visits/more.csv", index=False)
    return lambda: {one.name: one for one in night(settings=BRIEF | {"holdout.fraction": 0.5}).checks}["holdout"]


def test_a_column_that_the_job_gains_makes_no_old_row_new(second_night):
    held_out = is_held_out([f"new c{number}" for number in range(100)], 0.5, 0).sum()
    assert f"On {6 * held_out} cases" in second_night().detail


@pytest.mark.parametrize("loss", [np.nan, np.inf])
def test_a_candidate_with_no_finite_loss_fails_the_gate(loss, second_night, monkeypatch):
    model = get_model("conversion")

    def losses(job, run, shard):
        found = model.losses(job, run, shard)
        return found.assign(loss=loss) if "device" in job.spec.covariates else found

    monkeypatch.setattr("sojourn_conversion.model.MODEL", replace(model, losses=losses))
    check = second_night()
    assert check.passed is False
    assert "no finite loss" in check.detail
