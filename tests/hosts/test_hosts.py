"""Dask, Spark and S3 on separate hosts. Whatever happens there, the job and each night give the local draws."""

import json
import os
import re
import time
from contextlib import contextmanager

import pytest
import xarray as xr
from tests.hosts import network, work
from tests.hosts.work import STEPS, Step

from sojourn.store.locks import LEASE_SECONDS

pytestmark = pytest.mark.slow

OUTAGE_SECONDS = 60
RESUMED = "Going on from the checkpoint"
HAS_S3A = bool(os.environ.get("S3A_JARS"))
needs_s3a = pytest.mark.skipif(not HAS_S3A, reason="S3A_JARS names no folder with hadoop-aws; see docs/deploy.md")


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    if (check := network.script("check")).returncode:
        pytest.skip(check.stderr.strip())
    with network.started(tmp_path_factory.mktemp("hosts").resolve()) as hosts:
        (hosts.folder / "shared/job.toml").write_text(work.JOB)
        hosts.files("write_all", work.LOG, work.log_files())
        yield hosts


@pytest.fixture(autouse=True)
def leave_nothing_running(hosts):
    """A test that fails must not take the next one with it."""
    yield
    while hosts.commands:
        (process := hosts.commands.pop().process).kill()
        process.wait()
    for child in hosts.server("dask-scheduler").children():
        child.terminate()


@pytest.fixture(scope="module")
def local(hosts, tmp_path_factory, client, spark):
    return work.local_draws(tmp_path_factory.mktemp("local"), client=client, spark=spark)


@pytest.fixture(scope="module")
def sessions():
    """What Spark made of each step's files. It takes most of a step's time, so only the first test to need it waits."""
    return {}


@pytest.fixture
def step_named(hosts, request):
    def step_named(name, store="s3://sojourn"):
        # Without the jar, only an embedded Spark can work for a folder on S3.
        spark = hosts.master if HAS_S3A or not store.startswith("s3://") else []
        return Step(hosts, name, f"{store}/{request.node.name}", spark)

    return step_named


@pytest.fixture
def go_through(hosts, local, sessions, step_named):
    def go_through(faults, **place):
        """Take every step, those in `faults` by way of that function, and compare its draws."""
        for name in STEPS:
            step = step_named(name, **place)
            hosts.files("write_all", step.sessions, sessions.get(name, {}))
            faults.get(name, lambda step: step.start().succeeds())(step)
            xr.testing.assert_identical(step.draws(), local[name])
            if name not in sessions:
                sessions[name] = hosts.files("read_all", step.sessions)

    return go_through


@contextmanager
def restarting(hosts, host):
    try:
        yield hosts.server(host)
    finally:
        hosts.order("restart", host)


@contextmanager
def unplugged(hosts, host):
    hosts.order("unplug", host)
    try:
        yield
    finally:
        hosts.order("plug", host)


def drivers(hosts):
    """Where each executor so far was told to call back."""
    return re.findall(r"CoarseGrainedScheduler@([\w.:-]+)", (hosts.folder / "spark-worker.log").read_text())


def test_the_hosts_are_apart_and_lead_nowhere_else(hosts):
    routes = json.loads(hosts.on("client", "ip", "-json", "route").succeeds())
    assert [route["dst"] for route in routes] == ["10.213.0.0/24"]
    assert hosts.on("dask-worker-1", "hostname").succeeds() == "dask-worker-1\n"
    assert hosts.on("spark-worker", "getent", "hosts", "client").status() != 0
    hosts.on("client", "touch", "/tmp/own", hosts.disk / "common").succeeds()
    hosts.on("dask-worker-1", "rm", hosts.disk / "common").succeeds()
    assert hosts.on("dask-worker-1", "test", "-e", "/tmp/own").status() == 1
    assert "Stop them first" in network.script("start", hosts.folder).stderr
    assert 'No host "nobody"' in network.script("unplug", hosts.folder, "nobody").stderr


def test_no_fault(hosts, go_through, sessions):
    sessions.clear()
    before = len(drivers(hosts))
    go_through({})
    scheduler, client = "10.213.0.3:7078", "10.213.0.8:7078"
    assert drivers(hosts)[before:] == ([scheduler, client, client, client] if HAS_S3A else [])


def test_a_killed_worker(hosts, go_through):
    def kill(step):
        command = step.start_sampling()
        with restarting(hosts, "dask-worker-1") as worker:
            worker.kill()
            command.succeeds()
        assert RESUMED in step.log().rpartition("Reading events")[2]

    go_through({"job": kill, "night 1": kill, "night 3": kill})


def test_a_frozen_worker(hosts, go_through):
    def freeze(step):
        command = step.start_sampling()
        with restarting(hosts, "dask-worker-2") as worker:
            worker.suspend()
            began = time.monotonic()
            command.succeeds()
            assert time.monotonic() - began < 240  # Dask by itself waits 420 s
        assert RESUMED in step.log()

    go_through({"job": freeze, "night 2": freeze})


def test_a_killed_coordinator(go_through):
    def kill(step):
        command = step.start_sampling()
        step.coordinator(command).kill()
        lapsed = time.monotonic() + LEASE_SECONDS
        assert command.status() != 0
        too_soon = step.start()
        assert too_soon.status() not in (0, 2, 3), too_soon.output  # a schedule would give up on those
        assert "the lock lapses" in too_soon.output
        time.sleep(max(0, lapsed - time.monotonic()))
        step.start().succeeds()
        assert RESUMED in step.log()

    go_through({"job": kill, "night 3": kill})


def test_an_outage_of_s3(hosts, go_through):
    def refuse(step):
        command = step.start_sampling()
        with restarting(hosts, "s3") as server:
            server.kill()
            time.sleep(OUTAGE_SECONDS)
            assert command.process.poll() is None, command.output
        assert "Traceback" not in command.succeeds()

    def fall_silent(step):
        command = step.start_sampling()
        with unplugged(hosts, "s3"):
            time.sleep(OUTAGE_SECONDS)
            assert command.process.poll() is None, command.output
        assert "Traceback" not in command.succeeds()

    go_through({"job": refuse, "night 2": fall_silent})


@needs_s3a
def test_an_outage_of_s3_while_spark_writes(hosts, local, step_named):
    step = step_named("job")
    command = step.start_until("events", "")
    with restarting(hosts, "s3") as server:
        server.kill()
        time.sleep(OUTAGE_SECONDS)
        assert "in Spark: done" not in command.output
    command.succeeds()
    xr.testing.assert_identical(step.draws(), local["job"])


def test_a_disk_that_fills(hosts, go_through, local):
    filler = str(hosts.disk / "filler")

    def fill(step):
        command = step.start_sampling()
        hosts.files("fill", filler)
        try:
            assert command.status() == 1, command.output
            assert "No space left" in command.output
            assert "Traceback" not in command.output
            if step.name == "night 3":
                xr.testing.assert_identical(step.draws(), local["night 2"])
                hosts.files("fill", filler)
                pruned = hosts.sojourn("runs", "prune", "--registry", step.folder, "--keep", "1").succeeds()
                assert "Deleted 20" in pruned
                xr.testing.assert_identical(step.draws(), local["night 2"])
        finally:
            hosts.files("remove", filler)
        step.start().succeeds()
        assert RESUMED in step.log()

    go_through({"job": fill, "night 3": fill}, store=str(hosts.disk))
