"""What `check` expects of a job."""

import numpy as np
import pandas as pd
import pytest

from sojourn.jobs.check import check
from sojourn.jobs.expectation import Expectation
from sojourn.jobs.loading import load_task
from sojourn.jobs.simulate import write_simulation
from sojourn.modelling.cost import sweeps
from sojourn.models import NAMES, get_model
from sojourn.schemas.job import Fit
from sojourn.store.files import locate


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet"])
def test_the_rows_are_told_from_the_start_of_some_files(tmp_path, suffix):
    rng, sizes = np.random.default_rng(0), [150_000] + [3000] * 11
    for number, size in enumerate(sizes):
        rows = pd.DataFrame({"flight": rng.integers(1e6, size=size), "price": rng.uniform(50, 99, size), "bookings": 1})
        path = tmp_path / f"{number:02}.{suffix}"
        rows.to_parquet(path) if suffix == "parquet" else rows.to_csv(path, index=False)
    checked = check(load_task({"model": "demand", "input": {"bookings": {"path": str(tmp_path)}}}))
    assert checked.expectation.rows == pytest.approx(sum(sizes), rel=0.1)


def test_sweeps_follow_the_job_or_else_the_model():
    assert sweeps(Fit(chains=2), 10, 20, 3).tolist() == [60, 480]
    assert sweeps(Fit(chains=2, warmup=5), 10, 20, 3).tolist() == [50, 330]
    assert sweeps(Fit(chains=2, warmup=5, draws=7), 10, 20, 3).tolist() == [24, 24]


@pytest.mark.parametrize("model", NAMES)
def test_more_rows_cost_more_and_more_cores_save_time(tmp_path, model):
    write_simulation(get_model(model).simulate(500, 0), locate(tmp_path), overwrite=True)
    task = load_task(tmp_path / "job.toml")
    small, large, wide = (
        Expectation.of(task, dict.fromkeys(task.plans, rows), cores) for rows, cores in ((1e8, 2), (1e9, 2), (1e9, 8))
    )
    assert 5 * small.least_seconds < large.least_seconds == pytest.approx(4 * wide.least_seconds, rel=0.01)
    assert small.memory < large.memory < wide.memory
    assert "GB of memory" in str(check(task).expectation)


def test_the_sentence():
    expected = "For about 1,000,000 rows on 2 cores, expect 90 seconds to 3 hours, and 4.3 GB of memory."
    assert str(Expectation(1_006_382, 2, 90.2, 10_000, 4.26e9)) == expected
