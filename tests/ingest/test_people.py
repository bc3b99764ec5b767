"""Different people stay different, and rows that are nobody's are set aside under a reason of their own."""

import json

import pytest
from tests.ingest.logs import START, VIEWS, csv, described, ga4, hit, json_lines, log_of, snowplow

from sojourn.schemas.errors import InputError

ZEROS = "00000000-0000-0000-0000-000000000000"


def visits(customers):
    """A view for each of these ids, after three for each of twenty ordinary ones."""
    ids = [*(f"c{number % 20}" for number in range(60)), *customers]
    return csv("customer,time,event,url", [(one, START + second, "view", "/") for second, one in enumerate(ids)])


@pytest.mark.parametrize("placeholder", [ZEROS, "anonymous", "Guest", "0", "-1", "NA"])
def test_a_placeholder_is_nobody_and_no_fault(read, placeholder):
    found = read(visits([placeholder] * 30), VIEWS)
    assert found.set_aside == {"anonymous": 30}
    assert found.rows["customer"].nunique() == 20
    assert any("other visitors only" in warning for warning in found.warnings)


def test_an_id_of_zero_that_behaves_like_the_others_is_real(read):
    found = read(visits(["0"] * 3), VIEWS)
    assert (found.rows["customer"].nunique(), found.warnings) == (21, [])


def test_the_evidence_of_all_files_counts_together(read):
    files = {"all.csv": visits([])} | {
        f"{n}.csv": csv("customer,time,event,url", [(0, START + n, "view", "/")]) for n in range(12)
    }
    assert read(files, VIEWS).set_aside == {"anonymous": 12}


def test_the_job_overrules_the_evidence(read):
    content = visits(["0"] * 30 + ["kiosk"] * 2 + [""] * 5)
    found = read(content, VIEWS, real_ids=["0"], placeholders=["kiosk", ""])
    assert found.set_aside == {"anonymous": 7}
    assert found.values("customer").count("0") == 30
    with pytest.raises(InputError, match=r'add "" to input.events.placeholders'):
        read(content, VIEWS)


def test_an_id_with_an_implausible_share_is_warned_of(read):
    (warning,) = read(visits(["kiosk"] * 40), VIEWS).warnings
    assert '"kiosk" has 40% of the rows' in warning
    assert "input.events.placeholders" in warning


def test_a_placeholder_login_joins_no_devices_and_a_shared_one_is_warned_of(prepare, tmp_path):
    logins = ["0"] * 6 + ["NA"] * 2 + [ZEROS] * 2 + ["ann"] * 2 + ["staff"] * 30
    rows = [(f"d{device}", START + device, "view", login) for device, login in enumerate(logins)]
    (tmp_path / "log.csv").write_text(csv("customer,time,event,member", rows))
    found = prepare(log_of(VIEWS), input={"events": {"path": str(tmp_path / "log.csv"), "login": "member"}})
    assert set(found.events["customer"]) == {*(f"d{device}" for device in range(10)), "ann", "staff"}
    assert any('login "0" is taken for a placeholder' in warning for warning in found.warnings)
    assert any('login "staff" has 30 devices' in warning for warning in found.warnings)


def test_rows_without_consent_do_not_use_up_max_unreadable(read):
    denied = ga4(user=None, privacy_info={"analytics_storage": "No"})
    found = read(json_lines([ga4(), denied, denied]), VIEWS, format="ga4")
    assert found.set_aside == {"consent_denied": 2}


def test_a_phone_is_its_session_contexts_user_and_a_screen_is_a_page(read):
    session = json.dumps(described("snowplow/contexts", [described("snowplow/client_session", {"userId": "phone"})]))
    screen = json.dumps(described("snowplow/unstruct_event", described("mobile/screen_view", {"name": "Cart"})))
    app = {
        "event": "unstruct",
        "event_name": "screen_view",
        "page_url": "",
        "contexts": session,
        "unstruct_event": screen,
    }
    content = snowplow(app | {"network_userid": "n1"}, app | {"network_userid": "n2"}, {"network_userid": ZEROS})
    found = read(content, VIEWS, format="snowplow")
    assert found.rows[["customer", "event", "url"]].to_numpy().tolist() == [["phone", "view", "/Cart"]] * 2
    assert found.set_aside == {"anonymous": 1}
    screens = json_lines([ga4("screen_view", params={"firebase_screen": "Cart"})])
    assert read(screens, VIEWS, format="ga4").values("url") == ["/Cart"]


def test_a_server_that_reports_a_purchase_is_no_bot(read):
    rows = [("a", START, event, "/", "python-requests/2.31") for event in ("purchase", "view")]
    rows += [("b", START, "purchase", "/", "Googlebot/2.1")]
    found = read(csv("customer,time,event,url,user_agent", rows), VIEWS)
    assert (found.values("event"), found.set_aside) == (["purchase"], {"bot": 2})


WRAPPINGS = {
    "host": lambda ip: "shop.example " + hit(ip=ip),
    "syslog": lambda ip: "Mar 14 16:09:26 web1 nginx[17]: " + hit(ip=ip),
    "syslog with a priority": lambda ip: "<190>2026-03-14T16:09:26+01:00 web1 nginx: shop.example " + hit(ip=ip),
    "name of a file": lambda ip: "access.log.1:" + hit(ip=ip),
    "forwarded, at the end": lambda ip: hit(ip="10.0.0.2", end=f' "{ip}, 10.0.0.9"'),
    "forwarded, in front": lambda ip: hit(ip=f"{ip}, 10.0.0.2"),
    "forwarded, by name": lambda ip: hit(ip="10.0.0.2", end=f" rt=0.01 xff={ip}"),
}


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_the_visitors_address_is_found(read, wrapping):
    addresses = [f"203.0.113.{number}" for number in range(1, 5)]
    found = read("".join(map(WRAPPINGS[wrapping], addresses)), VIEWS | {"ip": "text"}, format="access_log")
    assert found.values("ip") == addresses
    assert found.rows["customer"].nunique() == 4


def test_a_proxy_that_hides_the_visitors_is_warned_of(read):
    (warning,) = read(hit(ip="10.0.0.2") * 4, VIEWS, format="access_log").warnings
    assert "X-Forwarded-For" in warning


def test_only_pages_are_views(read):
    others = [hit("GET /guide.pdf HTTP/1.1"), hit(status=206), hit(status=204), hit("GET /g/collect?v=2 HTTP/1.1")]
    probes = [hit("GET /healthz HTTP/1.1"), hit("GET / HTTP/1.1", agent="ELB-HealthChecker/2.0")]
    found = read("".join([hit("GET /health HTTP/1.1"), *others, *probes]), VIEWS, format="access_log")
    assert found.values("event") == ["view"] + ["other"] * 4
    assert found.set_aside == {"bot": 2}
