"""The engine under faults, with a toy sampler. Whatever happens, the draws are those of a calm run."""

import errno
import os
from unittest.mock import Mock

import dask
import numpy as np
import pytest
from tests.cluster.toy import Listener, meet_fate, sample, shards_of, solve
from upath import UPath

from sojourn.engine import checkpoints, cluster, processors, readiness, worker_side
from sojourn.engine.dask_pool import DaskPool
from sojourn.engine.monitor import WorkerMonitor, watching
from sojourn.ingest.sources import find_files
from sojourn.schemas.errors import ClusterError
from sojourn.schemas.job import Source


@pytest.fixture(autouse=True)
def checkpoint_every_sweep(monkeypatch):
    monkeypatch.setattr("sojourn.engine.chains.CHECKPOINT_COST", np.inf)
    monkeypatch.setattr("sojourn.engine.solver.CHECKPOINT_COST", np.inf)


def test_killed_workers_change_nothing_until_none_is_left(tmp_path, service_log):
    token = tmp_path / "token"
    with cluster.embedded(3, service_log) as client:
        for work, left in ((sample, 2), (solve, 1)):
            calm = work(shards_of(client, tmp_path / f"calm{left}"))
            token.touch()
            assert np.array_equal(work(shards_of(client, tmp_path / f"rough{left}"), token), calm)
            assert len(client.nthreads()) == left
        token.touch()
        with dask.config.set({"sojourn.patience": "1s"}), pytest.raises(ClusterError, match="no worker for 1 s"):
            shards_of(client, tmp_path).each(meet_fate, [token])


def interrupt_at(units):
    def act(count):
        if count == units:
            raise KeyboardInterrupt

    return Listener(act)


def test_an_interrupted_run_goes_on_past_a_damaged_checkpoint(tmp_path, client):
    with pytest.raises(KeyboardInterrupt):
        sample(shards_of(client, tmp_path, interrupt_at(16)))
    older, newer = sorted((tmp_path / "toy").iterdir())
    (newer / "shard-00002.npz").write_bytes((newer / "shard-00002.npz").read_bytes()[:-20])
    (tmp_path / "toy/000000016").mkdir()  # killed while it wrote the next one
    (tmp_path / "toy/000000016/shard-00000.npz").write_bytes(b"PK")
    progress = Listener()
    assert np.array_equal(sample(shards_of(client, tmp_path, progress)), sample(shards_of(client, tmp_path / "calm")))
    assert progress.said == [f"Going on from the checkpoint at sweep {int(older.name)}."]


def test_finished_replicates_survive_an_interruption(tmp_path, client):
    with pytest.raises(KeyboardInterrupt):
        solve(shards_of(client, tmp_path, interrupt_at(18)))
    (tmp_path / "toy/000003.npz").write_bytes(b"PK")
    progress = Listener()
    assert np.array_equal(solve(shards_of(client, tmp_path, progress)), solve(shards_of(client, tmp_path / "calm")))
    assert progress.count == 24 - 18 + 1


def test_a_worker_that_joins_gets_shards(tmp_path, client, monkeypatch):
    everyone = client.nthreads
    progress = Listener(lambda count: count == 7 and monkeypatch.undo())
    monkeypatch.setattr(client, "nthreads", lambda: dict([min(everyone().items())]))
    shards = shards_of(client, tmp_path, progress, seconds=0.0)
    assert np.array_equal(sample(shards), sample(shards_of(client, tmp_path / "calm")))
    assert "A worker has joined, and takes some of the shards." in progress.said
    assert len(shards.context.pool.placement) == 2


def test_an_unready_worker_is_named(tmp_path, client, monkeypatch):
    first = min(client.nthreads())
    (tmp_path / "log.csv").write_text("a\n1\n")
    files = find_files("events", Source(path=[str(tmp_path / "log.csv")]))
    readiness.require_storage(client, UPath(tmp_path), files)
    (tmp_path / "log.csv").unlink()
    with pytest.raises(ClusterError, match=f"{first} cannot read .*log.csv"):
        readiness.require_storage(client, UPath(tmp_path), files)
    with pytest.raises(ClusterError, match=f"{first} cannot see memory://"):  # each process has a memory of its own
        readiness.require_storage(client, UPath("memory://work"), [])
    with pytest.raises(ClusterError, match=f"{first} has .* of memory, and this job needs at least 512"):
        readiness.require_memory(client, 2**50, 0)
    monkeypatch.setattr(readiness, "_own_version", lambda: "9.9")
    with pytest.raises(ClusterError, match=rf"{first} has Sojourn .*, and the job needs 9\.9"):
        readiness.require_version(client, list(client.nthreads()))


