import tomllib
from collections import defaultdict

import pandas as pd
import pytest
from tests.bounds import seed

import sojourn
from sojourn.jobs.simulate import write_simulation
from sojourn.models.messages.simulate.simulate import simulate
from sojourn.store.files import locate

SMALL = {
    "seed": seed(1),
    "spec.segments": 2,
    "spec.starts": 1,
    "spec.covariates": "1",
    "spec.history_covariates": "1",
    "spec.history": {"days_since_purchase": "normal", "spend": "lognormal"},
    "spec.decay.carry_over": 0.6,
    "spec.decay.engagement": 0.7,
    "holdout.fraction": 0,
    "fit.chains": 2,
    "fit.warmup": 5,
    "fit.draws": 15,
}


@pytest.fixture(scope="session")
def simulated(client, tmp_path_factory):
    """A simulated campaign from raw files to report, and its folder."""
    folder = tmp_path_factory.mktemp("messages")
    write_simulation(simulate(4000, seed()), locate(folder / "input"), overwrite=True)
    settings = {
        "seed": seed(1),
        "fit.chains": 2,
        "fit.draws": 120,
        "spec.segments": [1, 3, 5, 8],
        "spec.starts": 2,
        "holdout.fraction": 0,
    }
    settings |= {"spec.decay.carry_over": [0.3, 0.6, 0.9], "spec.decay.engagement": [0.4, 0.7, 0.9]}
    return sojourn.run(folder / "input/job.toml", folder / "run", settings=settings, client=client, quiet=True), folder


@pytest.fixture
def tables():
    """The tables of a tiny campaign, for a test to spoil."""
    parts = defaultdict(list)
    for name, rows in simulate(250, seed(1)).parts:
        parts[name].append(rows)
    return {name: pd.concat(rows, ignore_index=True) for name, rows in parts.items()}


@pytest.fixture
def fit(client, tables, tmp_path):
    """Run a short job on `tables`, as they are by then."""

    def run(settings=(), out="run", **where):
        job = tomllib.loads(simulate(1, 1).job)
        for name, rows in tables.items():
            job["input"][name]["path"] = str(tmp_path / f"{name}.csv")
            if not (tmp_path / f"{name}.csv").exists():
                rows.to_csv(tmp_path / f"{name}.csv", index=False)
        where = where or {"client": client}
        return sojourn.run(job, tmp_path / out, settings=SMALL | dict(settings), quiet=True, **where)

    return run
