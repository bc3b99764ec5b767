"""Whole runs, from raw files through Spark and Dask."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from tests.bounds import (
    assert_clearly_positive,
    assert_near,
    assert_not_negative,
    assert_recovered,
    estimate_error,
    score_error,
    seed,
    with_truth,
)
from tests.paths.logs import PAGES, log_of
from upath import UPath

import sojourn
from sojourn.engine.chains import EngineChains
from sojourn.engine.cluster import embedded
from sojourn.jobs.loading import load_task
from sojourn.jobs.simulate import write_simulation
from sojourn.models.paths import model as paths
from sojourn.models.paths.estimates.labels import relabel
from sojourn.models.paths.estimation.hamiltonian import TARGET_ACCEPTANCE
from sojourn.models.paths.evaluate.holdout import validation_losses
from sojourn.models.paths.fitted import Fitted
from sojourn.models.paths.simulate.shop import CATEGORIES
from sojourn.models.paths.simulate.simulate import simulate
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import SESSION
from sojourn.schemas.tables import NEW

SHORT = {"fit.chains": 2, "holdout.fraction": 0, "fit.checkpoint_every": "0s"}
LENGTHS = {"fit.warmup": 6, "fit.draws": 8}


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    write_simulation(simulate(800, seed()), UPath(folder), overwrite=False)
    return folder


@pytest.fixture(scope="module")
def fitted(shop, client, spark):
    settings = {"fit.chains": 2, "fit.warmup": 200, "fit.draws": 200}
    return sojourn.run(shop / "job.toml", shop / "run", settings=settings, client=client, spark=spark, quiet=True)


@pytest.fixture(scope="module")
def history(shop):
    """The events of a customer who came back, and of some others."""
    log = pd.read_csv(shop / "events" / "part-00000.csv.gz")
    days = log["time"].str[:10].groupby(log["customer"]).nunique()
    return log[log["customer"] == days.idxmax()], log[log["customer"].isin([days.idxmax(), *days.index[:40]])]


@pytest.fixture(scope="module")
def short_run(tmp_path_factory, client, spark):
    """Run a small shop's job for a few sweeps. Each new folder is given the first one's ETL."""
    folder = tmp_path_factory.mktemp("stall")
    write_simulation(simulate(60, seed()), UPath(folder), overwrite=False)

    def run(name, client=client, lengths=LENGTHS, **settings):
        if (done := next(folder.glob("*/_work"), None)) and not (folder / name).exists():
            shutil.copytree(done, folder / name / "_work", ignore=shutil.ignore_patterns("checkpoints"))
        where = {"client": client, "spark": spark, "quiet": True}
        return sojourn.run(folder / "job.toml", folder / name, settings=SHORT | lengths | settings, **where)

    return run


def test_the_truth_is_recovered(shop, fitted):
    truth = pd.read_csv(shop / "truth.csv", dtype={"group": str}, keep_default_na=False)
    both = with_truth(fitted.estimates, truth)
    # A state's share is estimated for these customers, and true of all.
    share, views = fitted.table("customers").dropna()[["state_2", "views"]].to_numpy().T
    sampling = np.linalg.norm(views * (share - np.average(share, weights=views))) / views.sum()
    both["se"] = np.hypot(both["se"], sampling * (both["parameter"] == "state_share"))
    ceilings = {
        "parameter == 'prediction' and truth > 1": 0.8,
        "parameter == 'prediction' and truth < 1": 0.04,
        "parameter in ['start', 'state_share']": 0.05,
        "parameter == 'switch_rate'": 0.07,
        "term == 'discount' and group.str.contains('catalogue|product')": 0.6,
        "parameter in ['utility', 'demographic', 'lag']": np.inf,  # so few choices leave many of them to the prior
    }
    assert_recovered(both, ceilings)


def test_the_holdout_beats_the_chains_and_is_calibrated(fitted):
    holdout = fitted.summary["holdout"]
    ours = holdout["model"]
    assert (
        ours["log_loss"]
        < holdout["xgboost"]["log_loss"]
        < holdout["markov1"]["log_loss"]
        < holdout["markov0"]["log_loss"]
    )
    assert_clearly_positive(ours["log_loss_below_markov1"], score_error(ours, "log_loss_below_markov1"))
    difference = holdout["markov1"]["minus_model"]
    assert difference["log_loss"] == pytest.approx(holdout["markov1"]["log_loss"] - ours["log_loss"])
    assert ours["observations"] == fitted.summary["fit"]["observations_held_out"] > 0
    assert ours["hit_rate"] > holdout["markov1"]["hit_rate"]
    assert ours["auc"] > 0.5
    for name in ("two_step_hit_rate", "auc"):
        assert_not_negative(ours[name] - holdout["markov1"][name], score_error(ours, name))
    rates = ["conversion_predicted_rate_3", "conversion_observed_rate_3"]
    (of_the_fit,) = estimate_error(fitted.estimates.query("term == 'conversion'"))
    error = np.hypot(score_error(ours, rates[1]), of_the_fit)
    assert_near(ours[rates[0]], ours[rates[1]], error, ceiling=0.05)


def test_the_run_folder(fitted):
    data = fitted.summary["data"]
    customers = fitted.table("customers")
    assert data["rows_read"] == data["views"] == sum(data["pages"].values())
    assert len(customers) == fitted.summary["fit"]["customers"]
    share = np.average(customers["state_2"].fillna(0), weights=customers["views"])
    assert share == pytest.approx(fitted.estimates.query("parameter == 'state_share'")["estimate"].iloc[1], abs=0.005)
    assert fitted.report.read_text().count("<svg") == 8


def test_the_posterior_has_the_acceptance_rates(fitted):
    stats = fitted.posterior["sample_stats"]
    rates = stats["acceptance_rate"].mean(["chain", "draw"]).to_series()
    assert set(rates.index) == {"hamiltonian", "hamiltonian_stationarity", "states", "weights"}
    assert rates.between(0, 1, inclusive="right").all() and rates["states"] < 1
    assert rates["hamiltonian"] == pytest.approx(TARGET_ACCEPTANCE, abs=0.15)
    assert stats["diverging"].shape == (2, 200) and stats["diverging"].mean() < 0.1


def test_a_prediction_uses_only_the_past(fitted, history):
    events = history[0]
    whole = fitted.predict(events, every_view=True)
    assert len(whole) == len(events) and (whole["depth"] == 1).sum() > 1
    np.testing.assert_allclose(whole.filter(like="next_").sum(axis=1), 1, rtol=1e-5)
    for views in (1, len(events) // 2, len(events)):
        pd.testing.assert_frame_equal(fitted.predict(events[:views]), whole[views - 1 : views].reset_index(drop=True))


def test_a_batch_agrees_with_a_live_visit(fitted, history, tmp_path, client, spark):
    assert (
        sojourn.predict(fitted, history[1], tmp_path / "out.parquet", client=client, spark=spark, quiet=True)
        == history[1]["customer"].nunique()
    )
    live = fitted.predict(history[0])
    batch = pd.read_parquet(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(batch[batch["customer"] == live["customer"][0]].reset_index(drop=True), live)


def test_the_nightly_loss_is_that_of_the_predictions(shop, fitted, history):
    job = load_task(shop / "job.toml", {"holdout.fraction": 0.999}).job
    events = history[0].assign(
        time=pd.to_datetime(history[0]["time"]), **{SESSION: 0, NEW: np.arange(len(history[0])) >= 2}
    )
    predicted = fitted.predict(history[0], every_view=True)
    choices = predicted["category"].shift(-1).where(predicted["depth"].shift(-1) > 1, "exit")
    expected = [predicted[f"next_{choice}"][view] for view, choice in choices[2:-1].items()]
    assert len(expected) > 1 and np.isfinite(expected).all()
    np.testing.assert_allclose(np.exp(-validation_losses(job, fitted, {"events": events})["loss"]), expected, atol=0.02)
    assert validation_losses(job, fitted, {"events": events.assign(**{NEW: False})}).empty


def test_questions_about_a_live_visit(fitted):
    def visit(*pages):
        urls = {"catalogue": "catalogue/a", "product": "product/1", "cart": "cart", "order": "thank-you"}
        return log_of(new=" ".join(urls.get(page, page) for page in pages)).assign(discount=0.5, device="mobile")

    browsing, buying, done = (
        fitted.predict(visit(*pages)).iloc[0]
        for pages in (["catalogue"] * 3, ["product", "product", "cart"], ["cart", "order"])
    )
    assert (browsing["state"], buying["state"]) == (1, 2)
    assert browsing["conversion"] < buying["conversion"] < done["conversion"] == 1
    ahead = fitted.compute("pages_ahead", visit("catalogue"), steps=300)
    assert (1 - ahead["at_exit"]).sum() == pytest.approx(fitted.predict(visit("catalogue"))["views_left"][0], rel=0.02)
    assert fitted.predict(visit("never-seen"))["category"].tolist() == ["other"]
    assert fitted.predict(visit("far.example")).empty
    with pytest.warns(UserWarning, match='never saw "watch"'):
        on_a_watch = fitted.predict(visit("cart").assign(device="watch"))
    pd.testing.assert_frame_equal(on_a_watch, fitted.predict(visit("cart").assign(device=None)))
    with pytest.raises(InputError, match='"steps" has the value 0'):
        fitted.compute("pages_ahead", visit("cart"), steps=0)


def test_one_worker_and_an_interruption_change_nothing(short_run, monkeypatch, service_log):
    """The interruption falls in the second set of chains."""
    monkeypatch.setattr("sojourn.models.paths.fit.chains.lengths", lambda steps, warm, sets: (2, 8, 2 - sets))
    monkeypatch.setattr("sojourn.models.paths.fit.chains.RESTART_R_HAT", 0)
    expected = short_run("two", lengths={})
    checkpoint = EngineChains._checkpoint
    sweeps = []

    def interrupted(chains):
        sweeps.append(chains.sweeps)
        if len(sweeps) == 16:
            raise KeyboardInterrupt
        checkpoint(chains)

    monkeypatch.setattr(EngineChains, "_checkpoint", interrupted)
    monkeypatch.setattr("sojourn.engine.chains.CHECKPOINT_COST", 1e9)
    with pytest.raises(KeyboardInterrupt):
        short_run("one", lengths={})
    with embedded(1, service_log) as alone:
        resumed = short_run("one", alone, lengths={})
    assert sweeps[16:] == list(range(6, 11))
    assert resumed.summary["fit"]["restarted"] and "started again" in " ".join(resumed.summary["warnings"])
    assert resumed.posterior.identical(expected.posterior)
    pd.testing.assert_frame_equal(resumed.table("customers"), expected.table("customers"))


def test_a_later_fit_starts_warm_and_keeps_the_labels(fitted, short_run, monkeypatch):
    """The earlier fit has its states the other way round, lacks a covariate, and was restarted."""
    fit = Fitted.load(fitted.result.files)
    swapped = replace(fit, draws=relabel(fit.draws, np.broadcast_to([1, 0], fit.draws["rate_scale"].shape)))
    previous = replace(fitted.result, files=swapped.files(), fit={"restarted": True})
    estimate = paths.MODEL.estimate
    warm = replace(paths.MODEL, estimate=lambda job, data: estimate(job, replace(data, previous=previous)))
    monkeypatch.setattr(paths, "MODEL", warm)
    later = short_run("later", **{"spec.covariates": "weekend + log(depth) + discount"})
    # A discount draws one state to products and the other to the catalogue, so this changes sign with the labels.
    discounts = (
        run.posterior["posterior"]["utility"].sel(term="discount", category=CATEGORIES[:2]) for run in (fitted, later)
    )
    before, after = (draws.values @ [1, -1] @ [1, -1] for draws in discounts)
    error = before.std() * np.sqrt(fitted.summary["fit"]["steps"] / later.summary["fit"]["steps"])
    assert before.mean() < 0 < after.mean()
    assert_near(after.mean(), -before.mean(), error)
    assert later.summary["fit"]["restarted"]
    assert any("go on from an earlier fit" in warning for warning in later.summary["warnings"])


@pytest.mark.parametrize(
    ("spec", "parameters"),
    [
        ({"states": 1, "lag": False, "heterogeneity": False, "current_page": False}, set()),
        ({"switching": "customer", "latent_classes": True, "lag": False}, {"customer_sd", "state_share", "start"}),
    ],
)
def test_restricted_models(short_run, spec, parameters):
    run = short_run(f"{len(parameters)}", **{f"spec.{key}": value for key, value in spec.items()})
    assert set(run.estimates["parameter"]) == {"prediction", "utility", "demographic", "covariance", *parameters}
    assert np.isfinite(run.estimates["estimate"]).all()


def test_a_tiny_awkward_log(tmp_path, client, spark):
    """Single views, tied times, a bad URL, a category that never occurs, no conversion, and a shard with nobody."""
    log = log_of(a="product | product product help | help | product far.example | help product")
    log.loc[2, "time"], log.loc[len(log)] = log["time"][1], ("a", log["time"][0], "::")
    log.assign(number=log.index).to_csv(tmp_path / "log.csv", index=False)
    source = {"path": str(tmp_path / "log.csv"), "max_unreadable": 0.5}
    job = {"model": "paths", "input": {"events": source}, "pages": PAGES, "spec": {"states": 3}}
    run = sojourn.run(job, tmp_path / "run", settings=SHORT | LENGTHS, client=client, spark=spark, quiet=True)
    data = run.summary["data"]
    warnings = " ".join(run.summary["warnings"])
    assert data["set_aside"] == {"duplicate": 0, "bad_url": 1}
    counts = {"views": 8, "views_elsewhere": 1, "tied_views": 1, "visits": 5, "visits_of_one_view": 3, "open_visits": 1}
    assert {name: data[name] for name in counts} == counts
    for told in ("order is arbitrary", 'category "cart"', "Nobody reached", '"::" is no URL'):
        assert told in warnings
    assert "conversion" not in run.predict(log[:1])
    assert np.isfinite(run.estimates["estimate"]).all()