def test_failed_checkpoints_are_one_warning_and_leave_the_earlier_ones_usable(tmp_path, client, monkeypatch):
    calm, write = sample(shards_of(client, tmp_path / "calm")), checkpoints.write_arrays

    def block(count):  # the workers find files where their folders should be
        for sweep in range(count, 20) if count == 11 else ():
            (tmp_path / f"toy/{sweep:09}").touch()

    def fill(path, arrays):  # and later the coordinator finds the disk full
        if arrays["sweeps"] >= 20:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, arrays)

    monkeypatch.setattr(checkpoints, "write_arrays", fill)
    shards, again = shards_of(client, tmp_path, Listener(block)), Listener()
    assert np.array_equal(sample(shards), calm)
    (warning,) = shards.context.pool.monitor.warnings
    assert warning.startswith("A checkpoint could not be written")
    assert sorted(int(path.name) for path in (tmp_path / "toy").iterdir()) == [9, 10]
    assert np.array_equal(sample(shards_of(client, tmp_path, again)), calm)
    assert again.said == ["Going on from the checkpoint at sweep 10."]


def test_replicates_that_could_not_be_kept_are_kept_later(tmp_path, client):
    (tmp_path / "toy").touch()
    shards = shards_of(client, tmp_path, Listener(lambda count: count == 18 and (tmp_path / "toy").unlink()))
    assert np.array_equal(solve(shards), solve(shards_of(client, tmp_path / "calm")))
    assert len(shards.context.pool.monitor.warnings) == 1
    assert len(list((tmp_path / "toy").iterdir())) == 24


def test_a_checkpoint_out_of_reach_is_not_taken_for_damaged(monkeypatch):
    assert checkpoints.read_whole(UPath("memory://run/missing.npz")) is None
    monkeypatch.setattr(checkpoints, "read_arrays", Mock(side_effect=OSError("out of reach")))
    with pytest.raises(OSError, match="out of reach"):
        checkpoints.read_whole(UPath("memory://run/globals.npz"))


def test_unlike_processors_are_a_warning_also_across_an_interruption(tmp_path, client):
    def pretend(name):
        os.environ.pop("NUMBA_CPU_NAME", None)
        os.environ.update({"NUMBA_CPU_NAME": name} if name else {})
        processors.describe.cache_clear()

    def warnings(folder):
        sample(shards := shards_of(client, tmp_path / folder, seconds=1e9))
        return " ".join(shards.context.pool.monitor.warnings)

    assert warnings("alike") == ""
    odd = min(client.nthreads())
    try:
        client.run(pretend, "nehalem", workers=[odd])
        assert f"{odd} (nehalem)" in warnings("unlike")
        client.run(pretend, "nehalem")
        assert "one that made the checkpoint" in warnings("alike")
    finally:
        client.run(pretend, None)


def test_a_job_that_would_fit_on_more_workers_waits_for_them(client):
    held, told = 2.5 * min(client.run(worker_side.memory).values()), Listener()
    with (
        dask.config.set({"sojourn.patience": "1s"}),
        watching(client, told),
        pytest.raises(ClusterError, match="on each of 2"),
    ):
        readiness.require_memory(client, held, 0, may_grow_to=8)
    assert told.said == ["The workers have too little memory for this job. Waiting up to 1 s for more."]


def test_a_task_that_is_sent_again_runs_once(tmp_path, client, monkeypatch):
    calm, call, broken = sample(shards_of(client, tmp_path / "calm", seconds=1e9)), DaskPool._call, set()

    async def break_once(pool, address, **message):
        reply = await call(pool, address, **message)
        if (address, message["number"]) not in broken:
            broken.add((address, message["number"]))
            raise OSError("timed out")
        return reply

    monkeypatch.setattr(DaskPool, "_call", break_once)
    monkeypatch.setattr(WorkerMonitor, "was_busy", lambda *_, since: True)
    assert np.array_equal(sample(shards_of(client, tmp_path, seconds=1e9)), calm)
