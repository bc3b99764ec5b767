from types import SimpleNamespace

import pandas as pd
import pytest
from tests.bounds import seed

import sojourn
from sojourn.jobs.simulate import write_simulation
from sojourn.models.journey.simulate.simulate import simulate
from sojourn.store.files import locate


@pytest.fixture(scope="session")
def travel(tmp_path_factory, client, spark):
    """A raw simulated log with four contexts, filters, customer effects and round trips, and its run."""
    folder = tmp_path_factory.mktemp("travel")
    simulation = simulate(3000, seed())
    write_simulation(simulation, locate(folder / "input"), overwrite=False)
    settings = {"seed": seed(1), "fit.chains": 2, "fit.warmup": 150, "fit.draws": 200}
    run = sojourn.run(folder / "input/job.toml", folder / "run", settings=settings, client=client, spark=spark)
    events = pd.read_csv(folder / "input/events/part-00000.csv.gz", dtype="str")
    return SimpleNamespace(run=run, truth=simulation.truth, events=events, folder=folder)
