"""Job files, `init`, `check` and DataFrames, for the journey model."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from fsspec.implementations.local import LocalFileSystem
from typer.testing import CliRunner

from sojourn.ingest.frames import typed_frame
from sojourn.jobs.check import check
from sojourn.jobs.cli import app
from sojourn.jobs.init import draft_job
from sojourn.jobs.loading import load_task
from sojourn.jobs.pipeline import execute
from sojourn.jobs.progress import Reporter
from sojourn.jobs.where import Where
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import ROW_HASH
from sojourn.store.files import locate
from sojourn.store.folder import RunFolder

LOG = pd.DataFrame(
    {
        "Visitor ID": ["007", "007", "007", "8", "8"],
        "When": ["14/03/2026 10:00", "14/03/2026 10:00", "14/03/2026 10:01", "03/04/2026 09:00", "03/04/2026 09:05"],
        "Action": ["Shown", "Shown", "Product Click", "Shown", "Scroll"],
        "SKU": ["a", "b", "a", "c", None],
        "Unit price": ["$1,200.00", "$3.50", None, "$8", None],
    }
)
COLUMNS = dict(zip(["customer", "time", "event", "product", "price"], LOG, strict=True))
SOURCE = {"columns": COLUMNS, "events": {"impression": "shown", "click": "product click"}}


def job(attributes="log(price)", **source):
    """The keys of a journey job, with these keys added to its source."""
    keys = {"model": "journey", "timezone": "Europe/Paris", "spec": {"attributes": attributes}}
    return keys | {"input": {"events": SOURCE | source}}


@pytest.fixture
def log(tmp_path):
    """The path of a small CSV log."""
    LOG.to_csv(tmp_path / "log.csv", index=False)
    return str(tmp_path / "log.csv")


def test_a_small_frame_is_typed_as_its_file_is(log, read):
    plan = load_task(job(), inputs={"events": log}).plans["events"]
    typed, landed = (
        typed_frame(plan, pd.concat([LOG, LOG.head(1)])),
        read(Path(log), plan.table, "Europe/Paris", **SOURCE),
    )
    pd.testing.assert_frame_equal(typed[landed.rows.columns], landed.rows)
    assert typed["time"][3] == pd.Timestamp("2026-04-03 07:00Z")
    assert typed["price"][0] == 1200
    many = pd.concat([LOG, *[LOG.tail(1)] * 300])  # long columns are hashed another way
    assert typed_frame(plan, many)[ROW_HASH].tolist() == next(landed.table.files[0].batches())[ROW_HASH].to_pylist()
    with pytest.raises(InputError, match=r'uses "Unit price", which inputs\["events"\] does not have'):
        typed_frame(plan, LOG.drop(columns="Unit price"))
    with pytest.raises(InputError, match=r'row 2: column "Visitor ID" has no value'):
        typed_frame(plan, LOG.assign(**{"Visitor ID": [1, None, "x", 2.0, 3]}))


def test_new_data_is_read_in_the_kinds_of_the_old(log):
    task, sizes = load_task(job("size", path=log)), LOG.assign(size=[38, 40, 38, 42, None])
    assert typed_frame(task.plans["events"], sizes)["size"][0] == 38
    assert typed_frame(task.with_kinds({"events": {"size": "text"}}).plans["events"], sizes)["size"][0] == "38"


def test_scoring_imports_neither_spark_nor_dask():
    code = "import sys, sojourn.jobs.loading, sojourn.jobs.runs, sojourn.ingest.frames; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pyspark", "distributed", "dask"} & set(modules)


def test_a_frame_goes_through_the_etl_and_no_secret_is_stored(client, spark, tmp_path):
    frame = pd.concat([LOG, LOG.head(1).assign(When="soon")])
    task = load_task(job(max_unreadable=0.2, storage_options={"secret": "hunter2"}), inputs={"events": frame})
    out = tmp_path / "run"
    execute(task, RunFolder(locate(out)), "etl", Where(client=client, spark=spark), False, Reporter(quiet=True))
    data = json.loads((out / "summary.json").read_text())["data"]
    assert (data["rows_read"], data["rows_used"], data["journeys"], data["listed_clicks"]) == (6, 5, 2, 1)
    assert pd.read_csv(out / "set_aside.csv")[["line", "reason"]].to_numpy().tolist() == [[6, "bad_time"]]
    assert json.loads((out / "manifest.json").read_text())["kinds"]["events"]["price"] == "number"
    assert not [path for path in out.rglob("*") if path.is_file() and b"hunter2" in path.read_bytes()]


class Vault(LocalFileSystem):
    """Local files behind a URL with a password. Its errors quote all that it was given."""

    protocol, host = "vault", "host"

    @classmethod
    def _strip_protocol(cls, path):
        cls.url = path if "@" in path else cls.url
        return path.rpartition("@host")[2].partition("?")[0]

    def _open(self, path, *arguments, **options):
        if self.storage_options.get("token") != "right-token":
            raise RuntimeError(f"{self.url} refused {self.storage_options} and pass/word1")
        return super()._open(path, *arguments, **options)


def test_credentials_reach_the_storage_and_nothing_else(log, monkeypatch):
    monkeypatch.setitem(sys.modules["fsspec.registry"]._registry, "vault", Vault)
    url = f"vault://ann:pass/word1@host{log}?signature=signed2"
    task = load_task(job(path=url, storage_options={"token": "right-token"}))
    assert task.keys["input"]["events"]["path"] == [f"vault://host{log}"]
    shown = [repr(task), json.dumps(task.keys), repr(check(task))]
    for keys in (
        {"storage_options": {"token": "wrong-token"}},
        {"path": url.replace("log.csv", "no")},
        {"path": [[url]]},
    ):
        with pytest.raises(InputError, match="vault://host") as caught:
            check(load_task(job(**{"path": url} | keys)))
        shown.append(str(caught.value))
    assert not [text for text in shown for secret in ("word1", "signed2", "-token") if secret in text]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_job_files_saved_on_windows(tmp_path, encoding):
    text = 'model = "journey"\r\n[input.events]\r\npath = "logs\\new\\café.csv"\r\n'
    (tmp_path / "job.toml").write_bytes(text.encode(encoding))
    assert load_task(tmp_path / "job.toml").job.input["events"].path == [str(tmp_path / "logs" / "new" / "café.csv")]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"columns": {"custmer": "x"}}, 'Did you mean "customer"'),
        ({"events": {"click": "tap", "view": "Tap"}}, "both click and view"),
        ({"table": "t"}, "not both"),
        ({"encoding": "klingon"}, "input.events.encoding"),
        ({"login": "member"}, 'input.events.login uses "member"'),
    ],
)
def test_faulty_keys_are_named(log, source, message):
    with pytest.raises(InputError, match=message):
        check(load_task(job(path=log, **source)))


@pytest.mark.parametrize("spec", [{"attributes": "C(order)"}, {"query": {"order": "categorical"}}])
def test_an_id_used_as_a_category_is_refused(tmp_path, spec):
    pd.concat([LOG] * 400).assign(order=range(2000)).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(InputError, match="more than 1,000 levels"):
        check(load_task(job(path=str(tmp_path / "log.csv")) | {"spec": spec}))


def test_init_drafts_a_job_and_check_shows_how_it_reads(log, tmp_path):
    (tmp_path / "products.csv").write_text("Item ID;Brand\na;X\nb;Y\nc;X\n")
    path, run = str(tmp_path / "jobs" / "job.toml"), CliRunner().invoke
    assert run(app, ["init", "journey", log, str(tmp_path / "products.csv"), "--out", path]).exit_code == 0
    task = load_task(path)
    assert task.job.spec.attributes == "log(Unit_price)"
    assert task.job.input["products"].columns["product"] == "Item ID"
    shown = run(app, ["check", path, "--set", "spec.attributes=log(Unit_price) + C(Brand)"]).stdout
    rows = {" ".join(line.split()) for line in shown.splitlines()}
    assert {"Unit_price Unit price number $1,200.00 1200.0", "Product Click click 1", "Scroll other 1"} <= rows
    assert "exists" in str(run(app, ["init", "journey", log, "--out", path]).exception)


def test_init_tells_the_tables_of_one_folder_apart(tmp_path):
    (folder := tmp_path / "export 2026").mkdir()
    (folder / "products.csv").write_text("product,brand\na,X\nb,Y\nc,X\n")
    for day in (1, 2):
        (folder / f"log-03-{day}.csv").write_text(f"customer,time,event,product\nu,2026-03-0{day},impression,a\n")
    tables = tomllib.loads(draft_job("journey", [str(folder)], tmp_path)[0])["input"]
    assert {name: table["path"] for name, table in tables.items()} == {
        "events": "export 2026/log-03-*.csv",
        "products": "export 2026/products.csv",
    }


def test_init_marks_what_it_cannot_know(tmp_path):
    (tmp_path / "log.csv").write_text("who,time,event,product\na,03/04/2026,impression,p\na,03/04/2026,tap,p\n")
    text, left = draft_job("journey", [str(tmp_path / "log.csv")], tmp_path)
    assert left == ["input.events.date_order", "input.events.columns.customer", "input.events.events.click"]
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(InputError, match=", ".join(left)):
        load_task(tmp_path / "job.toml")
    assert not check(load_task(tmp_path / "job.toml", dict(zip(left, ["dmy", "who", "tap"], strict=True)))).warnings


@pytest.mark.parametrize(("data", "format"), [("store", "events"), ("expedia", "results"), ("ga4", "ga4")])
def test_init_on_real_data_leaves_nothing_to_fill_in(shared, tmp_path, data, format):
    text, left = draft_job("journey", [str(shared / "data" / data)], tmp_path)
    (tmp_path / "job.toml").write_text(text)
    task = load_task(tmp_path / "job.toml")
    assert (left, task.job.input["events"].format) == ([], format)
    if data == "ga4":  # its lists ride on other events, which all its rows show
        with pytest.raises(InputError, match="no impressions"):
            check(task)
    else:
        assert len(check(task).views) >= 2
