"""Erased customers are gone from what a run stores, and the run still predicts."""

import json
import shutil

import pandas as pd
import pytest
from tests.product.test_stored_runs import STORED

import sojourn
from sojourn.store.redaction import Redactor


@pytest.mark.parametrize("model", ["journey", "paths", "messages"])
@pytest.mark.parametrize("step", [2, 1])
def test_their_rows_go_and_the_run_still_predicts(model, step, tmp_path):
    folder = shutil.copytree(STORED / model / "run", tmp_path / "run")
    tables = {path.stem: sojourn.load(folder).table(path.stem) for path in folder.glob("*.parquet")}
    inputs = {path.stem: pd.read_csv(path, dtype="str") for path in sorted((STORED / model / "input").iterdir())}
    before, erased = sojourn.load(folder).predict(inputs), tables["customers"]["customer"][::step].tolist()
    (tmp_path / "ids.txt").write_text("\r\n".join([*erased, "", ' "nobody" ']), "utf-16")

    done, run = sojourn.erase(folder, tmp_path / "ids.txt"), sojourn.load(folder)
    for name, rows in tables.items():
        theirs = rows["customer"].isin(erased)
        pd.testing.assert_frame_equal(run.table(name), rows[~theirs].reset_index(drop=True))
        assert done.rows[name] == theirs.sum()
    assert 'In no table: "nobody"' in str(done)
    assert run.predict(inputs).shape == before.shape
    assert not sojourn.erase(folder, erased).rows


@pytest.mark.slow
def test_no_byte_of_a_registry_names_them(tmp_path, client, spark):
    rows = [(f"visitor-{n % 30:03}", 1_773_500_000 + 900 * n, "ab"[n % 7 < 3]) for n in range(300)]
    rows += [("erase-me", 1_773_500_000 + 60 * n, "a") for n in range(60)]
    text = pd.DataFrame(rows, columns=["customer", "time", "page"]).to_csv(index=False)
    (tmp_path / "log.csv").write_text(text + "erase-me,1773500000,a,one too many\n")
    job = {"model": "paths", "input": {"events": {"path": str(tmp_path / "log.csv")}}, "pages": {"column": "page"}}
    job |= {"spec": {"states": 1}, "fit": {"chains": 1, "warmup": 5, "draws": 10}}
    registry = tmp_path / "registry"
    sojourn.nightly(job, registry, client=client, spark=spark, force=True, quiet=True)

    def naming():
        files = [path for path in registry.rglob("*") if path.is_file()]
        content = {
            path: pd.read_parquet(path).to_csv().encode() if path.suffix == ".parquet" else path.read_bytes()
            for path in files
        }
        return {path.name for path in files if b"erase-me" in content[path]}

    assert naming() >= {"summary.json", "report.html", "set_aside.csv"}
    assert "landed" in sojourn.erase(registry, ["erase-me"]).caches
    assert naming() == set()
    assert len(sojourn.load(registry).table("customers")) == 30
    assert json.loads((registry / "registry.json").read_text())["latest"]


def test_a_short_id_is_blotted_out_only_between_quotes():
    mentions = Redactor({"3", "1070431.378", "192.0.2.1 ab12"})
    assert mentions.redact('3 rows: "3", "33", x 1070431.378. "192.0.2.1 ab12"') == (
        '3 rows: "[erased]", "33", x [erased]. "[erased]"'
    )


@pytest.mark.parametrize(("ids", "message"), [([" "], "no customer to erase"), (["a"], "neither a run folder nor")])
def test_mistakes_are_named(tmp_path, ids, message):
    with pytest.raises(sojourn.InputError, match=message):
        sojourn.erase(tmp_path, ids)
