"""The published log formats: GA4, Snowplow and access logs."""

import json
import random

import pandas as pd
import pytest
from tests.ingest.logs import FIREFOX, SHOPPING, VIEWS, described, hit

from sojourn.ingest.formats.snowplow import ENRICHED
from sojourn.schemas.errors import InputError

MOMENT = pd.Timestamp("2026-03-14 15:09:26", tz="UTC")


def ga4_event(name, *items):
    """As BigQuery writes JSON: integers are quoted, and nulls are left out."""
    parameters = {
        "page_location": {"string_value": "https://shop.example/a"},
        "ga_session_id": {"double_value": 8882150845.0},
        "nights": {"int_value": "3"},
    }
    return {
        "event_timestamp": "1773500966000000",
        "event_name": name,
        "user_pseudo_id": "1070431.3784945570",
        "event_params": [{"key": key, "value": value} for key, value in parameters.items()],
        "device": {"category": "mobile", "web_info": {"browser": "Chrome"}},
        "items": [{"item_id": id_, "item_name": "Mug", "item_list_index": rank, "price": 9.5} for id_, rank in items],
    }


def test_ga4_parameters_items_and_event_names(read):
    events = [
        ga4_event("page_view"),
        ga4_event("view_item_list", ("A", "1"), ("B", "2")),
        ga4_event("select_item", ("B", "2")),
        ga4_event("click"),
        ga4_event("add_to_cart", ("A", "1"), ("B", "2")),
        ga4_event("purchase", ("(not set)", "(not set)")),
    ]
    content = "\n".join(map(json.dumps, events))
    kinds = SHOPPING | {"device": "text", "nights": "number", "ga_session_id": "number", "browser": "text"}
    found = read(content, kinds, format="ga4", columns={"browser": "device.web_info.browser"})
    assert found.values("event") == ["view", "impression", "impression", "click", "other", "other", "purchase"]
    assert found.values("product") == [None, "A", "B", "B", None, None, "Mug"]
    assert found.values("rank") == [None, 1, 2, 2, None, None, None]
    assert found.lines == [1, 2, 2, 3, 4, 5, 6]
    assert found.rows.iloc[1].tolist() == [
        *["1070431.3784945570", MOMENT, "impression", "https://shop.example/a", "A", 1, 9.5],
        *["mobile", 3, 8882150845, "Chrome"],
    ]
    assert len(read(content, VIEWS, format="ga4").rows) == len(events)
    with pytest.raises(InputError, match='Did you mean "nights"'):
        read(content, VIEWS | {"night": "number"}, format="ga4")


def snowplow_events():
    """Snowplow events, among them an e-commerce action that lists two products."""
    action = {"type": "list_view", "name": "sale"}
    products = [{"id": "A", "price": 9.5, "position": 1}, {"id": 20, "price": 3, "position": 2}]
    contexts = [described("snowplow/web_page", {"id": "x"})]
    contexts += [described("snowplow.ecommerce/product", product) for product in products]
    inner = described("snowplow.ecommerce/snowplow_ecommerce_action", action)
    base = {"domain_userid": "d1", "collector_tstamp": "2026-03-14 15:09:30.000", "useragent": FIREFOX}
    base |= {"derived_tstamp": "2026-03-14 15:09:26.000", "page_url": "https://shop.example/", "page_title": '"Sale'}
    return [
        base | {"event": "page_view", "event_name": "page_view"},
        base | {"event": "page_view", "useragent": "Googlebot/2.1"},
        base
        | {"event": "unstruct", "event_name": "snowplow_ecommerce_action"}
        | {"unstruct_event": json.dumps(described("snowplow/unstruct_event", inner))}
        | {"contexts": json.dumps(described("snowplow/contexts", contexts))},
        base | {"event": "struct", "event_name": "event", "se_action": "Open Product"},
        base | {"event": "transaction_item", "ti_sku": "A", "ti_price": "9.5", "derived_tstamp": ""},
    ]


