"""Each event counts once, in its order, at a believable time and in one currency."""

import random

import pandas as pd
import pytest
from tests.ingest.logs import SHOPPING, START, VIEWS, csv, ga4, json_lines, log_of, parameters, snowplow

from sojourn.ingest.frames import typed_frame
from sojourn.ingest.live_sessions import sessionize
from sojourn.ingest.time_outliers import Period
from sojourn.jobs.loading import plans_of
from sojourn.models.journey.simulate.simulate import simulate
from sojourn.schemas.events import EVENTS, JOURNEY, SESSION, EventJob

DAY = 86_400


def written(folder, files, **keys):
    """Write files by name, and return the job's `input` that reads them."""
    (folder / "in").mkdir()
    for name, content in files.items():
        (folder / "in" / name).write_text(content)
    return {"events": {"path": str(folder / "in")} | keys}


def test_ga4s_copies_count_once_and_its_batches_keep_their_order(prepare, tmp_path):
    urls = [f"/{number}" for number in range(12)]
    batch = [
        ga4(params={"page_location": url, "title": "t"}, batch_ordering_id=n // 5, batch_event_index=n % 5)
        for n, url in enumerate(urls)
    ]
    again = [event | {"event_params": event["event_params"][::-1], "is_active_user": True} for event in batch]
    order = {"ecommerce": {"transaction_id": "T1"}, "items": [{"item_id": "A"}, {"item_id": "B"}]}
    orders = [ga4("purchase", second=second, **order) for second in (60, 90)]
    unknown = [ga4("purchase", second=n, **order | {"ecommerce": {"transaction_id": "(not set)"}}) for n in (100, 110)]
    files = {
        "events_20260314.json": json_lines([*batch[::-1], *orders, *unknown]),
        "events_intraday_20260314.json": json_lines([ga4(second=5)]),
        "resent.json": json_lines(again),
    }
    found = prepare(log_of(SHOPPING), input=written(tmp_path, files, format="ga4"))
    assert found.events["url"].tolist()[:12] == urls
    bought = found.events[12:]
    assert (bought["time"].astype("int64") // 10**6 - START).tolist() == [60, 60, 100, 100, 110, 110]
    assert found.summary["set_aside"] == {"duplicate": 1 + 12 + 2}


def test_snowplows_event_id_tells_copies(prepare, tmp_path):
    stamps = [("e1", "30"), ("e1", "41"), ("e2", "30")]
    events = [{"domain_userid": "d", "event_id": one, "collector_tstamp": f"2026-03-14 15:09:{s}"} for one, s in stamps]
    found = prepare(log_of(VIEWS), input=written(tmp_path, {"log.tsv": snowplow(*events)}, format="snowplow"))
    assert found.events["time"].dt.second.tolist() == [30, 30]


def test_any_log_may_name_its_event_id_and_order_and_a_live_visit_is_cut_alike(prepare, tmp_path):
    rng, rows = random.Random(1), []
    for customer in range(40):
        time = START
        for step in range(rng.randint(2, 12)):
            time += rng.choice([0, 0, 0, 5, 2000])
            rows.append((f"c{customer:02}", time, rng.choice(EVENTS), f"/{len(rows)}", step, f"m{len(rows)}"))
    log = pd.DataFrame(rows, columns=["customer", "time", "event", "url", "step", "message"])
    sent = pd.concat([log, log.sample(30, random_state=1).eval("time = time + 3")]).sample(frac=1, random_state=2)
    source = written(tmp_path, {"log.csv": sent.to_csv(index=False)}, columns={"order": "step", "event_id": "message"})
    events = prepare(log_of(VIEWS), input=source).events.sort_values("customer", kind="stable")
    assert events["url"].tolist() == log["url"].tolist()

    inside = events[events[JOURNEY].notna()]
    before = inside.groupby("customer").shift()
    one_order = (inside["event"] == "purchase") & (inside["time"] == before["time"])
    expected = before["event"].isna() | ((before["event"] == "purchase") & ~one_order)
    assert (inside[JOURNEY] != before[JOURNEY]).fillna(True).tolist() == expected.tolist()

    job = EventJob.model_validate({"model": "test", "input": source})
    plan = plans_of(job, log_of(VIEWS), {})["events"]
    live = pd.concat(sessionize(typed_frame(plan, own), job) for _, own in sent.groupby("customer"))
    for name in ("url", SESSION, JOURNEY):
        assert live[name].tolist() == events[name].tolist()


def month(*extra_times):
    """A log of 30 days with ten views each, and one more view at each extra time."""
    times = [START + day * DAY + second for day in range(30) for second in range(10)]
    return csv(
        "customer,time,event,url", [(f"c{n}", time, "view", "/") for n, time in enumerate([*times, *extra_times])]
    )


@pytest.mark.parametrize("days", [[3650], [45], [400, 900], [-9000]])
def test_stray_times_are_counted_and_move_neither_end(read, days):
    found = read(month(*(START + day * DAY for day in days)), VIEWS)
    assert found.set_aside == {"stray_time": len(days)}
    assert (found.rows["time"].max() - found.rows["time"].min()).days == 29
    assert found.listed["line"].tolist() == list(range(302, 302 + len(days)))
    assert "input.events.until" in found.warnings[0]


def test_a_last_day_that_has_just_begun_and_a_log_that_resumes_are_no_strays(read):
    assert read(month(START + 30 * DAY), VIEWS).set_aside == {}
    assert read(month(*[START + 60 * DAY + second for second in range(10)]), VIEWS).set_aside == {}


def test_the_view_that_closes_a_simulated_log_is_no_stray():
    times = pd.to_datetime(pd.concat(rows for _, rows in simulate(4000, 0).parts)["time"], utc=True)
    days = (times - pd.Timestamp(0, tz="UTC")).dt.days.value_counts().to_dict()
    assert Period.of(days).outlier_days(days) == ()


def test_the_job_may_name_the_last_day(read):
    assert read(month(START + 45 * DAY), VIEWS, until="2026-12-31").set_aside == {}
    assert read(month(), VIEWS, until="2026-03-15").set_aside == {"after_until": 280}


def priced(prices):
    """A GA4 log with a click for each (price, price in dollars, currency)."""
    items = [{"item_id": "A", "price": price, "price_in_usd": dollars} for price, dollars, _ in prices]
    events = [
        ga4("select_item", items=[item], event_params=parameters(currency=currency))
        for item, (_, _, currency) in zip(items, prices, strict=True)
    ]
    return json_lines(events)


def test_mixed_currencies_are_converted_where_the_export_allows(read):
    kinds = {name: kind for name, kind in SHOPPING.items() if name not in ("url", "rank")}
    files = {"a.json": priced([(20, 20, "USD")]), "b.json": priced([(3000, 21, "JPY")])}
    assert read(files, kinds, format="ga4").values("price") == [20, 21]
    assert read(files["b.json"], kinds, format="ga4").values("price") == [3000]


@pytest.mark.parametrize("content", ["price,currency\n20,usd\n3000,JPY\n", "price\n20 USD\n3000 JPY\n"])
def test_other_mixed_currencies_are_warned_of(read, content):
    (warning,) = read(content, {"price": "number"}).warnings
    assert "2 currencies: USD (1 rows), JPY (1 rows)" in warning
