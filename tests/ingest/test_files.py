"""Every form of file gives the same rows, and a broken one names its fault."""

import bz2
import csv
import gzip
import io
import random
from datetime import datetime

import fsspec
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sojourn.ingest.decisions import Decisions
from sojourn.ingest.formats import lines
from sojourn.ingest.landing import LandingTask
from sojourn.ingest.plan import Plan
from sojourn.ingest.sources import InputFile
from sojourn.schemas.errors import InputError
from sojourn.schemas.job import Source
from sojourn.schemas.tables import Column, Table

KINDS = {"customer": "text", "time": "time", "event": "event", "product": "text", "price": "number"}
HEADER = "customer,time,event,product,price\n"
CLEAN = (
    f'{HEADER}007,2026-03-14 15:00:00,view,Café,1234.5\n7,2026-03-14 15:01:00,click,"12"" pan, red",\n'
    "NA,2026-03-14 15:02:00,purchase,€ mug,3\n"
)
EXPECTED = pd.DataFrame(
    {
        "customer": ["007", "7", "NA"],
        "time": pd.date_range("2026-03-14 15:00", periods=3, freq="min", tz="UTC", unit="us"),
        "event": ["view", "click", "purchase"],
        "product": ["Café", '12" pan, red', "€ mug"],
        "price": [1234.5, None, 3],
    }
)
ROW = "a,2026-03-14,view,p,1\n"


def delimited(delimiter, **options):
    """The clean table as text with another delimiter."""
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **options).writerows(csv.reader(io.StringIO(CLEAN)))
    return text.getvalue()


def parquet(frame, **options):
    """The bytes of a Parquet file with these rows."""
    sink = io.BytesIO()
    pq.write_table(pa.Table.from_pandas(frame) if isinstance(frame, pd.DataFrame) else frame, sink, **options)
    return sink.getvalue()


def workbook(*titles):
    """The bytes of a workbook that has the table, below a title, on each of these sheets."""
    book, sink = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Read me first"])
    for sheet in map(book.create_sheet, titles):
        for row in [["March export"], [], list(KINDS)]:
            sheet.append(row)
        sheet.append([7, datetime(2026, 3, 14, 15, 0), "view", "Café", 1234.5])
        sheet.append([7, datetime(2026, 3, 14, 15, 1), "click", '12" pan, red'])
        sheet.append(["NA", "2026-03-14 15:02", "purchase", "€ mug", 3])
        sheet["A4"].number_format = "000"
    book.save(sink)
    return sink.getvalue()


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line feed": CLEAN.rstrip(),
    "tabs": delimited("\t"),
    "bars": delimited("|"),
    "semicolons": delimited(";").replace("1234.5", "1.234,50 €"),
    "declared": "sep=;\n" + delimited(";"),
    "all quoted": delimited(",", quoting=csv.QUOTE_ALL),
    "backslashes": CLEAN.replace('12""', '12\\"'),
    "padded": CLEAN.replace(",", " , ").replace("pan ,  red", "pan, red"),
    "title": 'Sales by customer; March\n"Made on 15 March, 2026",,,,\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "other case": CLEAN.replace(HEADER, " Customer,TIME ,Event,Product,Price\n").replace("click", " CLICK "),
    "rows end in a comma": HEADER + CLEAN.removeprefix(HEADER).replace("\n", ",\n"),
    "joined files": "\ufeff" + CLEAN.replace("\nNA,", f"\n\ufeff{HEADER}NA,"),
    "gzip": gzip.compress(CLEAN[:50].encode()) + gzip.compress(CLEAN[50:].encode()),
    "bzip2": bz2.compress(CLEAN.encode("utf-16")),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "json lines": EXPECTED.to_json(orient="records", lines=True, date_format="iso").replace('"7"', "7"),
    "nanoseconds": parquet(EXPECTED.assign(time=EXPECTED["time"].dt.as_unit("ns") + pd.Timedelta(1, "ns"))),
    "categories": parquet(EXPECTED.astype({"event": "category", "price": "float32"})),
    "xlsx": workbook("March"),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_files_read_like_the_clean_one(read, form):
    found = read(FORMS[form], KINDS)
    pd.testing.assert_frame_equal(found.rows, EXPECTED)
    assert not found.set_aside
    assert bool(found.warnings) == (form == "cp1252")


