"""Nights of a job with a plain table, which needs no Spark; then the same for a log."""

import json
import resource
import signal
import subprocess
import sys
import textwrap
import tomllib
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from tests.cluster.flights import bookings

import sojourn
from sojourn.engine.cluster import embedded
from sojourn.jobs.nightly.gate import freshness
from sojourn.jobs.runs import Run
from sojourn.modelling.holdout import is_held_out
from sojourn.models import get_model
from sojourn.models.journey.simulate.simulate import simulate
from sojourn.store.registry import KILLED, Registry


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
    assert overlapping.status == 1
    assert "Another command is writing" in overlapping.err

    script = """
        import os, signal
        from fsspec.implementations.local import LocalFileSystem
        from sojourn.jobs.cli import main
        move = LocalFileSystem.mv
        LocalFileSystem.mv = lambda fs, old, new, **more: (
            os.kill(os.getpid(), signal.SIGKILL) if new.endswith("report.html") else move(fs, old, new, **more)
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
    states = [(night.failed, night.reason) for night in site.registry.index().nights]
    assert [failed for failed, _ in states] == [False, True, True, False]
    assert states[1][1] == KILLED
    assert "File too large" in states[2][1]


def test_a_good_night_prints_one_line_and_every_other_is_on_record(site, free_port, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    site.add(2)
    for _ in range(2):
        good = site.night("--quiet")
        assert (good.status, good.out.count("\n"), good.err) == (0, 1, "")
    assert site.night("--set", f"input.bookings.path='http://127.0.0.1:{free_port()}/a.csv'").status == 1
    assert site.night("--set", "sede=1").status == 2
    site.add(3)
    monkeypatch.setattr("sojourn.jobs.nightly.gate.rows_set_aside", lambda *_: 1 / 0)
    assert site.night().status == 1
    index = site.registry.index()
    assert [index.state_of(night) for night in index.nights] == ["promoted", "latest", "failed", "failed", "failed"]
    assert "ZeroDivisionError" in index.nights[-1].reason
    assert (len(index.idle), site.registry.prune(2)) == (1, [])


def test_a_dead_feed_fails_the_night(site):
    site.job.write_text(site.job.read_text() + 'nightly.max_age = "2d"\n')
    assert site.night().status == site.night().status == 0
    index = site.registry.index()
    (site.registry.runs / index.latest).rename(site.registry.runs / "20200101-000000")
    index.latest = index.nights[-1].name = "20200101-000000"
    site.registry.save(index)
    for _ in range(2):
        dead = site.night()
        assert dead.status == 3
        assert "2020-01-01 00:00 UTC, longer ago than nightly.max_age" in dead.err
    site.add(2)
    assert site.night().status == 0


def test_a_log_is_as_old_as_its_newest_event():
    now = datetime.now(UTC)
    ends = [int((now - timedelta(days)).timestamp() * 1e6) for days in (1, 3)]
    assert [freshness(timedelta(2), end, now).passed for end in ends] == [True, False]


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
