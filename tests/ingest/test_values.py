"""Numbers, times, flags and ids are read as people write them."""

import random
import time
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sojourn.ingest.values.ambiguity import EvidenceRecorder, FormatEvidence
from sojourn.ingest.values.times import read_times
from sojourn.schemas.errors import InputError

MOMENT = pd.Timestamp("2026-03-14 15:09:26", tz="UTC")


def column(*values, delimiter=","):
    """A CSV file whose column `x` has these values."""
    return f"x{delimiter}other\n" + "".join(f'"{value}"{delimiter}{n}\n' for n, value in enumerate(values))


def parse_times(texts, zone="UTC", order=None):
    """The texts read as times, with the order of dates stated or left open."""
    evidence = FormatEvidence("date_order", "time", order)
    return read_times(EvidenceRecorder(evidence, pa.array(texts, pa.string()), np.arange(len(texts))), zone, None)


@pytest.mark.parametrize(
    "text",
    [
        *["2026-03-14T15:09:26Z", "2026-03-14 15:09:26", "2026-03-14T16:09:26+01:00", "2026-03-14 10:09:26-0500"],
        *["2026-03-14 15:09:26 UTC", "2026-03-14T15:09:26.000000001Z", "2026/3/14 15:09:26", "2026-03-14 15:09:26+00"],
        *["1773500966", "1773500966000", "1773500966000000", "1773500966000000000", "1773500966.0"],
        *["20260314T150926Z", "20260314150926", "14/03/2026 15:09:26", "3/14/2026 3:09:26 PM", "14.03.2026 15:09:26"],
        *["3/14/26 15:09:26", "14 March 2026 15:09:26", "March 14th, 2026 at 3:09:26 p.m.", "14-Mar-26 15:09:26"],
        *["Sat, 14 Mar 2026 15:09:26 GMT", "Sat Mar 14 15:09:26 UTC 2026", "Sat Mar 14 15:09:26 2026"],
        *["Sat Mar 14 2026 16:09:26 GMT+0100 (Central European Standard Time)", "14/Mar/2026:20:39:26 +0530"],
        *["Mar 14, 2026, 8:09:26\u202fAM PDT", " 2026-03-14t15:09:26z "],
    ],
)
def test_spellings_of_a_time(read, text):
    assert read(column(text), {"x": "time"}).values("x") == [MOMENT]
    assert read(column(text, "1999-12-31", "NA"), {"x": "time"}).values("x")[::2] == [MOMENT, None]


@pytest.mark.parametrize(
    "text",
    ["31/02/2026", "now", "12:30", "0", "46095", "9999-12-31", "2026-03-14 25:00", "2026-03-14 10:00 IST", "1.7E+12"],
)
def test_what_is_no_time_is_set_aside_and_quoted(read, text):
    found = read(column(text, "2026-03-14"), {"x": "time"}, max_unreadable=0.5)
    assert found.set_aside == {"bad_x": 1}
    assert f'line 2: "{text}" in column "x" is not a date' in found.warnings[0]


def test_numbers_of_a_stated_unit(read):
    assert read(column("46095.63155092593"), {"x": "time"}, time_unit="excel").values("x") == [MOMENT]
    assert read(column("1500"), {"x": "time"}, time_unit="ms").values("x") == [pd.Timestamp(1.5, unit="s", tz="UTC")]


def test_times_take_the_jobs_zone_and_never_the_machines(read, monkeypatch):
    texts = ["2026-03-14 16:09:26", "2026-03-14T15:09:26Z", "1773500966", "2026-10-25 02:30", "2026-03-29 02:30"]
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "America/Lima")
        time.tzset()
        found = read(column(*texts), {"x": "time"}, timezone="Europe/Paris").values("x")
    time.tzset()
    assert found == [MOMENT] * 3 + [pd.Timestamp("2026-10-25 00:30Z"), pd.Timestamp("2026-03-29 01:00Z")]


@pytest.mark.parametrize(
    ("content", "kind", "setting"),
    [
        (column("03/04/2026", "05/05/2026"), "time", "date_order"),
        (column("03/04/2026", "13/04/2026", "04/13/2026"), "time", "date_order"),
        (column("26-03-14"), "time", "date_order"),
        (column("1,234", "12"), "number", "decimal"),
        (column("1.234", "12", delimiter=";"), "number", "decimal"),
    ],
)
def test_an_ambiguous_value_stops_and_names_the_setting(read, content, kind, setting):
    with pytest.raises(InputError, match=rf"log.csv, line 2: .* two ways.* Set input.events.{setting}"):
        read(content, {"x": kind})


def test_a_point_is_in_doubt_beside_a_column_with_decimal_commas(read):
    with pytest.raises(InputError, match=r'both "1.500" and "0,5". Set input.events.decimal'):
        read("x\ty\n1.500\t0,5\n", {"x": "number", "y": "number"})


