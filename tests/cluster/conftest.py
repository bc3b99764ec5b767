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
from moto.server import ThreadedMotoServer
from tests.cluster.flights import JOB, bookings

import sojourn
from sojourn.jobs import cli
from sojourn.store.files import locate
from sojourn.store.registry import Registry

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


@pytest.fixture
def site(tmp_path, client, command):
    """A job with a first night behind it."""

    class Site:
        job, registry = tmp_path / "job.toml", Registry(locate(tmp_path / "registry"))
        arguments = ("nightly", job, "--registry", tmp_path / "registry", "--scheduler", client.scheduler.address)

        def add(self, night, rows=None):
            (bookings(night) if rows is None else rows).to_csv(tmp_path / f"bookings/{night}.csv", index=False)

        def night(self, *more):
            return command(*self.arguments, *more)

        def rows_in_use(self):
            return sojourn.load(self.registry.path).summary["data"]["rows_used"]

    (tmp_path / "bookings").mkdir()
    Site.job.write_text(JOB)
    Site().add(1)
    assert Site().night().status == 0
    return Site()


@pytest.fixture
def store(monkeypatch, free_port):
    """An S3 server of our own, which keeps its objects when it is stopped and started again."""
    port, running = free_port(), []
    keys = {"ACCESS_KEY_ID": "id", "SECRET_ACCESS_KEY": "hunter2", "DEFAULT_REGION": "us-east-1"}
    for name, value in (keys | {"EC2_METADATA_DISABLED": "true", "ENDPOINT_URL": f"http://127.0.0.1:{port}"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("no_proxy", ",".join(filter(None, ["127.0.0.1", os.environ.get("no_proxy")])))

    def start():
        running.append(ThreadedMotoServer("127.0.0.1", port, verbose=False))
        running[0].start()

    def stop():
        server = running.pop()
        server.stop()
        server._server.server_close()  # or connections would still be taken, and left unanswered

    start()
    yield SimpleNamespace(start=start, stop=stop, is_up=lambda: bool(running))
    if running:
        stop()


@pytest.fixture
def bucket(store):
    from sojourn.store.s3 import RetryingS3

    RetryingS3.clear_instance_cache()
    shop = locate("s3://shop")
    shop.fs.mkdir("shop")
    yield shop
    if not store.is_up():
        store.start()
    shop.fs.rm("shop", recursive=True)
    RetryingS3.clear_instance_cache()
