"""From raw files to the report, on a real cluster."""

import numpy as np
import pandas as pd
import pytest
from tests.bounds import (
    assert_calibrated,
    assert_near,
    assert_not_negative,
    assert_recovered,
    score_error,
    seed,
    with_truth,
)
from tests.demand.fitting import row
from tests.demand.seeded import simulated
from upath import UPath

import sojourn
from sojourn.engine import solver
from sojourn.engine.cluster import embedded
from sojourn.jobs.simulate import write_simulation
from sojourn.models.demand import simulate
from sojourn.models.demand.encoding.ranges import Bounds
from sojourn.models.demand.estimation import bootstrap
from sojourn.models.demand.predict.pricing import DemandCurves
from sojourn.schemas.errors import InputError
from sojourn.statistics.streams import generator

ROWS = 30_000
SETTINGS = {"spec.segments": [1, 2], "spec.starts": 2, "bootstrap.replicates": 24, "holdout.fraction": 0.15}
SETTINGS |= {"seed": seed(1), "fit.chains": 2, "fit.warmup": 40, "fit.draws": 120}
QUICK = {"spec.segments": 2, "spec.starts": 1, "bootstrap.replicates": 20, "fit.chains": 1, "fit.warmup": 2}
QUICK |= {"fit.draws": 3, "holdout.fraction": 0}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    write_simulation(simulate.simulate(ROWS, seed()), UPath(folder), overwrite=False)
    return folder / "job.toml"


@pytest.fixture(scope="module")
def run(job, client):
    return sojourn.run(job, job.parent / "run", settings=SETTINGS, client=client, quiet=True)


def test_the_truth_is_recovered_from_raw_files(job, run):
    truth = pd.read_csv(job.parent / "truth.csv", keep_default_na=False)
    both = with_truth(run.estimates, truth)
    resampled = {
        "parameter in ['price', 'control']": 0.0015,
        "parameter == 'first_stage'": 0.02,
        "parameter == 'baseline'": 0.07,
        "parameter == 'mix'": 0.18,
    }
    assert_recovered(both, resampled, freedom=SETTINGS["bootstrap.replicates"] - 1)
    assert_recovered(both, {"parameter == 'spearman'": 0.11})
    assert_calibrated(both.query("parameter == 'spearman'"), together=2)
    assert row(run, "spearman", "all", "06-10 ~ 06-10").lower > row(run, "spearman", "all", "06-10 ~ 18-22").upper


def test_the_run_folder_tells_the_whole_story(run):
    data, fit, holdout = (run.summary[part] for part in ("data", "fit", "holdout"))
    assert (data["rows_used"], fit["rows"] + holdout["model"]["rows"]) == (ROWS, ROWS)
    assert (fit["observations"], fit["observations_held_out"]) == (fit["rows"], holdout["model"]["observations"])
    regression = holdout["poisson"]
    assert regression["minus_model"]["deviance"] == pytest.approx(regression["deviance_above_model"])
    assert (fit["converged"], fit["segments"], fit["failed_replicates"]) == (True, 2, 0)
    assert holdout["model"]["deviance"] < holdout["poisson"]["deviance"]
    assert_not_negative(
        holdout["xgboost"]["deviance_above_model"], score_error(holdout["xgboost"], "deviance_above_model")
    )
    assert holdout["xgboost"]["predicted_rate"] == pytest.approx(holdout["model"]["observed_rate"], rel=0.1)
    gaps = run.posterior["posterior"]["price"].diff("price_term")
    assert gaps.size == SETTINGS["bootstrap.replicates"]
    assert (gaps < 0).all()
    table = run.table("fitted")
    assert list(table)[:3] == ["_file", "_line", "flight"]
    assert (table["residual"] ** 2).sum() / (len(table) - fit["degrees_of_freedom"]) == pytest.approx(fit["dispersion"])
    assert table["flight"].nunique() == fit["clusters"] < data["flights"]
    page = run.report.read_text()
    for part in [
        "first stage&#39;s smooth",
        "mix&#39;s smooth",
        "booking curve",
        "mix of segments",
        "XGBoost",
        "BIC",
        "between slots",
    ]:
        assert part in page


