"""Plain tables are split into shards by Arrow alone."""

import random

import pandas as pd
import pytest

from sojourn.jobs.resources import Resources
from sojourn.schemas.errors import InputError
from sojourn.schemas.tables import FILE, LINE, Column, Table, place

TABLES = {
    "customers": Table({"customer": Column("text"), "age": Column("auto")}, split_by="customer", unique=("customer",)),
    "sends": Table(
        {"customer": Column("text"), "message": Column("text"), "opened": Column("flag")},
        split_by="customer",
        distinct=True,
        rows_per_shard=50,
    ),
    "messages": Table({"message": Column("text")}, unique=("message",)),
    "extras": Table({"x": Column("number")}, optional=True),
}


def write(folder, seed, files):
    """Write small tables, each in this many files."""
    rows = {
        "customers": ("customer,age", [f"{n:03},{20 + n}" for n in range(60)]),
        "sends": (
            "customer,message,opened",
            [f"{n % 60:03},m{n % 7},{n % 2}" for n in [*range(300), 5, 6]] + [",m1,1"],
        ),
        "messages": ("message", [f"m{n}" for n in range(7)]),
    }
    for name, (header, lines) in rows.items():
        random.Random(seed).shuffle(lines)
        (folder / name).mkdir(parents=True)
        for part in range(files):
            (folder / name / f"{part}.csv").write_text("\n".join([header, *lines[part::files]]) + "\n")
    return {name: {"path": str(folder / name)} for name in rows}


def test_tables_split_by_one_key_share_shards_and_start_no_spark(prepare, tmp_path, monkeypatch):
    monkeypatch.delattr(Resources, "spark")
    ready = prepare(TABLES, input=write(tmp_path, 0, 2))
    assert len(ready.shards) == 8
    assert len(ready.customers) == 60
    for shard in ready.shards:
        assert set(shard) == {"customers", "sends", "messages"}
        assert set(shard["sends"]["customer"]) == set(shard["customers"]["customer"])
        assert len(shard["messages"]) == 7
    assert ready.kinds["customers"]["age"] == "number"
    assert (ready.summary["rows_read"], ready.summary["rows_used"]) == (370, 367)
    assert ready.summary["set_aside"] == {"duplicate": 2, "no_customer": 1}
    assert ready.summary["tables"]["sends"]["rows_used"] == 300
    listed = pd.read_csv(tmp_path / "work" / "staging" / "set_aside.csv")
    assert listed[["table", "reason"]].to_numpy().tolist() == [["sends", "no_customer"]]

    customers = max((shard["customers"] for shard in ready.shards), key=len)
    file, line = place(customers, 1).split(", line ")
    assert (tmp_path / file).read_text().splitlines()[int(line) - 1].startswith(customers["customer"][1])


def test_row_order_and_file_splits_do_not_change_a_shard(prepare, tmp_path):
    one, other = (prepare(TABLES, f"work{n}", input=write(tmp_path / str(n), n, n)) for n in (1, 3))
    for left, right in zip(one.shards, other.shards, strict=True):
        for name in left:
            pd.testing.assert_frame_equal(*(shard[name].drop(columns=[FILE, LINE]) for shard in (left, right)))


def test_equal_rows_are_kept_unless_the_model_says_otherwise(prepare):
    ready = prepare({"t": Table({"x": Column("number")})}, given={"t": pd.DataFrame({"x": [2, 1, 2]})})
    assert [shard["t"]["x"].tolist() for shard in ready.shards] == [[1, 2, 2]]


def test_a_repeated_key_names_both_lines(prepare, tmp_path):
    sources = write(tmp_path, 0, 1)
    (tmp_path / "customers" / "late.csv").write_text("customer,age\n900,1\n007,99\n")
    with pytest.raises(InputError, match=r'late.csv, line 3: customer "007" is already in .*0.csv, line \d+'):
        prepare(TABLES, input=sources)


def test_a_table_that_is_not_optional_must_be_given(prepare):
    with pytest.raises(InputError, match=r"input.customers.path is missing"):
        prepare(TABLES)


def test_the_email_test_is_read_whole(prepare, shared):
    tables = TABLES | {
        "customers": Table({"customer": Column("text")}, split_by="customer", unique=("customer",)),
        "sends": Table({"customer": Column("text"), "visited": Column("flag")}, split_by="customer", distinct=True),
    }
    sources = {name: {"path": f"{shared}/data/email/{name}.csv*"} for name in ("customers", "sends", "messages")}
    ready = prepare(tables, input=sources)
    assert (len(ready.sends), ready.sends["visited"].sum()) == (42_694, 7_132)
