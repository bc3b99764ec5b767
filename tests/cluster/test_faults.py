"""The engine under faults, with a small sampler of its own. Whatever happens, the draws are those of a calm run."""

import os
import signal
import sys
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import dask
import numpy as np
import pytest
from upath import UPath

from sojourn.engine import cluster, readiness
from sojourn.engine.chains import Venue
from sojourn.engine.crew import Crew
from sojourn.engine.shards import DaskShards
from sojourn.inference.compute import Sampler, Schedule, Step, generator
from sojourn.ingest.sources import find_files
from sojourn.schemas.errors import ClusterError
from sojourn.schemas.job import Source

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # the workers cannot import this file


class State(NamedTuple):
    values: np.ndarray
    sweep: int


def die_once(token):
    """The first worker to find the token takes it, and is killed."""
    try:
        Path(token).unlink()
    except FileNotFoundError:
        return
    os.kill(os.getpid(), signal.SIGKILL)


def wander(token, shard, latent, params, rng):
    latent.values[:] = 0.5 * latent.values + shard + params.values + rng.standard_normal(3)
    if params.sweep == 13:
        die_once(token)
    return latent.values.copy()


def update(params, total, rng):
    return State(total / 20 + rng.standard_normal(3), params.sweep + 1)


def begin(*given):
    return State(given[-1].standard_normal(3), 0)


def weigh(token, replicate, turn, shard):
    if (replicate, turn) == (20, 1):
        die_once(token)
    return generator(replicate, turn, int(shard)).random()


def replicate(token, number):
    return {"value": np.array([(yield partial(weigh, token, number, 0)), (yield partial(weigh, token, number, 1))])}


class Listener:
    """Progress that can act after each unit of work."""

    def __init__(self, act=lambda count: None):
        self.act, self.said, self.count = act, [], 0

    def say(self, message):
        self.said.append(message)

    def task(self, description, total=None, done=0):
        def advance(units):
            self.count += units
            self.act(self.count)

        return nullcontext(advance)


def shards_of(client, folder, progress=None, seconds=0.0):
    venue = Venue(Crew(client, 4), 1, UPath(folder), seconds, UPath(folder), progress or Listener())
    return DaskShards.read(venue, float)


def sample(shards, token="none"):
    sampler = Sampler(begin, begin, [Step(partial(wander, token), update)], State._asdict)
    return shards.sample("toy", sampler, Schedule(2, 10, 20)).draws["values"]


def solve(shards, token="none"):
    return np.array(
        [found["value"] for found in shards.solve("toy", [partial(replicate, token, n) for n in range(24)], "")]
    )


@pytest.fixture(autouse=True)
def checkpoint_every_sweep(monkeypatch):
    monkeypatch.setattr("sojourn.engine.chains.CHECKPOINT_COST", np.inf)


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
            shards_of(client, tmp_path).each(die_once, [token])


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
    assert len(shards.venue.crew.placement) == 2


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
