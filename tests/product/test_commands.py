"""The manual's commands, run in the order of their page. `tests/cluster` runs those of the page on clusters."""

import gzip
import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from sojourn.jobs.cli import app

ROOT = Path(__file__).parents[2]
SHORT = "--set fit.chains=1 --set fit.warmup=20 --set fit.draws=20"
# For each page: the model and size to simulate, the names that its tables get, and what shortens its fits.
PAGES = {
    "README.md": ("journey", 300, {"logs/a.csv": "events", "today.csv": "events"}, SHORT),
    "docs/journey.md": ("journey", 300, {"logs/a.csv": "events", "today.csv": "events"}, SHORT),
    "docs/input.md": ("journey", 300, {"logs/a.csv": "events"}, ""),
    "docs/paths.md": ("paths", 150, {"logs/a.csv": "events", "today.csv": "events"}, SHORT),
    "docs/demand.md": ("demand", 5000, {"bookings.csv": "bookings", "next_month.csv": "bookings"}, ""),
    "docs/messages.md": ("messages", 1000, {f"{name}.csv": name for name in ("customers", "sends", "messages")}, SHORT),
}


@pytest.fixture
def obey(tmp_path, monkeypatch, client, spark):
    """Runs a command on the tests' clusters. Demos are left to `test_installed`."""
    monkeypatch.chdir(tmp_path)

    def obey(line, fitting=""):
        _, name, *arguments = shlex.split(re.sub(r" \[[A-Z ]+\]", "", line), comments=True)
        arguments += ["--scheduler", client.scheduler.address] * (name in ("etl", "run", "predict", "nightly"))
        if name != "demo":
            result = CliRunner().invoke(app, [name, *arguments, *fitting.split() * (name in ("run", "nightly"))])
            assert result.exit_code == 0, f"{line}\n{result.exception!r}\n{result.output}"

    return obey


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def commands(page):
    found = re.findall(r"(?m)^sojourn .*", "".join(blocks(page, "sh")).replace("\\\n", " "))
    assert len(found) > 2
    return found


def simulated(obey, model, size, names):
    obey(f"sojourn simulate {model} --size {size} --out simulated")
    for name, table in names.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(gzip.decompress(Path(f"simulated/{table}/part-00000.csv.gz").read_bytes()))


def test_the_way_to_a_first_result(obey, capsys):
    for line in commands("docs/first-result.md"):
        obey(line, "--set fit.chains=1")
    assert len(Path("scores.csv").read_text().splitlines()) == 601
    exec(*blocks("docs/first-result.md", "python"), {})
    assert "c1" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_a_page(obey, page):
    model, size, names, fitting = PAGES[page]
    simulated(obey, model, size, names)
    pd.DataFrame({"product": ["F0-0-0", "F0-1-0"]}).to_excel("products.xlsx", index=False)
    for line in commands(page):
        obey(line, fitting)


@pytest.mark.slow
def test_the_page_of_the_search_model(obey, shared):
    shutil.copy(shared / "data/hotel_search/options.csv.gz", "options.csv")
    obey(f"sojourn run {shared}/examples/cars_search.toml --out runs/cars")
    for line in commands("docs/search.md"):
        obey(line, "--set fit.compare=false")


@pytest.mark.slow
def test_the_page_of_nightly_runs(obey):
    simulated(obey, "demand", 5000, {"bookings.csv": "bookings", "today.csv": "bookings"})
    obey("sojourn init demand bookings.csv --out job.toml")
    quick = "--set bootstrap.replicates=0 --set spec.segments=1"
    obey("sojourn nightly job.toml --registry registry --set seed=1", quick)
    for line in commands("docs/nightly.md"):
        obey(line.replace("events=", "bookings="), quick)