def test_a_workbooks_stored_numbers_are_never_in_doubt_and_its_typed_ones_are(read):
    book, sink = openpyxl.Workbook(), io.BytesIO()
    for row in (["stored", "typed"], [1.234, "1.500"]):
        book.active.append(row)
    book.save(sink)
    assert read(sink.getvalue(), {"stored": "number"}).values("stored") == [1.234]
    with pytest.raises(InputError, match=r"input.events.decimal"):
        read(sink.getvalue(), {"typed": "number"})


def test_a_code_page_that_is_not_western_must_be_named(read):
    content = (HEADER + ROW.replace(",p,", ",Кружка,")).encode("cp1251")
    with pytest.raises(InputError, match=r"line 2: .*set input.events.encoding"):
        read(content, KINDS)
    assert read(content, KINDS, encoding="windows-1251").values("product") == ["Кружка"]


def test_a_stray_byte_in_utf8_does_not_garble_its_line(read):
    found = read(CLEAN.encode().replace(b"Caf", b"C\xfff"), KINDS, max_unreadable=0.5)
    assert (found.set_aside, found.values("product")) == ({"bad_encoding": 1}, EXPECTED["product"][1:].tolist())


AWKWARD = 'a,"\n\\é😀 ;'


@pytest.mark.parametrize("seed", range(6))
def test_any_text_and_its_line_survive_block_boundaries(read, monkeypatch, seed):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 257)
    rng, text = random.Random(seed), io.StringIO()
    values = ["plain"] * 300 + [f"<{''.join(rng.choices(AWKWARD, k=rng.randrange(9)))}>" for _ in range(200)]
    writer, starts = csv.writer(text, lineterminator=rng.choice(["\n", "\r\n"])), []
    writer.writerow(["n", "x"])
    for row in enumerate(values):
        starts.append(text.getvalue().count("\n") + 1)
        writer.writerow(row)
    found = read(text.getvalue().encode(["utf-8", "utf-16"][seed % 2]), {"n": "number", "x": "text"})
    assert (found.values("x"), found.lines) == (values, starts)


def test_unusable_rows_are_listed_with_their_line_and_take_no_others_along(read):
    faults = {
        "no_customer": ",2026-03-14,view,p,1\n",
        "no_time": "a,,view,p,1\n",
        "bad_time": "a,31/02/2026,view,p,1\n",
        "bad_price": "a,2026-03-14,view,p,=1+1\n",
        "wrong_field_count": "a,2026-03-14,view,p,1,234\n",
        "bad_quotes": 'a,2026-03-14,view,"p,1\n' + ROW + 'a,2026-03-14,view,12",1\n',
        "cut_off": 'a,2026-03-14,view,"p',
    }
    content = HEADER + "".join(ROW * 100 + row for row in faults.values())
    found = read(content, KINDS)
    assert found.set_aside == dict.fromkeys(faults, 1)
    assert found.listed["reason"].tolist() == list(faults)
    assert found.listed["line"].tolist() == [102, 203, 304, 405, 506, 607, 710]
    assert len(found.rows) == 702
    assert "7 of 709 rows" in found.warnings[0]
    with pytest.raises(InputError, match=r"log.csv, line \d+: .*7 of 709 rows.*set_aside.csv.*max_unreadable"):
        read(content, KINDS, max_unreadable=0.005)


def test_bots_do_not_count_as_unreadable(read):
    content = (
        HEADER.replace("\n", ",User-Agent\n") + ROW.replace("\n", ",okhttp/4.9\n") + ",,view,p,1,bingbot/2.0\n" * 9
    )
    assert read(content, KINDS).set_aside == {"bot": 9}


def test_broken_json_lines_and_keys_that_come_late(read, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 100)
    content = '{"id": 1070431.3784945570}\n' * 200 + '[1]\n{"id": true, "shop": {"price": "$2.50"}}\n{"id": "a'
    found = read(content, {"id": "text", "price": "number"}, columns={"price": "shop.price"})
    assert found.rows.iloc[[0, -1]].fillna(0).to_numpy().tolist() == [["1070431.3784945570", 0], ["true", 2.5]]
    assert found.listed[["line", "reason"]].to_numpy().tolist() == [[201, "bad_json"], [203, "cut_off"]]


def test_hive_folders_and_columns_that_differ_between_files(read):
    files = {
        "country=NA/a.parquet": parquet(pd.DataFrame({"customer": [1.0, 12345678901234.0], "price": [1, 2]})),
        "country=C%C3%B4te/b.parquet": parquet(pd.DataFrame({"customer": ["x"], "more": [[1]]})),
        "_temporary/c.parquet": b"junk",
        "_SUCCESS": b"",
        "empty.csv": b"",
    }
    found = read(files, {"customer": "text", "country": "text", "price": "number"})
    assert found.rows.fillna(0).to_numpy().tolist() == [["x", "Côte", 0], ["1", "NA", 1], ["12345678901234", "NA", 2]]
    assert '"price" is not in' in found.warnings[0]


