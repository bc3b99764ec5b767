"""Workers that are frozen, and workers that only look so."""

import json
import os
import signal
import sys
from contextlib import ExitStack
from functools import partial

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster, Security
from tests.cluster.toy import Listener, SlowToSend, sample, shards_of, solve, table_of, tenfold
from upath import UPath

from sojourn.engine import readiness
from sojourn.engine.cluster import embedded
from sojourn.engine.monitor import watching
from sojourn.engine.tasks import each
from sojourn.jobs.simulate import write_simulation
from sojourn.kernels import jit
from sojourn.models import get_model
from sojourn.store.files import locate

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


@pytest.fixture(scope="module")
def pair(service_log):
    with embedded(2, service_log) as client:
        yield client, client.run(os.getpid)


@pytest.fixture
def thaw(pair):
    def thaw():
        for pid in pair[1].values():
            os.kill(pid, signal.SIGCONT)
        pair[0].run(os.getpid)

    yield thaw
    thaw()


def read(shards, token="none"):
    return shards.each(partial(tenfold, token), range(12))


def hand_over(shards, token="none"):
    return [found.value for found in shards.each(partial(SlowToSend, token), range(4))]


def count(shards, token="none"):
    return shards.map(partial(tenfold, token))


def save(shards, token="none"):
    shards.save("table", partial(table_of, token))
    return pd.read_parquet(shards.context.results / "table.parquet")["value"].tolist()


@pytest.mark.parametrize(
    "work", [count, *(pytest.param(work, marks=pytest.mark.slow) for work in (read, hand_over, sample, solve, save))]
)
def test_a_frozen_worker_is_given_up_and_used_again_when_it_thaws(tmp_path, pair, thaw, until, work):
    (client, pids), token, told = pair, tmp_path / "token", Listener()
    calm = work(shards_of(client, tmp_path / "calm", seconds=1e9))
    token.write_text("freeze")
    with dask.config.set({"sojourn.worker-silence": "4s"}), watching(client, told) as monitor:
        assert np.array_equal(work(shards_of(client, tmp_path / "rough"), token), calm)
        (frozen,) = (address for address, pid in pids.items() if (tmp_path / f"token.{pid}").exists())
        assert frozen in told.noted["lost_workers"]
        assert any(line.startswith(f"Lost the worker {frozen}: it has given no sign of life") for line in told.said)

        written = {path: path.stat().st_mtime_ns for path in (tmp_path / "rough").rglob("*")}
        thaw()
        until(lambda: len(monitor.threads()) == 2)
        assert f"The worker {frozen} answers again." in told.said
        assert np.array_equal(work(shards_of(client, tmp_path / "after", seconds=1e9)), calm)
        assert written == {path: path.stat().st_mtime_ns for path in (tmp_path / "rough").rglob("*")}


@pytest.mark.slow
def test_a_job_starts_beside_a_frozen_worker(tmp_path, pair, thaw):
    client, pids = pair
    calm = sample(shards_of(client, tmp_path / "calm"))
    os.kill(pids[min(pids)], signal.SIGSTOP)
    with dask.config.set({"sojourn.worker-silence": "6s"}), watching(client, Listener()) as monitor:
        readiness.require_version(client, list(pids))
        readiness.require_storage(client, UPath(tmp_path), [])
        readiness.require_memory(client, 0, 0)
        assert dict(each(client, abs, range(20))) == {number: number for number in range(20)}
        assert np.array_equal(sample(shards_of(client, tmp_path)), calm)
        assert monitor.given_up == {min(pids)}


@pytest.mark.slow
@pytest.mark.parametrize(("work", "fate"), [(sample, "hold-the-gil"), (read, "hold-the-gil"), (sample, "wait")])
def test_a_busy_worker_is_not_taken_for_frozen(tmp_path, work, fate):
    """Under TLS, since whatever speaks for it must then show a certificate."""
    token, told = tmp_path / "token", Listener()
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, security=Security.temporary(), **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        calm = work(shards_of(client, tmp_path / "calm"))
        token.write_text(f"{fate} 40")
        with dask.config.set({"sojourn.worker-silence": "25s"}), watching(client, told):
            assert np.array_equal(work(shards_of(client, tmp_path), token), calm)
    assert not token.exists()
    assert "lost_workers" not in told.noted


