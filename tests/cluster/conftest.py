import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from sojourn.jobs import cli

SCRIPT = Path(__file__).parents[2] / "deploy/cluster.sh"


@pytest.fixture(scope="session")
def free_port():
    def free_port():
        with socket.create_server(("127.0.0.1", 0)) as server:
            return server.getsockname()[1]

    return free_port


@pytest.fixture(scope="session")
def until():
    def until(condition, seconds=900):
        deadline = time.monotonic() + seconds
        while not (found := condition()):
            assert time.monotonic() < deadline
            time.sleep(0.05)
        return found

    return until


@pytest.fixture
def cluster(tmp_path, free_port):
    """Start clusters with the script. After the test, stopping one must leave no process behind."""

    def stop(folder, environment):
        subprocess.run([SCRIPT, "stop", folder], env=environment, check=True)
        left = [
            p
            for p in psutil.process_iter(["environ"])
            if (p.info["environ"] or {}).get("SOJOURN_CLUSTER") == str(folder)
        ]
        assert left == []

    def start(name="cluster", **variables):
        folder = (tmp_path / name).resolve()
        environment = os.environ | {
            "PYTHON": sys.executable,
            "DASK_PORT": str(free_port()),
            "SPARK_PORT": str(free_port()),
        }
        environment = {
            name: value for name, value in environment.items() if not name.startswith("PYSPARK_GATEWAY")
        } | variables
        environment["JAVA_TOOL_OPTIONS"] = "-XX:TieredStopAtLevel=1"  # so short a job gains nothing from more
        stack.callback(stop, folder, environment)
        started = subprocess.run(
            [SCRIPT, "start", folder], env=environment, stdout=subprocess.PIPE, text=True, check=True
        )
        options = started.stdout.split()
        return SimpleNamespace(
            options=options,
            scheduler=options[:2],
            process=lambda name: psutil.Process(int((folder / f"{name}.pid").read_text())),
        )

    with ExitStack() as stack:
        yield start


@pytest.fixture
def command(monkeypatch, capsys):
    """Run `sojourn` in this process, and give its exit status and output."""
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["sojourn", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            cli.main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return command
