"""The stored run of format 1 forecasts as the release that stored it did, within the particles' Monte Carlo error.

A customer's id seeds their particles, so copies of one history under other ids are independent replicates. For each
view and each column of numbers, `many-views/predicted.csv` has the mean and the sd of the release's answers for
`RECORDED_COPIES` copies, with `every_view=True` and `PARTICLES`. It is never made again.
"""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from tests.bounds import assert_near, seed

import sojourn
from sojourn.models.paths.estimation.structure import Structure
from sojourn.models.paths.fitted import Fitted
from sojourn.models.paths.predict import predictor
from sojourn.schemas.events import SESSION
from sojourn.schemas.paths import PathsJob

STORED = Path(__file__).parents[1] / "product" / "format-1" / "paths"
PARTICLES = 256
RECORDED_COPIES = 100
COPIES = 6


@pytest.fixture(scope="module")
def run():
    return sojourn.load(STORED / "run")


def assert_as_released(job, result):
    events = pd.read_csv(STORED / "many-views" / "events.csv", parse_dates=["time"]).assign(**{SESSION: 0})
    released = pd.read_csv(STORED / "many-views" / "predicted.csv")
    predict = predictor(PathsJob.model_validate(job), SimpleNamespace(result=result)).question("predict")
    answers = []
    for number in range(COPIES):
        renamed = events.assign(customer=events["customer"] + f" again {seed(number)}")
        answer = predict({"events": renamed}, every_view=True, particles=PARTICLES)
        answers.append(answer[released["column"].unique()].to_numpy().ravel(order="F"))
    error = released["sd"] * np.sqrt(1 / COPIES + 1 / RECORDED_COPIES)
    # The estimate of a tiny probability is far from normal.
    assert_near(np.mean(answers, axis=0), released["mean"], error, bias=1e-3, freedom=RECORDED_COPIES - 1)


def test_many_views_are_forecast_as_they_were(run):
    assert_as_released(run.job, run.result)


@pytest.mark.parametrize("part", ["covariate", "lag"])
def test_one_misread_coefficient_is_caught(run, part):
    """In one state, one coefficient of one category's utility is off by 0.2."""
    fitted = Fitted.load(run.result.files)
    structure = Structure.of(fitted.encoding)
    columns = {"covariate": structure.covariates - 1, "lag": structure.lags.start}
    fitted.draws["weights"][:, :, 0, 0, columns[part]] += 0.2
    with pytest.raises(AssertionError, match="too far"):
        assert_as_released(run.job, replace(run.result, files=fitted.files()))
