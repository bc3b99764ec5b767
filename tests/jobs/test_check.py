"""`check` says what would stop or spoil a run."""

import pandas as pd
import pytest
from tests.ingest.logs import START, csv

from sojourn.jobs import check as checking
from sojourn.jobs.exits import FAILED, exiting_clearly
from sojourn.jobs.loading import load_task
from sojourn.schemas.errors import InputError

RULES = {"rules": [{"category": "order", "contains": ["/thanks"]}], "conversion": "order"}


@pytest.fixture
def checked(tmp_path):
    def checked(model, files, table="events", **keys):
        for name, content in files.items():
            (tmp_path / name).write_text(content)
        job = {"model": model, "input": {table: {"path": str(tmp_path)}}} | keys
        return checking.check(load_task(job))

    return checked


def days(faulty):
    """Twenty files, of which these have a row with no time."""
    files = {}
    for day in range(20):
        rows = [(f"c{n // 2}", START + 3600 * day + n, ["/", "/thanks"][n % 2]) for n in range(4)]
        files[f"{day:02}.csv"] = csv("customer,time,url", rows + [("c", "", "/")] * (day in faulty))
    return files


def test_a_small_input_is_read_whole(checked):
    assert checked("paths", days([]), pages=RULES).verdict == "no fault found."
    with pytest.raises(InputError, match=r"1 of 81 rows .* above input.events.max_unreadable = 0.01, so the run stops"):
        checked("paths", days([1]), pages=RULES)


def test_a_sample_over_the_limit_is_judged_by_all_rows_if_that_is_quick(checked, monkeypatch):
    monkeypatch.setattr(checking, "SMALL_BYTES", 0)
    assert checked("paths", days([]), pages=RULES).verdict == "no fault found in a sample of the rows."
    with pytest.raises(InputError, match="1 of 81 rows"):
        checked("paths", days([19]), pages=RULES)
    monkeypatch.setattr(checking, "QUICK_BYTES", 0)
    with pytest.raises(InputError, match=r"1 of 33 rows .* judged by a sample"):
        checked("paths", days([19]), pages=RULES)


def test_a_blank_within_a_rule_is_refused(checked):
    with pytest.raises(InputError, match=r"pages.rules\[0\].contains"):
        checked("paths", days([]), pages={"rules": [{"category": "order", "contains": ["FILL IN"]}]})


def test_purchases_that_are_no_views_are_named(checked):
    rows = [(f"c{n // 2}", START + 3600 * n, *[("view", "/"), ("purchase", "/thanks")][n % 2]) for n in range(6)]
    found = checked("paths", {"log.csv": csv("customer,time,event,url", rows)}, pages=RULES)
    assert "3 purchase events" in found.warnings[0]
    assert "no fault" not in found.verdict


def test_customers_who_would_all_be_bots_are_refused(checked):
    with pytest.raises(InputError, match="would count as bots"):
        checked("paths", days([]), pages=RULES, bots={"max_events": 10})


def test_a_log_with_no_step_is_refused(checked):
    content = csv("customer,time,url", [(f"c{n}", START + n, "/") for n in range(5)])
    with pytest.raises(InputError, match="nothing to fit"):
        checked("paths", {"log.csv": content}, pages=RULES)


@pytest.mark.parametrize(
    ("clicked", "spec", "message"),
    [("sku-1", {}, "name products alike"), ("1", {"hidden": {"lst": ["price"]}}, 'Did you mean "list"')],
)
def test_what_the_survey_of_journeys_would_refuse(checked, clicked, spec, message):
    rows = [("a", START, "impression", n, n + 1, "list") for n in range(3)] + [("a", START, "click", clicked, "", "")]
    files = {"log.csv": csv("customer,time,event,product,price,page_type", rows)}
    with pytest.raises(InputError, match=message):
        checked("journey", files, spec={"attributes": "price"} | spec)


def test_a_page_column_with_one_value_is_warned_of_and_can_be_left_out(checked, tmp_path):
    rows = [("a", START + n // 2, "impression", n, n + 1, 1) for n in range(4)] + [("a", START + 9, "click", 1, "", 1)]
    files, spec = {"log.csv": csv("customer,time,event,product,price,page", rows)}, {"attributes": "price"}
    assert "columns.page" in checked("journey", files, spec=spec).warnings[0]
    source = {"events": {"path": str(tmp_path), "columns": {"page": ""}}}
    assert checked("journey", files, spec=spec, input=source).warnings == []


def test_the_start_of_a_fit_to_plain_tables_is_dry_rund(checked):
    rows = [(search, f"p{n}", n, n * 2, int(n == search % 3), 0) for search in range(30) for n in range(3)]
    table = pd.DataFrame(rows, columns=["search", "product", "a", "b", "searched", "bought"])
    with pytest.raises(InputError, match='"b"'):
        checked("search", {"options.csv": table.to_csv(index=False)}, "options", spec={"utility": "a + b", "cost": "1"})


def test_a_fault_that_was_not_foreseen_ends_in_one_line(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("signal.signal", lambda *_: None)
    with pytest.raises(SystemExit, match=str(FAILED)), exiting_clearly():
        raise KeyError("s3://key:secret@bucket")
    (line,), (details,) = capsys.readouterr().err.splitlines(), tmp_path.iterdir()
    assert str(details) in line
    assert "Traceback" in details.read_text()
    assert "secret" not in line + details.read_text()
