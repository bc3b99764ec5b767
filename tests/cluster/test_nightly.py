"""Nights of a job with a plain table, which needs no Spark; then the same for a log."""

import json
import os
import resource
import signal
import subprocess
import sys
import textwrap
import tomllib

import fsspec
import numpy as np
import pandas as pd
import pytest
from moto.server import ThreadedMotoServer

import sojourn
from sojourn.engine.cluster import embedded
from sojourn.inference.holdout import is_held_out
from sojourn.jobs.runs import Run
from sojourn.models import get_model
from sojourn.models.journey.simulate import simulate
from sojourn.store import locks
from sojourn.store.files import locate
from sojourn.store.registry import Registry

JOB = 'model = "demand"\ninput.bookings.path = "bookings"\nspec.segments = 1\nholdout.fraction = 0.3\n'


def bookings(night, flights=150, slope=-0.01):
    rng = np.random.default_rng(night)
    price = rng.uniform(50, 250, flights * 10).round()
    rows = {"flight": [f"{night}-{row // 10}" for row in range(len(price))], "price": price}
    return pd.DataFrame(rows | {"bookings": rng.poisson(np.exp(0.5 + slope * (price - 150)))})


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


def test_nights_are_promoted_refused_rolled_back_and_pruned(site, command):
    assert "no new data" in site.night().out
    site.add(2)
    second = site.night()
    assert second.status == 0
    assert "passed   holdout: On " in second.out
    run = sojourn.load(site.registry.path)
    assert site.rows_in_use() == 3000
    assert run.summary["holdout"]
    assert "What drifted in the estimates" in run.report.read_text()
    assert len(run.predict(bookings(9).drop(columns="bookings"))) == 1500

    site.add(3, bookings(3).assign(bookings=0))
    for _ in range(2):
        refused = site.night()
        assert refused.status == 3
        assert "There are 0 new rows with bookings.bookings" in refused.err
    site.add(
        3,
        bookings(3).astype({"price": object}).assign(price=lambda rows: rows["price"].mask(rows.index % 50 == 0, "?!")),
    )
    assert "3.csv: 30 of 1,500 rows cannot be used" in site.night().err
    site.job.with_name("bookings").joinpath("3.csv").write_bytes(b"\x1f\x8b broken")
    assert site.night().status == 3
    site.add(3)
    assert site.rows_in_use() == 3000
    assert site.night().status == 0
    assert site.rows_in_use() == 4500

    runs = ["runs", "--registry", site.registry.path]
    assert [line.split()[1] for line in command(*runs).out.splitlines() if line.strip()[:2] == "20"] == [
        *["promoted"] * 2,
        *["refused"] * 3,
        "latest",
    ]
    assert "moved, in standard errors" in command(*runs, "compare").out
    assert command(*runs, "rollback").status == 0
    assert site.rows_in_use() == 3000
    assert "no new data" in site.night().out
    command(*runs, "prune", "--keep", 1)
    assert (
        len(json.loads(command(*runs, "--json").out)["nights"])
        == len(list((site.registry.path / "runs").iterdir()))
        == 2
    )
    assert site.rows_in_use() == 3000


def test_a_fit_that_predicts_worse_is_refused_unless_forced(site, tmp_path):
    (tmp_path / "bookings/1.csv").unlink()
    fitted = ~is_held_out(bookings(2)["flight"], 0.3, 0)
    site.add(2, pd.concat([bookings(2, slope=0.01)[fitted], bookings(2)[~fitted]]))
    refused = site.night()
    assert refused.status == 3
    assert "cases that neither has seen" in refused.err
    assert site.night("--force").status == 0


def test_overlap_a_crash_and_a_full_disk_leave_the_latest_whole(site):
    site.add(2)
    with site.registry.claimed():
        overlapping = site.night()
    assert overlapping.status == 2
    assert "Another command is writing" in overlapping.err

    script = """
        import os, signal
        from fsspec.implementations.local import LocalFileSystem
        from sojourn.jobs.cli import main
        move = LocalFileSystem.mv
        LocalFileSystem.mv = lambda fs, old, new, **more: (
            os.kill(os.getpid(), signal.SIGKILL) if new.endswith("registry.json") else move(fs, old, new, **more)
        )
        main()
    """
    crashed = subprocess.run([sys.executable, "-c", textwrap.dedent(script), *site.arguments], capture_output=True)
    assert crashed.returncode == -signal.SIGKILL
    assert site.rows_in_use() == 1500

    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, 12_000))

    (site.registry.path / "sojourn.log").unlink()
    full = subprocess.run(
        [sys.executable, "-m", "sojourn", *site.arguments], capture_output=True, text=True, preexec_fn=no_room
    )
    assert full.returncode == 1
    assert "File too large" in full.stderr.splitlines()[-1]
    assert "Traceback" not in full.stderr
    assert site.rows_in_use() == 1500

    assert site.night().status == 0
    assert site.rows_in_use() == 3000
    assert len(list((site.registry.path / "runs").iterdir())) == 2


SMALL = {
    "search": (1500, "options", "search", {}),
    "messages": (500, "sends", "message", {"spec.segments": 2, "fit.chains": 1, "fit.warmup": 10, "fit.draws": 20}),
}


