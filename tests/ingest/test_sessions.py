"""Each seeded log holds hundreds of customers, and each customer is a case."""

import json
import random

import pandas as pd
import pytest

from sojourn.ingest.sessions import sessionize, with_bucket
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import EVENTS, JOURNEY, JOURNEY_KEY, ROW_HASH, SESSION, EventJob
from sojourn.schemas.tables import Column, Table

START, TIMEOUT, GAP = 1_700_000_000, 1800, 86_400
COLUMNS = {
    "customer": Column("text", filled=True),
    "time": Column("time", filled=True),
    "event": Column("event", filled=True),
    "product": Column("text", optional=True),
    "route": Column("text", optional=True),
    "price": Column("number", optional=True),
    "n": Column("number"),
}
LOG = {"events": Table(COLUMNS, events=True)}
RULES = {"sessions": {"timeout": "30m"}, "journeys": {"gap": "1d"}}


def random_log(seed, customers=300, logins=0):
    """Pauses fall on the limits and just beyond them, and many events share a moment."""
    rng, rows = random.Random(seed), []
    for customer in range(customers):
        time = START
        for _ in range(rng.randint(1, 14)):
            pause = rng.choice([0, 0, 1, 60, TIMEOUT, TIMEOUT + 1, GAP, GAP + 1])
            time += pause
            user = f"u{rng.randrange(logins)}" if logins and pause and rng.random() < 0.2 else None
            route = rng.choice(["AB", "CD", None]) if pause else None
            rows.append((f"c{customer}", time, rng.choice(EVENTS), route, user, len(rows)))
    return pd.DataFrame(rows, columns=["customer", "time", "event", "route", "user", "n"])


def reference(log):
    """For each row's number: its customer, and when its session and its journey began."""
    found = {}
    for customer, events in log.groupby("customer"):
        last, last_inside, bought = float("-inf"), float("-inf"), False
        for time, moment in events.groupby("time"):
            session, last = (time if time - last > TIMEOUT else session), time  # noqa: F821
            inside = ~moment["event"].isin(["view", "other"])
            if inside.any():
                journey = time if bought or time - last_inside > GAP else journey  # noqa: F821
                last_inside, bought = time, "purchase" in set(moment["event"])
            found |= {
                n: (customer, session, journey if one else None) for n, one in zip(moment["n"], inside, strict=True)
            }
    return found


def stitched(log):
    """A plain pandas version of identity stitching, to compare Spark's with."""
    people = {}
    for _, events in log.groupby("customer"):
        events = events.sort_values(["time", "user"])
        user, visit = events["user"], (events["time"].diff() > TIMEOUT).cumsum()
        within = user.groupby(visit).ffill().fillna(user.groupby(visit).bfill())
        people |= within.fillna(user.ffill()).fillna(user.bfill()).fillna(events["customer"]).to_dict()
    return log.assign(customer=pd.Series(people))