def test_a_setting_or_any_other_row_settles_a_doubt(read):
    march, april = pd.Timestamp("2026-03-04", tz="UTC"), pd.Timestamp("2026-04-03", tz="UTC")
    assert read(column("03/04/2026"), {"x": "time"}, date_order="mdy").values("x") == [march]
    assert read(column("03/04/2026", "13/04/2026"), {"x": "time"}).values("x")[0] == april
    assert read({"a": column("03/04/2026"), "b": column("04/13/2026")}, {"x": "time"}).values("x")[0] == march
    assert read({"a": column("1.234"), "b": column("0,5")}, {"x": "number"}).values("x") == [1234, 0.5]
    assert read(column("1,234"), {"x": "number"}, decimal=",").values("x") == [1.234]
    assert read(column("1.234"), {"x": "number"}).values("x") == [1.234]
    assert read("x;y\n1.234;0,5\n", {"x": "number", "y": "number"}).values("x") == [1234]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[(text, 1234.5) for text in ("1234.5", "1,234.50", "1.234,5", "1 234,5", "1\u202f234,50 €", "CHF 1'234.50")],
        *[(text, -1234.5) for text in ("-$1,234.50", "$-1234.5", "(£1,234.50)", "−1234,5", "1234.5-", "-1.2345E+03")],
        *[("₹12,34,567", 1234567), ("1.234.567", 1234567), ("0,125", 0.125), ("12.5%", 0.125), ("TRUE", 1), ("no", 0)],
        *[(text, None) for text in ("NULL", "NA", "\\N", "#N/A", "nan", "", " ")],
    ],
)
def test_spellings_of_a_number(read, text, value):
    assert read(column(text, 7), {"x": "number"}).values("x") == [value, 7]
    assert read(column(text, 7), {"x": "auto"}).values("x") == [value, 7]


@pytest.mark.parametrize("text", ["abc", "inf", "1e999", "1,23,4", "1.2.3", "5 kg", "0x10", "--1", "1 2", "."])
def test_what_is_no_number_is_never_read_as_one(read, text):
    assert [value for value in read(column(text, 7), {"x": "number"}, max_unreadable=1).values("x") if value] == [7]


def test_flags(read):
    found = read(column("TRUE", "yes", "1", "1.0", " False", "No", "0", "NA", "2"), {"x": "flag"}, max_unreadable=1)
    assert found.values("x") == [True] * 4 + [False] * 3 + [None]
    assert found.set_aside == {"bad_x": 1}


def test_text_stays_text(read):
    ids = ["007", "7", "7.0", "1e5", "NA", "1070431.3784945570", "None"]
    assert read(column(*ids, "\\N", "Cafe\u0301"), {"x": "text"}).values("x") == [*ids, None, "Café"]


def test_placeholders_and_rounded_ids_do_not_become_one_customer(read):
    found = read("customer\na\nNULL\nundefined\n1.23457E+15\n", {"customer": "text"}, max_unreadable=1)
    assert found.set_aside == {"no_customer": 2, "bad_customer": 1}


def test_the_kind_of_an_auto_column_is_that_of_all_files(read):
    assert read({"a": column("38", "NA"), "b": column("XL")}, {"x": "auto"}).values("x") == ["38", "NA", "XL"]
    assert read(column("01234", "90210"), {"x": "auto"}).values("x") == ["01234", "90210"]
    with pytest.raises(InputError, match=r'line 22: "1O" in column "x" is not a number.*C\(x\)'):
        read(column(*range(20), "1O"), {"x": "auto"})


FORMATS = ["%Y-%m-%dT%H:%M:%S%z", "%d/%b/%Y:%H:%M:%S %z", "%d.%m.%Y %I:%M:%S %p %z", "%a, %d %B %Y %H:%M:%S.%f %z"]


def random_times(rng, count):
    """Random moments, each with its text in a random format."""
    for _ in range(count):
        zone = timezone(timedelta(minutes=15 * rng.randint(-48, 56)))
        moment = datetime.fromtimestamp(rng.randrange(4 * 10**9), zone)
        yield moment, moment.strftime(rng.choice(FORMATS))


def test_written_times_come_back_as_they_were():
    moments, texts = zip(*random_times(random.Random(1), 3000), strict=True)
    assert parse_times(texts, order="dmy").to_pylist() == list(moments)


def test_fuzzed_times_are_read_alike_alone_and_together_or_not_at_all():
    rng, texts = random.Random(2), []
    for moment, text in random_times(rng, 20_000):
        letters = list(rng.choice([text, text, str(int(moment.timestamp() * 1000)), moment.strftime("%Y%m%d%H%M%S")]))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(letters) + 1)
            letters[at : at + rng.randint(0, 3)] = rng.choices("0123456789:-+/., TZapm\n\0٣²é", k=rng.randint(0, 3))
        texts.append("".join(letters))
    together = parse_times(texts, "America/New_York", "dmy").to_pylist()
    read = [moment for moment in together if moment]
    assert 500 < len(read) < len(texts) / 2
    assert datetime(1899, 12, 31, tzinfo=UTC) < min(read) < max(read) < datetime(2200, 1, 2, tzinfo=UTC)
    assert [parse_times([text], "America/New_York", "dmy")[0].as_py() for text in texts[:400]] == together[:400]
