"""The same answer on any cluster, after an interruption, and from a warm start; and the job's options."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from tests.bounds import assert_near, assert_recovered

from sojourn.engine.chains import EngineChains
from sojourn.jobs.check import check
from sojourn.jobs.init import draft_job
from sojourn.jobs.live import live_rows
from sojourn.jobs.loading import load_task
from sojourn.models.messages.evaluate.holdout import score_holdout
from sojourn.schemas.job import Holdout
from sojourn.schemas.tables import NEW


def test_two_workers_resume_what_one_began_with_identical_results(fit, monkeypatch):
    settings = {"spec.segments": [2, 3], "spec.decay.carry_over": [0.3, 0.6], "fit.checkpoint_every": "0s"}
    whole = fit(settings, "whole")
    checkpoint, done = EngineChains._checkpoint, []

    def interrupted(chains):
        done.append(chains.sweeps)
        if len(done) == 12:
            raise KeyboardInterrupt
        return checkpoint(chains)

    monkeypatch.setattr(EngineChains, "_checkpoint", interrupted)
    monkeypatch.setattr("sojourn.engine.chains.CHECKPOINT_COST", 1e9)
    with pytest.raises(KeyboardInterrupt):
        fit(settings, "resumed", workers=1)
    resumed = fit(settings, "resumed")
    assert done[10:13] == [11, 12, 12]
    pd.testing.assert_frame_equal(resumed.estimates, whole.estimates, check_exact=True)
    assert resumed.posterior.equals(whole.posterior)


def test_a_refit_uses_all_customers_and_keeps_the_labels(fit, monkeypatch):
    before = []

    def recording(job, fitted, *rest):
        before.append(fitted)
        return score_holdout(job, fitted, *rest)

    monkeypatch.setattr("sojourn.models.messages.fit.score_holdout", recording)
    run = fit({"holdout.fraction": 0.3, "holdout.refit": True, "spec.segments": [4, 5], "spec.starts": 3})
    assert run.summary["fit"]["customers"] == 250
    holdout = run.summary["holdout"]
    assert set(holdout) == {"model", "logit", "xgboost"}
    difference = holdout["logit"]["log_loss"] - holdout["model"]["log_loss"]
    assert holdout["logit"]["minus_model"]["log_loss"] == pytest.approx(difference)
    assert 0 < holdout["model"]["observations"] < run.summary["fit"]["observations"] == run.summary["data"]["sends"]
    customers = run.table("customers").merge(pd.read_csv(run.job["input"]["customers"]["path"][0]))
    assert (before[0].segments(customers) + 1 == customers["segment"]).mean() > 0.9
    members = run.table("segmentations")
    assert members["segments"].value_counts().to_dict() == {4: 250, 5: 250}
    assert len(members[members["segments"] == run.summary["fit"]["segments"]].merge(customers)) == 250


def test_the_nightly_gate_gets_the_loss_of_each_new_held_out_send(simulated):
    run = simulated[0]
    task = run.task_for(None)
    rows, losses = live_rows(task, {}), []
    job = task.job.model_copy(update={"holdout": Holdout(fraction=1 - 1e-12)})
    late = rows["sends"]["time"] > "2026-04-10"
    for new in (late, ~late):
        losses.append(task.model.losses(job, run, rows | {"sends": rows["sends"].assign(**{NEW: new})}))
        assert new.any()
        assert losses[-1].index.tolist() == new.index[new].tolist()
    assert pd.concat(losses)["loss"].sum() == pytest.approx(-run.summary["fit"]["log_likelihood"])


def test_three_stages_and_the_barest_model_which_ignores_past_sends(fit, tables):
    sends = tables["sends"]
    sends["clicked"] = sends["purchased"] | (sends["opened"] & (sends.index % 3 == 0))
    off = dict.fromkeys(
        ["spec.carry_over", "spec.engagement", "spec.earlier_purchase", "spec.message_residuals"], False
    )
    bare = {"spec.components": "1", "spec.segment_covariates": "1", "spec.history": {}, "spec.segments": 1}
    run = fit(off | bare | {"spec.stages": ["opened", "clicked", "purchased"]})
    effects = run.estimates.query("parameter == 'effect'")
    assert effects["term"].tolist() == ["Intercept"] * 3
    # A probability is a product over the stages so far. The prior is worth less than one send that passes.
    stages = ["opened", "clicked", "purchased"]
    error = np.sqrt((effects["se"] ** 2 / effects["ess"]).cumsum())
    predicted = run.predict()
    pd.testing.assert_frame_equal(run.predict({"sends": sends}), predicted)
    ratios = predicted[stages].iloc[0] / sends[stages].mean()
    assert_near(np.log(ratios), 0, error, ceiling=0.15, bias=1 / sends[stages].sum().to_numpy())


def test_engagement_can_have_a_fitted_coefficient(fit):
    """With the true segments and covariates, since differences between customers that are left out inflate it."""
    history = {"days_since_open": "normal", "days_since_purchase": "normal", "spend": "lognormal"}
    whole = {"spec.history": history, "spec.segments": 5, "spec.starts": 3, "spec.covariates": "C(age)"}
    rows = fit(whole | {"spec.engagement": "fitted"}).estimates.assign(truth=1)
    assert_recovered(rows, {"term == 'engagement' and group == 'opened'": 0.25})


def test_a_drafted_job_passes_the_check(tables, tmp_path):
    names = {"customer": "Subscriber ID", "message": "Campaign", "time": "Sent at", "opened": "Was opened"}
    for name, rows in tables.items():
        rows.drop(columns="true_segment", errors="ignore").rename(columns=names).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    text, left = draft_job("messages", sorted(map(str, tmp_path.iterdir())), None)
    spec = tomllib.loads(text)["spec"]
    assert left == []
    assert spec["stages"] == ["Was_opened", "purchased"]
    assert spec["covariates"] == "C(age) + C(income) + member"
    assert spec["history"]["orders"] == "com_poisson"
    assert spec["history"]["spend"] == "lognormal"
    assert spec["components"].count("+") == 8
    assert all("separation" in warning for warning in check(load_task(tomllib.loads(text))).warnings)