@pytest.mark.slow
@pytest.mark.parametrize("model", SMALL)
def test_other_models_are_compared_on_their_new_rows(model, tmp_path, client):
    size, table, key, settings = SMALL[model]
    simulation, parts = get_model(model).simulate(size, 0), {}
    for name, rows in simulation.parts:
        parts[name] = pd.concat([parts.get(name), rows])
    first = parts | {table: parts[table][pd.factorize(parts[table][key])[0] % 3 > 0]}
    where = {"settings": settings | {"holdout.fraction": 0.2}, "client": client, "quiet": True, "force": True}
    nights = [
        sojourn.nightly(tomllib.loads(simulation.job), tmp_path, inputs=one, **where) for one in (first, parts, parts)
    ]
    checks = {check.name: check for check in nights[1].checks}
    assert checks["volume"].passed
    assert "cases that neither has seen" in checks["holdout"].detail
    assert nights[2] is None


@pytest.mark.slow
def test_a_holdout_by_time_does_not_count_against_the_night(shared, tmp_path, client, spark):
    """The second night's fit lacks the last week, which is most of what the run in use has seen."""
    days = sorted(map(str, (shared / "data/store").glob("*.csv.gz")))
    settings = {"spec.contexts": 1, "spec.customer_effects": False, "nightly.window": "9d"}
    for last in (-7, -6):
        settings["input.events.path"] = days[last - 10 : last]
        job = shared / "examples/store_journey.toml"
        night = sojourn.nightly(job, tmp_path, settings=settings, client=client, spark=spark, quiet=True)
        assert night.promoted, night.reason
    assert "the days that the run in use has seen" in (tmp_path / "sojourn.log").read_text()
    assert sojourn.load(tmp_path).summary["fit"]["fitted_until"].startswith("2021-01-13")


def travel_nights(journeys):
    simulation = simulate(journeys, seed=5)
    events = next(simulation.parts)[1]
    spec = {"attributes": "log(price) + C(airline)", "contexts": 1, "customer_effects": False}
    job = {"model": "journey", "journeys": {"gap": "12h"}, "spec": spec, "holdout": {"fraction": 0.1}}
    return job | {"fit": {"chains": 2, "warmup": 30, "draws": 150}}, events[events["event"] != "view"]


@pytest.fixture
def bucket(monkeypatch, free_port):
    """An S3 bucket on a server of our own."""
    server = ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    server.start()
    keys = {
        "ACCESS_KEY_ID": "id",
        "SECRET_ACCESS_KEY": "hunter2",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
    }
    for name, value in (keys | {"ENDPOINT_URL": f"http://127.0.0.1:{port}"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("no_proxy", ",".join(filter(None, ["127.0.0.1", os.environ.get("no_proxy")])))
    fsspec.filesystem("s3").mkdir("shop")
    yield locate("s3://shop")
    fsspec.filesystem("s3").rm("shop", recursive=True)
    type(fsspec.filesystem("s3")).clear_instance_cache()
    server.stop()


@pytest.mark.slow
def test_a_log_and_its_registry_on_s3(bucket, spark, service_log):
    job, events = travel_nights(500)
    events["time"] = (
        np.datetime64("2026-01-01") + (pd.to_datetime(events["time"]) - pd.Timestamp("2026-01-01T00:00Z")) / 18
    )
    day = events["time"].dt.day
    job |= {"journeys": {"gap": "40m"}, "input": {"events": {"path": "s3://shop/log"}}, "nightly": {"window": "8d"}}
    tonight = events[day > 8].assign(airline=lambda rows: rows["airline"].replace("Cirrus", "Zephyr"))
    with embedded(1, service_log) as client:

        def night(name, rows):
            (bucket / f"log/{name}.csv").write_text(rows.to_csv(index=False))
            return sojourn.nightly(
                job, "s3://shop/registry", client=client, spark=spark, quiet=True, force=name == "old"
            )

        assert night("old", events[day <= 8]).promoted
        assert (
            "There are 0 click events in the day from 2026-01-08"
            in night("new", tonight[tonight["event"] != "click"]).reason
        )
        checks = {check.name: check.passed for check in night("new", tonight).checks}
    assert checks["volume"] and checks["holdout"]
    run = Run(Registry(bucket / "registry").folder(Registry(bucket / "registry").index().nights[-1].name))
    assert "C(airline)[T.Zephyr]" in run.estimates["term"].to_numpy()
    assert run.summary["data"]["set_aside"]["outside_window"] > 0
    assert len(run.table("journeys")) == run.summary["fit"]["journeys"]
    assert not any(
        b"hunter2" in path.read_bytes()
        for path in (run.path / "manifest.json", run.report, bucket / "registry/sojourn.log")
    )


def test_a_lock_on_s3_excludes_others_and_lapses_after_a_crash(bucket):
    with locks.locked(bucket / "lock", "Taken."), pytest.raises(sojourn.InputError, match="Taken"):
        locks.locked(bucket / "lock", "Taken.").__enter__()
    (bucket / "lock.000000007").write_text("1700000000 a crashed run")
    with locks.locked(bucket / "lock", "Taken."):
        assert (bucket / "lock.000000008").exists()