@pytest.mark.parametrize("form", ["enriched", "saved again", "all quoted", "exported", "loaded"])
def test_snowplow(read, form):
    events = snowplow_events()
    if form == "enriched":
        content = "".join("\t".join(event.get(name, "") for name in ENRICHED.names) + "\n" for event in events)
    elif form in ("saved again", "all quoted"):
        table = pd.DataFrame(events).reindex(columns=ENRICHED.names)
        content = table.to_csv(sep="\t", header=False, index=False, quoting=int(form == "all quoted"))
    elif form == "exported":
        content = pd.DataFrame(events).to_csv(index=False)
    else:
        vendor = "com_snowplowanalytics_snowplow_ecommerce"
        action, contexts = (json.loads(events[2].pop(name))["data"] for name in ("unstruct_event", "contexts"))
        events[2][f"unstruct_event_{vendor}_snowplow_ecommerce_action_1"] = action["data"]
        events[2][f"contexts_{vendor}_product_1"] = [context["data"] for context in contexts[1:]]
        content = "\n".join(map(json.dumps, events))
    found = read(content, SHOPPING, timezone="Asia/Tokyo", format="snowplow", events={"click": "open product"})
    assert found.values("event") == ["view", "impression", "impression", "click", "purchase"]
    assert found.values("product") == [None, "A", "20", None, "A"]
    assert found.values("price") == [None, 9.5, 3, None, 9.5]
    assert found.values("time") == [MOMENT] * 4 + [MOMENT + pd.Timedelta(4, "s")]
    assert found.set_aside == {"bot": 1}


def test_snowplows_fields_stand_where_its_format_puts_them():
    places = {"collector_tstamp": 3, "domain_userid": 15, "page_url": 29, "useragent": 77, "true_tstamp": 130}
    assert {name: ENRICHED.names.index(name) for name in places} == places


def test_access_logs(read):
    hits = [
        hit(),
        hit("GET /caf\\xC3\\xA9/\\x22 HTTP/2.0", 304, user="ann lee", end=' "203.0.113.9"'),
        "shop.example:443 " + hit(ip="2001:db8::1"),
        hit(agent='Other \\"browser\\"'),
        '192.0.2.1 - - [14/Mar/2026:16:09:26 +0100] "GET / HTTP/1.0" 200 -\n',
        *[hit("GET /logo.PNG?v=2 HTTP/1.1"), hit(status=404), hit("POST /cart HTTP/1.1"), hit("\\x16\\x03", 400)],
        hit(agent="Mozilla/5.0 (compatible; bingbot/2.0)"),
        "not a hit\n",
        hit()[:-30],
    ]
    found = read("".join(hits), VIEWS | {"user_agent": "text"}, format="access_log", max_unreadable=0.2)
    assert found.values("event") == ["view"] * 5 + ["other"] * 4
    assert found.values("url")[:3] == ["/a?b=1", '/café/"', "//shop.example/a?b=1"]
    assert found.values("user_agent")[3] == 'Other "browser"'
    assert set(found.values("time")) == {MOMENT}
    assert pd.factorize(found.rows["customer"])[0].tolist() == [0, 0, 1, 2, 3, 0, 0, 0, 0]
    assert found.set_aside == {"bot": 1, "bad_line": 1, "cut_off": 1}


@pytest.mark.parametrize("seed", range(3))
def test_a_fuzzed_access_log_loses_no_line_and_harms_no_whole_one(read, seed):
    rng, lines = random.Random(seed), []
    for _ in range(4000):
        line = bytearray(hit().encode()[:-1])
        for _ in range(rng.randint(1, 5)):
            at = rng.randrange(len(line))
            line[at : at + rng.randrange(6)] = rng.choices(b'"\\[] -:/x019\0\t\xff\xc3\x81', k=rng.randrange(4))
        lines += [hit("GET /whole HTTP/1.1").encode(), bytes(line) + b"\n"]
    found = read(b"".join(lines), VIEWS, format="access_log", max_unreadable=1)
    assert sorted([*found.lines, *found.listed["line"]]) == list(range(1, 8001))
    whole = found.rows[[line % 2 == 1 for line in found.lines]]
    assert whole[["time", "event", "url"]].to_numpy().tolist() == [[MOMENT, "view", "/whole"]] * 4000
    assert {"bad_line", "bad_time"} <= set(found.set_aside)
