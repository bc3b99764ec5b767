"""Object storage that goes away for a while, and the lock on it."""

import pickle
import threading
import time

import pytest
from tests.cluster.test_registry import NAMES, STORED, opened

import sojourn
from sojourn.ingest.sources import find_files
from sojourn.schemas.errors import StorageError, UnavailableError
from sojourn.schemas.job import Source
from sojourn.store import locks, s3
from sojourn.store.files import locate, read_at_once, remove, write_bytes


@pytest.fixture
def outage(store):
    """Stop the store now, and start it again after some seconds."""
    timers = []

    def outage(seconds):
        store.stop()
        timers.append(threading.Timer(seconds, store.start))
        timers[-1].start()
        return timers[-1]

    yield outage
    for timer in timers:
        timer.join()


def test_an_outage_is_waited_out_also_by_a_path_sent_to_a_worker(bucket, outage):
    path = pickle.loads(pickle.dumps(bucket / "run/a.txt"))
    outage(0.5)
    write_bytes(path, b"whole")
    outage(0.5)
    assert [found.read_bytes() for found in path.parent.glob("*")] == [b"whole"]


def test_patience_ends_with_one_error_that_may_pass(bucket, store, monkeypatch, command, tmp_path):
    monkeypatch.setenv(s3.VARIABLE, "0.2s")
    store.stop()
    with pytest.raises(StorageError, match=r"127.0.0.1:\d+ has not answered"):
        write_bytes(locate("s3://shop/a"), b"")
    (job := tmp_path / "job.toml").write_text('model = "demand"\ninput.bookings.path = "s3://shop/bookings"')
    for arguments in (["run", job, "--out", tmp_path / "run"], ["nightly", job, "--registry", "s3://shop/nights"]):
        ended = command(*arguments)
        assert (ended.status, ended.err.count("\n")) == (1, 1)
        assert "has not answered" in ended.err


def test_a_web_server_that_is_down_is_worth_a_retry(free_port, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with pytest.raises(UnavailableError):
        find_files("events", Source(path=[f"http://127.0.0.1:{free_port()}/log.csv"]))


@pytest.mark.parametrize("pattern", ["s3://shop/log/*.csv", "s3://shop/log"])
def test_files_added_since_the_last_listing_are_seen(bucket, pattern):
    import boto3

    for count in (1, 2):
        boto3.client("s3").put_object(Bucket="shop", Key=f"log/{count}.csv", Body=b"a")
        assert len(find_files("events", Source(path=[pattern]))) == count


def test_a_registry_is_rebuilt_pruned_and_erased_from(bucket):
    for name in NAMES[:2]:
        bucket.fs.put(str(STORED / "paths/run"), f"shop/nights/runs/{name}", recursive=True)
    write_bytes(bucket / "nights/_work/landed/events/a.json", b"{}")
    registry = opened(bucket / "nights")
    assert (registry.rebuild().latest, registry.prune(1)) == (NAMES[1], NAMES[:1])
    customers = sojourn.load(registry.path).table("customers")["customer"].tolist()
    assert sojourn.erase("s3://shop/nights", customers[1:]).caches == ["landed"]
    assert sojourn.load(registry.path).table("customers")["customer"].tolist() == customers[:1]


def test_a_lock_excludes_others_and_lapses_after_a_crash(bucket):
    with locks.locked(bucket / "lock", "Taken."), pytest.raises(UnavailableError, match="Taken"):
        locks.locked(bucket / "lock", "Taken.").__enter__()
    (bucket / "lock.000000007").write_text("1700000000 a crashed run")
    with locks.locked(bucket / "lock", "Taken."):
        assert (bucket / "lock.000000008").exists()


def test_a_holder_renews_through_an_outage_longer_than_its_lease(bucket, outage, monkeypatch, until):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 2.0)
    bucket.fs.patience = 0.1  # so that renewals fail
    with locks.locked(bucket / "run/lock", "Taken."):
        outage(2.5).join()
        until(lambda: max(bucket.glob("run/lock.*"), key=str).suffix != ".000000000")
        monkeypatch.setattr(locks, "LEASE_SECONDS", 120.0)
        until(lambda: float(read_at_once(max(bucket.glob("run/lock.*"), key=str)).split()[0]) > time.time() + 60)
        assert not locks.Lease(bucket / "run/lock", bucket / "run").acquire()
        write_bytes(bucket / "run/result", b"ours")


def test_a_holder_that_has_lost_its_lock_writes_nothing_more(bucket, monkeypatch):
    result, now = bucket / "run/result", time.time
    with locks.locked(bucket / "run/lock", "Taken."):
        write_bytes(result, b"first")
        monkeypatch.setattr(locks, "time", type("Clock", (), {"time": staticmethod(lambda: now() + 200)}))
        assert locks.Lease(bucket / "run/lock", bucket / "run").acquire()
        for write in (
            lambda: write_bytes(result, b"late"),
            lambda: remove(result),
            lambda: result.write_bytes(b"late"),
        ):
            with pytest.raises(UnavailableError, match="writes nothing more"):
                write()
    assert result.read_bytes() == b"first"
    assert not locks.Lease(bucket / "run/lock", bucket / "run").acquire()
