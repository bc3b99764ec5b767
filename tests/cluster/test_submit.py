"""Jobs on clusters that deploy/cluster.sh starts."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import dask
import psutil
import pyspark
import pytest
import xarray as xr
from distributed import Security

import sojourn
from sojourn.jobs.simulate import write_simulation
from sojourn.models.journey.simulate.simulate import simulate
from sojourn.store.files import locate


@pytest.fixture(scope="module")
def embedded(tmp_path_factory, client, spark):
    """A small journey job, and its run here."""
    folder = tmp_path_factory.mktemp("submitted")
    write_simulation(simulate(200, seed=4), locate(folder / "input"), overwrite=False)
    job = folder / "input/job.toml"
    fit = '[fit]\nchains = 2\nwarmup = 10\ndraws = 150\ncheckpoint_every = "0s"\n'
    secret = 'path = "events"\nstorage_options = { token = "hunter2" }'
    job.write_text(job.read_text().replace("fraction = 0.2", "fraction = 0").replace('path = "events"', secret) + fit)
    return job, sojourn.run(job, folder / "run", client=client, spark=spark, quiet=True)


def test_a_submitted_job_outlives_its_client_and_a_scheduler(embedded, cluster, command, until, tmp_path):
    (job, expected), out, first = embedded, tmp_path / "run", cluster()
    submit = [sys.executable, "-m", "sojourn", "submit", job, "--out", out]
    name = subprocess.run([*submit, *first.options], stdout=subprocess.PIPE, text=True, check=True).stdout.strip()
    assert "Cancel it" in command("submit", job, "--out", out, *first.scheduler).err

    def sampling():
        status = json.loads(command("status", name, "--json", *first.scheduler).out)
        assert status["state"] == "running", command("logs", name, *first.scheduler).out
        return status if status["stage"] == "Sampling" and status["done"] > 10 else None

    status = until(sampling)
    assert (status["total"], status["out"]) == (160, str(out))
    assert status["seconds_left"] >= 0
    assert "cancelled" in command("cancel", name, *first.scheduler).out
    assert "Building sessions and journeys in Spark: done" in command("logs", name, *first.scheduler).out

    name = command("submit", job, "--out", out, *first.options).out.strip()
    until(sampling)
    (coordinator,) = (
        child for child in first.process("dask-scheduler").children() if "coordinator" in child.cmdline()[-1]
    )
    first.process("dask-scheduler").kill()
    until(lambda: not coordinator.is_running() or coordinator.status() == psutil.STATUS_ZOMBIE)

    second = cluster("second", SPARK="0", WORKERS="1")
    assert "submit the job again" in command("status", name, *second.scheduler).err
    followed = command(
        "logs", command("submit", job, "--out", out, *second.scheduler).out.strip(), "-f", *second.scheduler
    )
    assert followed.status == 0
    assert "Going on from the checkpoint" in followed.out
    xr.testing.assert_identical(sojourn.load(out).posterior, expected.posterior)
    assert not any(b"hunter2" in path.read_bytes() for path in out.rglob("*") if path.is_file())


def test_tls_lets_in_only_clients_with_the_certificate(embedded, cluster, command, tmp_path):
    job, expected = embedded
    files = {}
    for owner in ("ours", "theirs"):
        made = Security.temporary()
        for name, text in (("cert", made.tls_client_cert), ("key", made.tls_client_key)):
            files[owner, name] = str(tmp_path / f"{owner}.{name}")
            Path(files[owner, name]).write_text(text)
    ours = files["ours", "cert"]
    secure = cluster(SPARK="0", WORKERS="1", TLS_CA=ours, TLS_CERT=ours, TLS_KEY=files["ours", "key"])

    def holding(owner):
        shown = {f"distributed.comm.tls.client.{name}": files.get((owner, name)) for name in ("cert", "key")}
        return dask.config.set(
            shown | {"distributed.comm.tls.ca-file": ours, "distributed.comm.timeouts.connect": "3s"}
        )

    for stranger in ("nobody", "theirs"):
        with holding(stranger):
            refused = command("status", *secure.scheduler)
        assert refused.status == 1
        assert "certificate" in refused.err

    shutil.copytree(expected.path, tmp_path / "run")  # with its sessions, so that no Spark is needed
    with holding("ours"):
        options = ["--out", tmp_path / "run", "--overwrite", "--set", "fit.draws=10", *secure.scheduler]
        name = command("submit", job, *options).out.strip()
        assert command("logs", name, "--follow", *secure.scheduler).status == 0
    assert sojourn.load(tmp_path / "run").summary["fit"]["draws"] == 10


@pytest.mark.slow
@pytest.mark.parametrize("way", ["spark-submit", "Spark Connect"])
def test_the_etl_through_other_ways_into_spark(embedded, tmp_path, client, free_port, until, way):
    job, expected = embedded
    submit = [
        Path(pyspark.__file__).with_name("bin") / "spark-submit",
        "--master",
        "local[2]",
        "--conf",
        "spark.ui.enabled=false",
    ]
    environment = os.environ | {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    etl = ["etl", job, "--out", tmp_path / "run", "--scheduler", client.scheduler.address]
    if way == "spark-submit":
        subprocess.run(
            [*submit, Path(__file__).parents[2] / "deploy/spark_submit.py", *etl], env=environment, check=True
        )
    else:
        port = free_port()
        submit += [
            "--conf",
            f"spark.connect.grpc.binding.port={port}",
            "--conf",
            "spark.connect.grpc.binding.address=127.0.0.1",
        ]
        submit += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
        with psutil.Popen(submit, env=environment, cwd=tmp_path, stderr=subprocess.DEVNULL) as server:
            try:
                until(lambda: any(one.laddr.port == port for one in server.net_connections()))
                subprocess.run(
                    [sys.executable, "-m", "sojourn", *etl, "--master", f"sc://127.0.0.1:{port}"], check=True
                )
            finally:
                server.kill()
    assert json.loads((tmp_path / "run/summary.json").read_text())["data"] == expected.summary["data"]
