"""Common shapes of log go from `init` through `check` to rows, with no edit of the file."""

import io
import json
import tomllib
import zipfile

import pandas as pd
import pytest
from tests.ingest.logs import SHOPPING, START, VIEWS, csv, ga4, json_lines, log_of, parameters

from sojourn.ingest.formats import documents, lines
from sojourn.jobs.check import check
from sojourn.jobs.init import draft_job
from sojourn.jobs.loading import load_task
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import ROW_HASH
from sojourn.schemas.tables import LINE

SHOWN = [(f"u{user}", START + 60 * user, [f"p{user + n}" for n in range(3)], [10 + user, 20, 30]) for user in range(4)]


@pytest.fixture
def drafted(read, tmp_path):
    """The rows that the job drafted for these files reads, once `check` has passed it."""

    def drafted(model, files, **filled_in):
        for name, content in files.items():
            (path := tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        text, left = draft_job(model, [str(tmp_path / "in")], None)
        assert left == [f"input.events.columns.{name}" for name in filled_in]
        job = tomllib.loads(text)
        job["input"]["events"].setdefault("columns", {}).update(filled_in)
        task = load_task(job)
        check(task)
        keys = {key: value for key, value in job["input"]["events"].items() if key != "path"}
        return read(tmp_path / "in", task.plans["events"].table, **keys).rows

    return drafted


def segment():
    """Segment's messages for the lists in `SHOWN`, each followed by a click."""
    for user, time, products, prices in SHOWN:
        listed = [{"product_id": one, "price": price} for one, price in zip(products, prices, strict=True)]
        base = {"anonymousId": user, "timestamp": time, "type": "track"}
        yield base | {"event": "Product List Viewed", "properties": {"products": listed}}
        yield base | {"event": "Product Clicked", "properties": {"product_id": products[1]}}


def in_cells(write):
    """The lists in `SHOWN` with a row for each list and its click. `write` turns a list into a cell."""
    rows = [(user, time, "clickout", shown[1], write(shown), write(prices)) for user, time, shown, prices in SHOWN]
    return pd.DataFrame(rows, columns=["user_id", "timestamp", "action_type", "reference", "impressions", "price"])


def ga4_by_event():
    """The lists in `SHOWN` as GA4 files, in a folder for each event name."""
    files = {}
    for name, taken in (("view_item_list", slice(3)), ("select_item", slice(1, 2))):
        events = []
        for user, time, products, prices in SHOWN:
            items = [{"item_id": one, "price": price} for one, price in zip(products, prices, strict=True)]
            events.append(ga4(user=user, second=time - START, items=items[taken]))
            del events[-1]["event_name"]
        files[f"event_name={name}/part.json"] = json_lines(events)
    return files


def barred(values):
    """A list as `a|b|c`."""
    return "|".join(map(str, values))


LISTS = {
    "Segment": lambda: {"log.jsonl": json_lines(segment())},
    "one JSON array": lambda: {"log.json": json.dumps(list(segment()), indent=1)},
    "JSON in a cell": lambda: {
        "log.csv": pd.DataFrame(segment())
        .assign(properties=lambda log: log["properties"].map(json.dumps))
        .to_csv(index=False)
    },
    "bars": lambda: {"log.csv": in_cells(barred).to_csv(index=False)},
    "bars, and no event column": lambda: {"log.csv": in_cells(barred).drop(columns="action_type").to_csv(index=False)},
    "lists as pandas writes them": lambda: {"log.csv": in_cells(list).to_csv(index=False)},
    "Parquet lists": lambda: {"log.parquet": in_cells(list).to_parquet()},
    "GA4 in a folder for each event": ga4_by_event,
}


@pytest.mark.parametrize("shape", LISTS)
def test_listed_products_become_rows(drafted, shape):
    rows = drafted("journey", LISTS[shape]())
    shown, clicks = (rows[rows["event"] == event] for event in ("impression", "click"))
    expected = [[user, one, price] for user, _, ids, prices in SHOWN for one, price in zip(ids, prices, strict=True)]
    assert shown[["customer", "product", "price"]].to_numpy().tolist() == expected
    assert clicks["product"].tolist() == [products[1] for _, _, products, _ in SHOWN]
    assert len(rows) == 16


def test_check_does_not_count_the_impressions_in_a_clicks_row_as_clicks(tmp_path):
    in_cells(barred).to_csv(tmp_path / "log.csv", index=False)
    job = tomllib.loads(draft_job("journey", [str(tmp_path / "log.csv")], None)[0])
    views = dict(check(load_task(job)).views)
    assert views["events: event names"].to_numpy().tolist() == [["clickout", "click", len(SHOWN)]]


def test_lists_of_unequal_length_are_a_fault_of_their_row(read):
    content = csv(
        "customer,time,event,product,price", [("a", START, "impression", "x|y", p) for p in ("1|2", "3|4", "1|2|3")]
    )
    kinds = {name: SHOPPING[name] for name in ("customer", "time", "event", "product", "price")}
    found = read(content, kinds, max_unreadable=0.5)
    assert (found.values("price"), found.listed["line"].tolist()) == ([1, 2, 3, 4], [4])


def row_hashes_by_line(found):
    """The hashes of the rows that each line of the first file became."""
    rows = pd.concat(batch.to_pandas() for batch in found.table.files[0].batches())
    return rows.groupby(LINE)[ROW_HASH].agg(list).tolist()


def shop_rows(write, nothing):
    """Rows without a list, which differ in one field each, and a row with a list."""
    view = {"customer": "a", "time": START, "event": "view", "product": nothing, "price": nothing, "tags": ["x"]}
    unlisted = [view, view | {"tags": ["y"]}, view | {"event": "click", "product": "p1", "price": 5}]
    return unlisted, view | {"event": "impression", "product": write(["p1", "p2"]), "price": write([5, 6])}


def segment_rows():
    """The same as Segment would send them."""
    view = {"customer": "a", "time": START, "event": "view", "tags": ["x"]}
    unlisted = [view, view | {"tags": ["y"]}, view | {"event": "click", "properties": {"id": "p1", "price": 5}}]
    products = [{"id": "p1", "price": 5}, {"id": "p2", "price": 6}]
    return unlisted, view | {"event": "impression", "properties": {"products": products}}


def as_csv(records):
    """The records as CSV."""
    return pd.DataFrame(records, dtype=object).to_csv(index=False)


NESTED = {"product": "properties.products.id", "price": "properties.products.price"}


@pytest.mark.parametrize(
    ("rows", "write", "keys"),
    [
        pytest.param(shop_rows(barred, None), as_csv, {}, id="bars"),
        pytest.param(shop_rows(list, None), as_csv, {}, id="pandas' lists"),
        pytest.param(shop_rows(list, []), as_csv, {}, id="pandas' empty lists"),
        pytest.param(segment_rows(), json_lines, {"columns": NESTED}, id="Segment"),
    ],
)
def test_a_rows_hash_does_not_depend_on_whether_its_block_has_a_list(read, monkeypatch, rows, write, keys):
    unlisted, listed = rows
    kinds = {name: kind for name, kind in SHOPPING.items() if name != "url"}
    table = log_of(kinds)["events"]
    alone = row_hashes_by_line(read(write(unlisted), table, **keys))
    assert len({one for (one,) in alone}) == len(unlisted)

    monkeypatch.setattr(lines, "BLOCK_BYTES", 1024)
    copies = unlisted * 30  # so that the first block has no list, and the last has one
    *before, of_list, last_copy = row_hashes_by_line(read(write([*copies, listed, unlisted[0]]), table, **keys))
    assert before == alone * 30
    assert last_copy == alone[0]
    assert len(set(of_list)) == 2


def test_a_row_with_a_choice_and_no_list_has_one_hash_beside_lists_and_apart_from_them(read):
    header = "customer,time,event,shown,price,chosen"
    chooses = ("a", START, "other", "", "", "p1")
    lists = ("a", START, "click", "p1|p2", "5|6", "p2")
    kinds = {name: SHOPPING[name] for name in ("customer", "time", "event", "product", "price")}
    columns = {"product": "shown", "clicked_product": "chosen"}
    apart = row_hashes_by_line(read(csv(header, [chooses]), kinds, columns=columns))
    beside = row_hashes_by_line(read(csv(header, [lists, chooses]), kinds, columns=columns))
    assert beside[1] == apart[0]
    assert len(set(beside[0])) == 3


def test_a_bar_in_a_products_name_makes_no_list(read):
    content = csv("customer,time,event,product,price", [("a", START, "click", "Mug|Blue", 9)])
    kinds = {name: SHOPPING[name] for name in ("customer", "time", "event", "product", "price")}
    assert read(content, kinds).values("product") == ["Mug|Blue"]


def test_listed_events_become_rows(drafted):
    kinds = ["clicks", "carts", "orders"]
    sessions = [
        {
            "session": number,
            "events": [{"aid": 7, "ts": (START + n) * 1000, "type": one} for n, one in enumerate(kinds)],
        }
        for number in range(4)
    ]
    rows = drafted("paths", {"log.jsonl": json_lines(sessions)})
    assert rows[["customer", "event"]].to_numpy().tolist() == [[str(n), kind] for n in range(4) for kind in kinds]


def test_a_file_with_no_header_and_no_event_loses_no_row(drafted):
    content = "".join(f"{n // 3},2026-03-14T10:{n:02}:00Z,{500 + n},0\n" for n in range(12))
    rows = drafted("paths", {"clicks.dat": content}, customer="column_1")
    assert (len(rows), rows["customer"].nunique(), rows["page"].nunique()) == (12, 4, 1)


def day(header, number):
    """One day's CSV file of three page views."""
    return csv(
        header, [(f"v{n % 2}", START + 86_400 * number + n, page) for n, page in enumerate(["/", "/a", "/success"])]
    )


def test_a_zip_archive_is_read_like_a_folder(drafted):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for number in range(2):
            archive.writestr(f"logs/{number}.csv", day("visitor,time,url", number))
        archive.writestr("README.txt", "Two days.")
        archive.writestr("__MACOSX/._0.csv", "\0")
    assert len(drafted("paths", {"logs.zip": content.getvalue()})) == 6


@pytest.mark.parametrize("names", [("day0", "day1", "day2"), ("first", "later", "newest")])
def test_a_renamed_column_is_followed(drafted, names):
    headers = ["client_id,time,url", "clientId,time,url", "visitor,time,url"]
    files = {
        f"{name}.csv": day(header, number) for number, (name, header) in enumerate(zip(names, headers, strict=True))
    }
    assert drafted("paths", files)["customer"].tolist() == ["v0", "v1", "v0"] * 3


@pytest.mark.parametrize("nobody", ["NA", 0])
def test_the_customer_is_an_id_that_most_rows_have(drafted, nobody):
    rows = [(n // 2, nobody if n > 1 else 7, "2026-03-14", 100 - n) for n in range(8)]
    found = drafted("paths", {"log.csv": csv("session_id,user_id,eventdate,timeframe", rows)})
    assert found["customer"].nunique() == 4


def test_a_draft_names_the_event_id_the_login_and_the_user_agent(tmp_path):
    base = {"anonymousId": "a", "userId": "u", "context": {"userAgent": "Mozilla/5.0"}, "url": "/"}
    (tmp_path / "log").write_text(json_lines(base | {"event_id": f"e{n}", "time": START + n} for n in range(3)))
    source = tomllib.loads(draft_job("paths", [str(tmp_path / "log")], None)[0])["input"]["events"]
    assert source["login"] == "userId"
    assert source["columns"] == {"customer": "anonymousId", "event_id": "event_id", "user_agent": "context.userAgent"}


def test_ga4s_item_parameters_are_columns(read):
    items = [{"item_id": colour, "item_params": parameters(colour=colour)} for colour in ("red", "blue")]
    content = json_lines([ga4("view_item_list", items=items)])
    assert read(content, VIEWS | {"product": "text", "colour": "text"}, format="ga4").values("colour") == [
        "red",
        "blue",
    ]


def test_a_json_array_is_read_in_pieces_and_must_be_whole(read, monkeypatch):
    monkeypatch.setattr(documents, "_PIECE", 7)
    content = json.dumps([{"n": number, "note": "],[{"} for number in range(50)], indent=1)
    found = read(content, {"n": "number"})
    assert (found.values("n"), found.lines[:2]) == (list(range(50)), [2, 6])
    for cut in (1, 10):
        with pytest.raises(InputError, match=r"line \d+: .* cut short"):
            read(content[:-cut], {"n": "number"})