def test_the_copula_reports_its_acceptance_rate(run):
    rate = run.posterior["sample_stats"]["acceptance_rate"].sel(move="correlation")
    spearman = run.posterior["dependence"]["spearman"]
    assert rate.shape == spearman.shape[:2]
    has_moved = spearman.diff("draw") != 0
    # All five strata have the same pairs of slots, and each accepts or rejects once a sweep.
    assert_near(has_moved.mean(), rate.values.mean(), 0.5 / np.sqrt(5 * rate.size))


def test_one_worker_and_an_interruption_change_nothing(job, client, service_log, tmp_path, monkeypatch):
    whole = sojourn.run(job, tmp_path / "two", settings=QUICK, client=client, quiet=True)
    replicate = bootstrap.replicate
    begun = []
    stop_at = 12

    def watched(selection, curvature, drawn):
        begun.append(drawn.key[-1])
        if drawn.key[-1] == stop_at:
            raise KeyboardInterrupt
        return replicate(selection, curvature, drawn)

    monkeypatch.setattr(bootstrap, "replicate", watched)
    monkeypatch.setattr(solver, "AT_ONCE", 4)
    with embedded(1, service_log) as one:
        with pytest.raises(KeyboardInterrupt):
            sojourn.run(job, tmp_path / "one", settings=QUICK, client=one, quiet=True)
        begun = []
        stop_at = None
        resumed = sojourn.run(job, tmp_path / "one", settings=QUICK, client=one, quiet=True)
    # With four at once, at least nine had finished when number 12 began. Those that end together can make it more.
    assert set(range(12, 20)) <= set(begun) and len(begun) <= 20 - 9
    pd.testing.assert_frame_equal(resumed.estimates, whole.estimates, check_exact=True)
    assert resumed.posterior.equals(whole.posterior)


def test_predictions_are_the_response_to_a_price_that_is_set(run):
    rows = simulated(ROWS).sample(400, random_state=0).drop(columns=["bookings", "bid_price", "flight"])
    fitted = simulated(ROWS)
    shocks = np.exp(np.outer(simulate.CONTROL_EFFECTS[2], fitted["price"] - simulate.expected_price(fitted)))
    effect_error = run.estimates.query("parameter == 'price'")["se"].max()
    # Twice the Poisson error, since flights of one day move together.
    level_error = 2 / np.sqrt(fitted["bookings"].sum())
    for price in (70, 160):
        truth = shocks.mean(axis=1) @ simulate.segment_rates(rows.assign(price=price), 2)
        predicted = run.predict(rows.assign(price=price))["expected_bookings"]
        # The level of demand is known best at the usual price, and the price effects' error grows from there.
        error = np.hypot(level_error, effect_error * (price - np.average(fitted["price"], weights=fitted["bookings"])))
        assert_near(np.log(predicted.sum() / truth.sum()), 0, error, ceiling=0.1)
        assert np.corrcoef(predicted, truth)[0, 1] > 0.98
    at = run.predict(rows, cost=30)
    nearby = run.what_if(rows, price=1.0001)
    assert at[["elasticity", "best_margin"]].notna().all(axis=None)
    np.testing.assert_allclose(
        (nearby["new_bookings"] / at["expected_bookings"] - 1) * 1e4, at["elasticity"], rtol=1e-3
    )
    assert (at["best_margin"] >= at["margin"]).all()
    np.testing.assert_allclose(
        run.predict(rows.assign(price=at["best_price"].array), cost=30)["margin"], at["best_margin"]
    )


def test_predictions_say_where_they_go_beyond_the_data(run, client, tmp_path):
    rows = simulated(ROWS).head(4).copy()
    rows.loc[1, "booking_day"] = "holiday"
    rows.loc[2, "price"] = 5000
    rows.loc[3, "days_to_departure"] = 400
    rows.to_csv(tmp_path / "new.csv", index=False)
    sojourn.predict(run, tmp_path / "new.csv", tmp_path / "out.parquet", client=client, quiet=True)
    answer = pd.read_parquet(tmp_path / "out.parquet")
    assert answer["note"].tolist() == ["", "unseen level", "price beyond those seen", "beyond a spline's range"]
    assert answer["expected_bookings"].gt(0).all()
    with pytest.raises(InputError, match='line 3: "price" is 0'):
        run.predict(rows.assign(price=[90, 90, 0, 90]))
    with pytest.raises(InputError, match="a factor above 0"):
        run.what_if(rows, price=-5)