@pytest.mark.slow
def test_the_last_worker_is_restarted_by_its_nanny(tmp_path):
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        calm, before = sample(shards_of(client, tmp_path / "calm")), client.run(os.getpid)
        (tmp_path / "token").write_text("freeze")
        with dask.config.set({"sojourn.worker-silence": "6s"}), watching(client, Listener()):
            assert np.array_equal(sample(shards_of(client, tmp_path), tmp_path / "token"), calm)
        assert client.run(os.getpid) != before


@pytest.mark.slow
def test_status_and_logs_tell_of_a_frozen_worker_and_a_killed_job(tmp_path, cluster, command, until):
    write_simulation(get_model("messages").simulate(200, 0), locate(tmp_path / "input"), overwrite=False)
    running = cluster(SPARK="0", WORKERS="2", DASK_SOJOURN__WORKER_SILENCE="20s")
    options = ["--out", tmp_path / "run", "--set", "fit.warmup=10000000", "--set", "spec.segments=1"]
    name = command("submit", tmp_path / "input/job.toml", *options, *running.scheduler).out.strip()

    def status(wanted):
        found = json.loads(command("status", name, "--json", *running.scheduler).out)
        assert wanted(found) or found["state"] == "running", command("logs", name, *running.scheduler).out
        return found if wanted(found) else None

    until(lambda: status(lambda found: found["stage"] == "Sampling" and found["seconds_left"]))
    with ExitStack() as stack:
        for number in (1, 2):
            running.process(f"dask-worker-{number}").suspend()
            stack.callback(running.process(f"dask-worker-{number}").resume)
        assert until(lambda: status(lambda found: found["silent_workers"]))["seconds_left"] is None
        until(lambda: status(lambda found: found["seconds_stalled"] or found["waiting_for_worker"]))
        until(lambda: status(lambda found: len(found["lost_workers"]) == 2 and found["waiting_for_worker"]))
        assert "waiting for a worker; lost 2 workers)" in command("status", *running.scheduler).out
    until(lambda: status(lambda found: found["seconds_left"] and not found["lost_workers"]))

    (coordinator,) = (one for one in running.process("dask-scheduler").children() if "coordinator" in one.cmdline()[-1])
    coordinator.suspend()
    assert until(lambda: status(lambda found: found["seconds_stalled"]))["seconds_left"] is None
    coordinator.kill()
    followed = command("logs", name, "--follow", *running.scheduler)
    assert followed.status == 1
    for words in ("has gone silent", "Lost the worker", "answers again", "killed with SIGKILL"):
        assert words in followed.out
    assert "killed with SIGKILL" in command("status", *running.scheduler).out


@pytest.mark.slow
def test_a_kernel_compiles_while_a_frozen_process_has_the_cache(tmp_path, monkeypatch, until):
    def double(value):
        return 2 * value

    monkeypatch.setattr(jit, "cache_folder", lambda family: tmp_path)
    freeze = (
        "import os, pathlib, signal, sys; from sojourn.kernels.cache_lock import holding_cache\n"
        "with holding_cache(pathlib.Path(sys.argv[1])): os.kill(os.getpid(), signal.SIGSTOP)"
    )
    with psutil.Popen([sys.executable, "-c", freeze, tmp_path]) as holder:
        try:
            until(lambda: holder.status() == psutil.STATUS_STOPPED)
            assert jit.kernel(double)(2) == 4
            assert not list(tmp_path.rglob("*.nbc"))
        finally:
            holder.kill()
    assert jit.kernel(double)(2) == 4
    assert list(tmp_path.rglob("*.nbc"))
