import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from tests.bounds import assert_near, seed
from tests.demand.fitting import fitted, job_with, row

from sojourn.jobs.init import draft_job
from sojourn.jobs.loading import load_task
from sojourn.schemas.job import Bootstrap

FACTORS = "C(route) + C(booking_day) + C(departure_day)"

# The same knots and the same weight of the penalty, which mgcv must be told not to rescale.
MGCV = """
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[1])
knots <- list(days_to_departure = min(rows$days_to_departure) + diff(range(rows$days_to_departure)) * (-3:12) / 9)
fit <- mgcv::gam(bookings ~ price + booking_day + s(days_to_departure, bs = "ps", k = 12), poisson, rows,
                 knots = knots, sp = as.numeric(arguments[2]), control = list(scalePenalty = FALSE))
grid <- transform(rows[rep(1, 121), ], days_to_departure = seq(knots[[1]][4], knots[[1]][13], length.out = 121))
cat(sprintf("%.10f", c(coef(fit)["price"], sum(fit$edf), predict(fit, grid, type = "terms")[, 3])))
"""


@pytest.fixture(scope="module")
def flights(shared):
    return pd.read_csv(shared / "data" / "flights" / "bookings.csv.gz")


@pytest.mark.parametrize(
    ("days", "log_likelihood", "price", "se", "dispersion"),
    [
        (" + C(days_to_departure)", -393025.906, -0.0031144, 0.000089, 2.178),
        ("", -413144.917, 0.0003979, 0.000068, 2.404),
    ],
)
def test_one_segment_matches_the_reference_values(flights, days, log_likelihood, price, se, dispersion):
    result = fitted(job_with(baseline=FACTORS + days, segments=1, instrument=None), flights)
    assert result.fit["log_likelihood"] == pytest.approx(log_likelihood, abs=5e-4)
    assert result.fit["dispersion"] == pytest.approx(dispersion, abs=5e-4)
    assert row(result, "price", "1").estimate == pytest.approx(price, abs=5e-8)
    assert row(result, "price", "1").se == pytest.approx(se, abs=5e-7)
    assert any("Demand rises with price" in warning for warning in result.warnings) == (price > 0)


def test_the_bootstrap_error_is_near_the_clustered_one(flights):
    spec = {"baseline": FACTORS + " + C(days_to_departure)", "segments": 1, "instrument": None}
    result = fitted(job_with({"seed": seed(1), "bootstrap.replicates": 60}, **spec), flights)
    assert_near(np.log(row(result, "price", "1").se / 0.000089), 0, (2 * 59) ** -0.5)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R with mgcv is not installed")
def test_a_spline_agrees_with_mgcv(flights, tmp_path):
    rows = flights[flights["route"] == "AUS_BOS"].head(10_000)
    result = fitted(job_with(baseline="C(booking_day) + s(days_to_departure)", segments=1, instrument=None), rows)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "fit.R").write_text(MGCV)
    weight = str(result.fit["splines"][0]["penalty"])
    printed = subprocess.check_output(["Rscript", tmp_path / "fit.R", tmp_path / "rows.csv", weight], text=True)
    price, degrees_of_freedom, *curve = map(float, printed.split())
    ours = pd.DataFrame(json.loads(result.files["curves.json"])).query("curve == 'baseline'")
    assert row(result, "price", "1").estimate == pytest.approx(price, rel=1e-4)
    assert result.fit["degrees_of_freedom"] == pytest.approx(degrees_of_freedom, abs=1e-3)
    np.testing.assert_allclose(ours["estimate"], curve, atol=1e-4)


@pytest.mark.slow
def test_the_job_that_init_drafts_comes_within_1_percent_of_xgboost(shared, flights, tmp_path):
    text, blanks = draft_job("demand", [str(shared / "data" / "flights" / "bookings.csv.gz")], None)
    (tmp_path / "job.toml").write_text(text)
    job = load_task(tmp_path / "job.toml").job
    assert not blanks
    assert job.spec.family == "negative_binomial"
    holdout = fitted(job.model_copy(update={"bootstrap": Bootstrap()}), flights).holdout
    assert holdout["model"]["deviance"] < 1.01 * holdout["xgboost"]["deviance"]
