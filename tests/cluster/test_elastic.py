"""Clusters that close when they are idle, or that grow and shrink with their work."""

import os

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from tests.cluster.toy import Listener, sample, shards_of

import sojourn
from sojourn.engine.monitor import watching
from sojourn.engine.reservations import reserving
from sojourn.jobs.simulate import write_simulation
from sojourn.models import get_model
from sojourn.store.files import locate


def local(workers, **scheduler):
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, scheduler_kwargs=scheduler | {"dashboard": False}, **places
    )


def test_the_scheduler_sees_a_job_as_work_until_it_ends(tmp_path, client, until):
    def seen():
        return client.run_on_scheduler(
            lambda dask_scheduler: (
                dask_scheduler.adaptive_target(),
                len(dask_scheduler.workers_to_close(n=2)),
                len(dask_scheduler.tasks),
            )
        )

    shards = shards_of(client, tmp_path)
    until(lambda: seen() == (0, 2, 0))
    with reserving(client, 5):
        shards.map(abs)
        until(lambda: seen() == (5, 0, 7))
        assert shards.each(abs, [-1, -2, -3]) == [1, 2, 3]  # the threads are free
        shards.context.pool.release()
    until(lambda: seen() == (0, 2, 0))


@pytest.mark.slow
def test_an_adaptive_cluster_grows_from_nothing_keeps_its_workers_and_shrinks(tmp_path, client, until):
    calm, told = sample(shards_of(client, tmp_path / "calm")), Listener()
    with local(0) as cluster, Client(cluster, set_as_default=False) as elastic:
        cluster.adapt(minimum=0, maximum=3, interval="100ms")
        with watching(elastic, told), reserving(elastic, 2):
            until(lambda: len(elastic.nthreads()) == 2)
            shards = shards_of(elastic, tmp_path)
            shards.map(abs)
        holders = set(shards.context.pool.placement)
        (tmp_path / "token").write_text("wait 5")  # nothing is wanted now, and nothing moves
        assert np.array_equal(sample(shards, tmp_path / "token"), calm)
        assert holders == set(elastic.nthreads())
        assert "lost_workers" not in told.noted
        shards.context.pool.release()
        until(lambda: not elastic.nthreads())


@pytest.mark.slow
def test_a_run_outlasts_the_timeouts_and_carries_the_engines_warnings(tmp_path, until, monkeypatch):
    def refuse(path, arrays):
        cluster.scheduler.idle_timeout = 3  # not sooner, since the cluster is idle until the job starts
        raise OSError("the store is out of reach")

    write_simulation(get_model("messages").simulate(200, 0), locate(tmp_path / "input"), overwrite=False)
    monkeypatch.setattr("sojourn.engine.checkpoints.write_arrays", refuse)
    settings = {"spec.segments": 1, "fit.chains": 1, "fit.warmup": 2000, "fit.draws": 20, "fit.checkpoint_every": "0s"}
    with dask.config.set({"distributed.scheduler.no-workers-timeout": "2s"}), local(2) as cluster:
        with Client(cluster, set_as_default=False) as client:
            client.run(lambda: os.environ.update(NUMBA_CPU_FEATURES="+sse2"), workers=[min(client.nthreads())])
            run = sojourn.run(
                tmp_path / "input/job.toml", tmp_path / "run", settings=settings, client=client, quiet=True
            )
        cluster.scheduler.idle_timeout = None
        until(lambda: cluster.scheduler.idle_since)
    warnings = " ".join(run.summary["warnings"])
    assert "A checkpoint could not be written (the store is out of reach)" in warnings
    assert "The workers differ in their processors" in warnings