def test_stored_times_without_a_zone_take_the_jobs_but_sparks_legacy_ones_are_instants(read):
    local = EXPECTED[["time"]].assign(time=EXPECTED["time"].dt.tz_convert("Asia/Tokyo").dt.tz_localize(None))
    for content in (parquet(local), parquet(EXPECTED, use_deprecated_int96_timestamps=True)):
        assert read(content, {"time": "time"}, timezone="Asia/Tokyo").values("time") == EXPECTED["time"].tolist()


def test_globs_and_urls(read, tmp_path):
    for name in ("a.csv", "b.csv", "c.txt"):
        fsspec.filesystem("memory").pipe(f"/{tmp_path.name}/logs/{name}", CLEAN.encode())
    found = read(None, KINDS, path=[f"memory://{tmp_path.name}/logs/*.csv", f"memory://{tmp_path.name}/logs/a.csv"])
    assert len(found.rows) == 6


def deep():
    """The bytes of a Parquet file whose values are nested too deep."""
    values = pa.array([1])
    for _ in range(40):
        values = pa.StructArray.from_arrays([values], ["a"])
    return parquet(pa.table({"x": values}))


REFUSED = {
    "cut-off gzip": (gzip.compress(CLEAN.encode())[:-20], "Cannot read .*log.csv"),
    "cut-off Parquet": (parquet(EXPECTED)[:-20], "Cannot read .*log.csv"),
    "binary": (bytes(range(256)) * 4 + b"\0" * 9, "is not text"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + b"\0" * 99, "Save it as"),
    "two sheets": (workbook("March", "April"), "input.events.sheet"),
    "a JSON array that is cut short": ('[\n {"customer": 1}', "cut short"),
    "empty": ("", "input.events is empty"),
    "header only": (HEADER, "input.events is empty"),
    "no customer": (CLEAN.replace("customer", "custmer"), 'Did you mean "custmer".*input.events.columns.customer'),
    "no price": (CLEAN.replace("price", "prize"), 'needs "price", which .*log.csv does not have'),
    "two prices": (CLEAN.replace("product", "price"), '2 columns called "price"'),
    "long line": (CLEAN + "x" * 5_000_000, "line 5 is longer than 4 MiB"),
    "wide": (",".join(map(str, range(6000))) + "\n", "6,000 columns, and the limit is 5,000"),
    "ids as keys": ("".join(f'{{"{n}": 1}}\n' for n in range(6000)), "the limit is 5,000"),
    "deep JSON": ('{"a":' * 40 + "1" + "}" * 40, "more than 32 deep"),
    "deeper JSON": ('{"a":' * 100_000, "line 1 nests"),
    "deep Parquet": (deep(), "more than 32 deep"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_file_that_cannot_be_read_is_refused_clearly(read, case):
    with pytest.raises(InputError, match=REFUSED[case][1]):
        read(REFUSED[case][0], KINDS)


@pytest.mark.parametrize("form", ["clean", "utf-16", "semicolons", "json lines", "gzip", "categories", "xlsx"])
def test_damaged_files_give_rows_or_a_clear_error(read, form):
    rng, outcomes = random.Random(form), []
    for _ in range(15):
        content = bytearray(FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form])
        at = rng.randrange(len(content))
        content[at : at + rng.randrange(3)] = rng.choices(b'",\n\r\0\xff{\\1', k=rng.randrange(3))
        try:
            outcomes.append(len(read(bytes(content), KINDS, max_unreadable=1).rows))
        except InputError as error:
            assert "log.csv" in str(error)
    assert all(rows <= 3 for rows in outcomes)


def test_a_cache_keeps_its_name_until_the_reading_rules_are_raised():
    """The name is a hash of several classes' reprs, so renaming one of their fields would orphan every checkpoint."""
    plan = Plan("events", Source(), Table({"time": Column("time")}, events=True), "UTC")
    file = InputFile("log.csv", "abc", fs=None, path="/logs/log.csv")
    task = LandingTask(file, Decisions(answers={"time": "dmy"}, stray_days=(3,)))
    assert task.cache_key(plan) == "fa26e81ed0bf55e17954"
