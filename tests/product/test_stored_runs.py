"""Runs that a released version stored. Every later version must open them and predict as that one did.

The folders under `format-1` are never made again. A new format adds a folder of its own.
"""

import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

import sojourn
from sojourn.models import NAMES, get_model
from sojourn.report.page import render
from sojourn.schemas.run import Summary
from sojourn.store.results import csv_bytes

STORED = Path(__file__).parent / "format-1"
HOSTILE = "</svg><script>throw 1</script><img src=x onerror=alert(1)>"


@pytest.fixture(scope="module", params=NAMES)
def run(request):
    return sojourn.load(STORED / request.param / "run")


def test_it_predicts_as_it_did(run):
    folder = STORED / run.model
    inputs = {path.stem: pd.read_csv(path, dtype="str") for path in sorted((folder / "input").iterdir())}
    answer, expected = run.predict(inputs), pd.read_csv(folder / "predicted.csv")
    assert list(answer) == list(expected)
    found = answer.select_dtypes("float")
    assert found.size
    # Particles make the forecasts of two models depend a little on the processor's rounding.
    tolerance = 0.05 if run.model in ("journey", "paths") else 1e-6
    pd.testing.assert_frame_equal(found, expected[found.columns], check_dtype=False, rtol=tolerance, atol=tolerance)


def test_it_opens_whole(run):
    assert run.estimates["estimate"].notna().any()
    assert run.posterior.children
    assert all(len(run.table(path.stem)) for path in run.path.glob("*.parquet"))
    assert run.findings[0].partition(" ")[0] in run._repr_html_()
    assert isinstance(run.chart(run.charts[0]), Figure)


@pytest.mark.parametrize(
    ("model", "changed"),
    [("journey", False), pytest.param("journey", True, marks=pytest.mark.slow), ("messages", False)],
)
def test_an_interrupted_run_reads_its_input_again_and_keeps_its_checkpoint_if_the_rows_are_the_same(
    model, changed, tmp_path, client, spark, capsys
):
    folder = STORED / "interrupted" / model
    inputs = {path.name.split(".")[0]: pd.read_csv(path, dtype="str") for path in (folder / "input").iterdir()}
    inputs = {name: rows[int(changed) :] for name, rows in inputs.items()}
    out = shutil.copytree(folder / "run", tmp_path / "run")
    cached = set(out.glob("_work/landed/*/*"))
    run = sojourn.run(json.loads((folder / "job.json").read_text()), out, inputs=inputs, client=client, spark=spark)
    said = capsys.readouterr().err
    assert ("Going on from the checkpoint" in said, "the fit starts again" in said) == (not changed, changed)
    assert cached and cached.isdisjoint(out.glob("_work/landed/*/*"))
    assert run.estimates["estimate"].notna().any()


def test_a_later_format_is_refused_by_name(tmp_path):
    (tmp_path / "manifest.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(sojourn.InputError, match=r"has format 99.*Upgrade Sojourn"):
        sojourn.load(tmp_path)


def test_text_in_a_csv_is_never_a_formula():
    assert csv_bytes(pd.DataFrame({"product": ["=1+1", "-a", "b"], "price": [-1, 2, 3]})).split()[1:] == [
        b"'=1+1,-1",
        b"'-a,2",
        b"b,3",
    ]


def test_the_report_runs_no_script_and_asks_for_nothing(run, tmp_path):
    content = get_model(run.model).report(run._task.job, run.result)
    summary = Summary.model_validate(run.summary | {"warnings": [HOSTILE]})
    page = render(replace(content, findings=[HOSTILE]), run.estimates.assign(term=HOSTILE), summary, {"seed": HOSTILE})
    assert len(page) < 5_000_000
    assert not re.search(r"<script|<img|<iframe|(?:src|href)=\"(?!#|data:)|url\((?!#)", page)

    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("there is no Chromium to open the page in")
    (tmp_path / "report.html").write_text(page)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --enable-logging=stderr --dump-dom" + " --no-sandbox" * (os.geteuid() == 0)
    command = [
        browser,
        *flags.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    opened = subprocess.run(
        [*command, (tmp_path / "report.html").as_uri()], capture_output=True, text=True, timeout=300
    )
    # The page's own policy forbids requests, and the browser logs each that it blocks to the console.
    assert "<svg" in opened.stdout
    assert "CONSOLE" not in opened.stderr