def outcome(events):
    """Each event's customer, session and journey, by its number."""
    starts = ([None if pd.isna(micros) else micros // 10**6 for micros in events[name]] for name in (SESSION, JOURNEY))
    assert events["n"].is_unique
    return dict(zip(events["n"], zip(events["customer"], *starts, strict=True), strict=True))


def write(folder, log, files=1, seed=0):
    """Shuffled, and dealt into files of three formats."""
    folder.mkdir(exist_ok=True)
    for number in range(files):
        part = log.sample(frac=1, random_state=seed).iloc[number::files]
        if number % 3 == 0:
            part.to_csv(folder / f"{number}.csv", index=False)
        elif number % 3 == 1:
            part[part.columns[::-1]].to_parquet(folder / f"{number}.parquet")
        else:
            part.to_json(folder / f"{number}.jsonl", orient="records", lines=True)
    return {"path": str(folder)}


def assert_same(one, other):
    """Assert that two preparations gave the same summary and the same shards."""
    assert one.summary == other.summary
    for left, right in zip(one.shards, other.shards, strict=True):
        pd.testing.assert_frame_equal(left["events"], right["events"])


def test_spark_equals_the_reference_whatever_the_order_and_splits(prepare, tmp_path):
    log = random_log(1)
    faulty = [log.sample(40, random_state=1), log.head(3).assign(customer=None), log.head(2).assign(time=-1)]
    raw = pd.concat([log, *faulty], ignore_index=True)
    one, several = (
        prepare(LOG, f"w{n}", input={"events": write(tmp_path / str(n), raw, n, n)}, **RULES) for n in (1, 5)
    )
    expected = reference(log)
    assert outcome(one.events) == expected
    assert one.summary == {
        "rows_read": len(raw),
        "rows_used": len(log),
        "set_aside": {"duplicate": 40, "no_customer": 3, "bad_time": 2},
        "customers": 300,
        "sessions": len({found[:2] for found in expected.values()}),
    }
    assert_same(one, several)


def test_each_key_has_journeys_of_its_own_and_rows_with_none_take_the_latest(prepare, tmp_path):
    log = random_log(2, customers=150)
    ready = prepare(LOG, input={"events": write(tmp_path / "log", log)}, journeys={"gap": "1d", "key": "route"})
    inside = log[~log["event"].isin(["view", "other"])].sort_values(["time", "route"])
    route = inside.groupby("customer")["route"].ffill().fillna("none")
    expected = reference(inside.assign(customer=inside["customer"] + route))
    found = outcome(ready.events)
    assert {n: found[n][2] for n in expected} == {n: one[2] for n, one in expected.items()}
    keys = ready.events.set_index("n").loc[inside["n"], JOURNEY_KEY]
    assert keys.nunique() == len(set(zip(route, keys, strict=True))) == 3


@pytest.mark.parametrize("logins", [0, 120])
def test_incremental_equals_from_scratch(prepare, tmp_path, logins):
    log, folder = random_log(3, customers=200, logins=logins), tmp_path / "log"
    folder.mkdir()
    keys = RULES | {"input": {"events": {"path": str(folder), "login": "user"}}, "bots": {"max_events": 20}}
    lot = log["n"].map(lambda n: random.Random(n).randrange(100))  # any event may be late, so sessions straddle files
    crawler = log.head(25).assign(customer="crawler", n=range(-25, 0), user=["u0" if logins else None] + [None] * 24)
    crawler.head(15).to_csv(folder / "crawler.csv", index=False)  # passes for a person until more of it arrives
    parts = {"base": lot < 94, "removed": lot == 94, "changed": lot.isin([95, 96])}
    for name, rows in parts.items():
        log[rows].to_csv(folder / f"{name}.csv", index=False)
    prepare(LOG, **keys)
    landed = {path: path.stat().st_mtime_ns for path in (tmp_path / "work/landed/events").glob("*.parquet")}

    (folder / "removed.csv").unlink()
    log[lot.isin([96, 97])].to_csv(folder / "changed.csv", index=False)
    pd.concat([log[lot > 97], log[lot < 94].head(5), crawler.tail(10)]).to_csv(folder / "late.csv", index=False)
    updated = prepare(LOG, **keys)

    assert [path.stat().st_mtime_ns == when for path, when in landed.items() if path.exists()] == [True, True]
    redone = json.loads(next((tmp_path / "work/events").glob("*/state.json")).read_text())["redone"]
    touched = pd.concat([log[lot >= 94], log[lot < 94].head(5)])["customer"].unique()
    users = pd.concat([log[log["customer"].isin(touched)], crawler])["user"].nunique()
    assert redone == len(touched) + 1 + users < 200
    assert outcome(updated.events) == reference(stitched(log[~lot.isin([94, 95])]))
    assert_same(updated, prepare(LOG, "scratch", **keys))


def test_logins_shared_devices_and_bots(prepare):
    person, crawler = "Mozilla/5.0 (Linux; Android 9; CUBOT X19) Chrome/80.0 Safari/537.36", "Googlebot/2.1"
    rows = [
        *[("phone", 0, None), ("phone", 60, "ann"), (None, 120, "ann")],  # logs in mid-visit
        *[("family", 9000, "ann"), ("family", 20_000, None), ("family", 30_000, None), ("family", 30_060, "bob")],
        *[("scraper", second, None) for second in range(21)],
    ]
    log = pd.DataFrame(rows, columns=["customer", "time", "user"]).assign(event="view", user_agent=person)
    log = pd.concat([log, log.head(2).assign(user_agent=crawler)], ignore_index=True)
    log = log.assign(time=log["time"] + START, n=log.index)
    ready = prepare(LOG, given={"events": log}, input={"events": {"login": "user"}}, bots={"max_events": 20})
    found = {n: (customer, session - START) for n, (customer, session, _) in outcome(ready.events).items()}
    assert [found[n] for n in sorted(found)] == [
        *[("ann", 0)] * 3,
        *[("ann", 9000), ("ann", 20_000), ("bob", 30_000), ("bob", 30_000)],
    ]
    assert ready.summary["set_aside"] == {"duplicate": 0, "bot": 23}
    assert '"scraper"' in ready.warnings[0]


def test_the_catalogue_and_joined_tables(prepare, tmp_path):
    rows = [("impression", "p", 5), ("impression", "p", 5), ("impression", "p", 7), ("click", "p", None)]
    rows += [("impression", "q", 1), ("click", "q", 1), ("impression", "new", None)]
    log = pd.DataFrame(rows, columns=["event", "product", "price"]).assign(customer=list("aaabbbc"), n=range(7))
    log["time"] = START + log["n"]
    columns = COLUMNS | {"brand": Column("text"), "age": Column("auto")}
    tables = {"events": Table(columns, events=True, catalogue=("price", "brand"))}
    given = {
        "events": log,
        "products": pd.DataFrame({"sku": ["p", "q", "r"], "brand": ["P", "Q", "R"]}),
        "customers": pd.DataFrame({"customer": list("abc"), "age": [30, 40, 50]}),
    }
    keys = {"input": {"products": {"columns": {"product": "sku"}}}}
    ready = prepare(tables, given=given, **keys)
    catalogue, events = ready.shards[0]["catalogue"], ready.events.sort_values("n")
    assert catalogue[["product", "price"]].to_numpy().tolist() == [["p", 5], ["p", 7]]
    assert [time.timestamp() - START for time in catalogue["time"]] == [0, 2]
    assert events["brand"].fillna("").tolist() == [*"PPPPQQ", ""]
    assert events["age"].tolist() == [30, 30, 30, 40, 40, 40, 50]
    assert ready.summary["rows_read"] == 7
    assert ready.warnings == ["1 events have a product that input.products lacks, and get no values from it."]

    given["products"].loc[2, "sku"] = "p"
    with pytest.raises(InputError, match=r'line 3: product "p" is already in inputs\["products"\], line 1'):
        prepare(tables, given=given, **keys)


def test_the_events_are_shuffled_once(spark, tmp_path):
    log = random_log(1, customers=3)
    time = pd.to_datetime(log["time"], unit="s", utc=True).dt.as_unit("us")
    log.assign(time=time, user="u", **{ROW_HASH: log["n"]}).to_parquet(tmp_path / "log.parquet")
    rows = spark.read.parquet(str(tmp_path / "log.parquet"))
    job = EventJob.model_validate({"model": "test", "journeys": {"key": ["n"]}})
    plan = with_bucket(sessionize(rows, job, 4), 4)._jdf.queryExecution().executedPlan().toString()
    assert plan.count("Exchange") == 1


def test_spark_frames_and_tables_are_read_like_files(prepare, spark, tmp_path):
    log = random_log(4, customers=30)
    log.assign(time=pd.to_datetime(log["time"], unit="s", utc=True).dt.as_unit("us")).to_parquet(
        tmp_path / "log.parquet"
    )
    frame = spark.read.parquet(str(tmp_path / "log.parquet"))
    frame.createOrReplaceTempView("clicks")
    as_frame = prepare(LOG, given={"events": frame}, timezone="Asia/Tokyo", **RULES)
    assert outcome(as_frame.events) == reference(log)
    assert_same(as_frame, prepare(LOG, input={"events": {"table": "clicks"}}, timezone="Asia/Tokyo", **RULES))
    with pytest.raises(InputError, match=r'input.events.table: Spark cannot read "clacks"'):
        prepare(LOG, input={"events": {"table": "clacks"}})


def test_the_ga4_export_gives_its_counts(prepare, shared):
    columns = {name: COLUMNS[name] for name in ("customer", "time", "event")} | {"url": Column("text")}
    source = {"path": str(shared / "data" / "ga4"), "format": "ga4"}
    ready = prepare({"events": Table(columns, events=True)}, input={"events": source})
    assert [ready.summary[name] for name in ("rows_read", "customers", "sessions")] == [97_203, 9_016, 10_130]
    assert (ready.events["event"] == "view").sum() == 33_868
    assert ready.events["url"].notna().all()
