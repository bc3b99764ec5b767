"""The `sojourn` command as its user meets it."""

import json
import shutil
import signal
import subprocess
import sys
import time

import pandas as pd
import psutil
import pytest
import xarray as xr

import sojourn
from sojourn.jobs import cli, resources
from sojourn.jobs.loading import load_task
from sojourn.jobs.pipeline import execute
from sojourn.jobs.progress import Reporter
from sojourn.jobs.simulate import write_simulation
from sojourn.models.journey.simulate.simulate import simulate
from sojourn.store.files import locate
from sojourn.store.folder import RunFolder

COMMAND = [sys.executable, "-m", "sojourn.jobs.cli"]
JOB = 'model = "journey"\n[input.events]\npath = "log.csv"\n[spec]\nattributes = "log(price) + size"\n'
LOG = """customer,time,event,product,price,size
a,2026-03-01T10:00:00Z,impression,x,10,1
a,2026-03-01T10:00:00Z,impression,y,20,3
a,2026-03-01T10:00:00Z,impression,z,35,2
a,2026-03-01T10:01:00Z,click,y,20,3
"""


@pytest.fixture
def fails(tmp_path, client, monkeypatch, capsys):
    """Run a job that must end with status 2 before Spark starts, and give its message."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(resources, "spark_session", lambda *_: pytest.fail("Spark was started"))
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def fails(job=JOB, log=LOG):
        (tmp_path / "job.toml").write_text(job)
        (tmp_path / "log.csv").write_text(log)
        monkeypatch.setattr(
            sys, "argv", ["sojourn", "run", "job.toml", "--out=run", f"--scheduler={client.scheduler.address}"]
        )
        with pytest.raises(SystemExit) as stop:
            cli.main()
        errors = [line for line in capsys.readouterr().err.splitlines() if line.startswith("Error: ")]
        assert (stop.value.code, len(errors)) == (2, 1)
        return errors[0]

    return fails


FAULTS = {
    "missing file": (JOB.replace("log.csv", "logs.csv"), LOG, "logs.csv"),
    "missing column": (JOB.replace("price", "prise"), LOG, 'Did you mean "price"?'),
    "misspelt key": (JOB + "context = 3", LOG, 'Did you mean "contexts"?'),
    "empty log": (JOB, LOG.splitlines()[0], "input.events is empty"),
    "no clicks": (JOB, LOG.replace("click", "view"), "The log has no clicks"),
    "collinear": (JOB.replace("size", "size + I(2 * size)"), LOG, '"I(2 * size)" is collinear with "size"'),
    "log of zero": (JOB, LOG.replace("z,35", "z,0"), "log.csv, line 4: spec.attributes: log(price) is not a finite"),
    "code in a formula": (JOB.replace("size", "open(size)"), LOG, 'calls "open"'),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_gets_one_clear_message(fails, fault):
    job, log, message = FAULTS[fault]
    assert message in fails(job, log)


def test_a_folder_with_other_files_or_another_run_is_left_alone(fails, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/notes.txt").write_text("mine")
    assert "not a Sojourn run" in fails()
    assert [path.name for path in (tmp_path / "run").iterdir()] == ["notes.txt"]

    manifest = json.dumps({"format": 1, "status": "complete", "job": load_task("job.toml", {"seed": 5}).keys})
    (tmp_path / "run/manifest.json").write_text(manifest)
    assert "seed differs. Choose another --out, or pass --overwrite" in fails()
    assert (tmp_path / "run/manifest.json").read_text() == manifest


def test_help_loads_no_numerical_library():
    script = "import sys, sojourn.jobs.cli; assert not {'numpy', 'pandas', 'pydantic'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_killed_run_goes_on_with_one_worker_to_the_draws_of_two(tmp_path, client, spark):
    write_simulation(simulate(200, seed=3), locate(tmp_path / "input"), overwrite=False)
    job = tmp_path / "input/job.toml"
    fit = '[fit]\nchains = 2\nwarmup = 10\ndraws = 60\ncheckpoint_every = "0s"\n'
    job.write_text(job.read_text().replace("fraction = 0.2", "fraction = 0") + fit)
    where = resources.Where(client=client, spark=spark)
    execute(load_task(job), RunFolder(locate(tmp_path / "whole")), "etl", where, False, Reporter(quiet=True))
    shutil.copytree(tmp_path / "whole", tmp_path / "killed")
    whole = sojourn.run(job, tmp_path / "whole", client=client, spark=spark, quiet=True)

    command = [*COMMAND, "run", job, "--out", tmp_path / "killed", "--workers", "1"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as first:
        while not list(tmp_path.glob("killed/_work/checkpoints/*/journey/*/globals.npz")):
            assert first.poll() is None
            time.sleep(0.02)
        for process in [psutil.Process(first.pid), *psutil.Process(first.pid).children(recursive=True)]:
            process.kill()
    with pytest.raises(sojourn.InputError, match="Finish it with `sojourn run`"):
        sojourn.load(tmp_path / "killed")
    second = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Going on from the checkpoint" in second.stderr

    resumed = sojourn.load(tmp_path / "killed")
    xr.testing.assert_identical(resumed.posterior, whole.posterior)
    pd.testing.assert_frame_equal(resumed.table("journeys"), whole.table("journeys"))
    assert resumed.result.files == whole.result.files

    # So few draws have not converged, and the terminal, the summary and the report all say so.
    assert not resumed.summary["fit"]["converged"]
    assert all(
        "not converged" in text for text in (second.stderr, resumed.summary["warnings"][0], resumed.report.read_text())
    )