def test_a_new_level_is_warned_of_and_lies_among_the_known_ones(run):
    rows = simulated(ROWS).iloc[[0] * 8].assign(booking_day=[*simulate.WEEKDAYS, "holiday"])
    with pytest.warns(UserWarning, match='spec.baseline: the fit never saw "holiday"'):
        *known, new = run.predict(rows)["expected_bookings"]
    assert min(known) < new < max(known)


def test_a_change_to_the_price_is_the_same_as_its_factor(run):
    rows = simulated(ROWS).sample(50, random_state=0)
    by_factor = run.what_if(rows, price=1.05)
    assert (by_factor["new_bookings"] < by_factor["expected_bookings"]).all()
    pd.testing.assert_frame_equal(run.what_if(rows, change={"price": "price * 1.05"}), by_factor)


def test_a_change_to_any_columns_is_the_prediction_for_the_changed_rows(run):
    rows = simulated(ROWS).sample(50, random_state=0)
    change = {"days_to_departure": "days_to_departure / 2", "day_type": "weekend", "hour": 8}
    changed = rows.assign(days_to_departure=rows["days_to_departure"] / 2, day_type="weekend", hour=8)
    answer = run.what_if(rows, change=change, price=0.9)
    before = run.predict(rows)["expected_bookings"]
    after = run.predict(changed.assign(price=0.9 * rows["price"]))["expected_bookings"]
    np.testing.assert_allclose(answer["expected_bookings"], before, equal_nan=False)
    np.testing.assert_allclose(answer["new_bookings"], after, equal_nan=False)
    assert set(run.what_if(rows, change={"booking_day": "holiday"})["note"]) == {"unseen level"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "what_if needs a change"),
        ({"change": {"bid_price": 50}}, '"bid_price", which is no column that what_if can change'),
        ({"change": {"price": "price - 9000"}}, 'After the change, .*line .*: "price" is -.*must be above zero'),
        ({"change": {"price": 80}, "price": 1.1}, "Give only one"),
    ],
)
def test_a_faulty_change_is_refused(run, options, message):
    with pytest.raises(InputError, match=message):
        run.what_if(simulated(ROWS).head(3), **options)


def test_the_best_price_is_the_highest_of_several_peaks():
    rng = generator(0)
    demand = DemandCurves(rng.normal([0, 3, 6], 1.5, (200, 3)), np.array([-0.002, -0.015, -0.07]))
    cost = rng.uniform(0, 20, 200)
    grid = np.linspace(10, 450, 2000)
    best = demand.best_price(cost, Bounds(np.full(200, 10.0), np.full(200, 450.0)))
    margins = np.array([(p - cost) * demand.bookings(np.full(200, p)) for p in grid])
    assert ((best - cost) * demand.bookings(best) >= margins.max(axis=0) * (1 - 1e-12)).all()
    assert np.histogram(best, [10, 50, 449, 450])[0].all()
    single = DemandCurves(np.zeros((3, 1)), np.array([-0.01]))
    bounds = Bounds(np.array([110.0, 20, 110]), np.array([300.0, 200, 280]))
    np.testing.assert_allclose(single.best_price(np.array([0.0, 50, 900]), bounds), [110, 150, 280])


def test_groups_are_fitted_scored_refitted_and_reported(client, tmp_path):
    rows = simulated(8000, 1).assign(route=lambda rows: np.where(rows["hour"] < 14, "<b>early", "=late"))
    rows.loc[5, "days_to_departure"] = None
    job = {"model": "demand", "spec": {"baseline": "days_to_departure", "by": "route"}}
    job["holdout"] = {"fraction": 0.3, "refit": True}
    run = sojourn.run(job, tmp_path / "run", inputs={"bookings": rows}, client=client, quiet=True)
    assert run.summary["data"]["set_aside"]["no_days_to_departure"] == 1
    assert (run.summary["fit"]["rows"], set(run.summary["fit"]["groups"])) == (7999, {"<b>early", "=late"})
    assert 0 < run.summary["holdout"]["model"]["rows"] < 4000
    assert "price is taken as exogenous" in run.report.read_text()
    assert "<b>early" not in run.report.read_text()
    answer = run.predict(rows.head(2).assign(route=["new", "=late"]))
    assert answer["note"].tolist() == ["unseen group", ""]
    assert answer["elasticity"][1] == pytest.approx(row(run, "price", "=late/1").estimate * rows["price"][1])
