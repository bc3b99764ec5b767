"""The manual against the product."""

import re
import shlex
import tomllib
from pathlib import Path

import jsonschema
import pytest
import typer

from sojourn.jobs import job_schema
from sojourn.jobs.cli import app
from sojourn.jobs.loading import load_task
from sojourn.models import NAMES, get_model

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    return [block for page in PAGES for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


def test_the_page_of_job_keys_is_current_and_explains_each():
    assert (ROOT / "docs/job-keys.md").read_text() == job_schema.markdown()
    assert "|  |\n" not in job_schema.markdown()


@pytest.mark.parametrize("model", NAMES)
def test_the_json_schema_accepts_a_job_and_refuses_a_slip(model):
    keys, schema = tomllib.loads(get_model(model).simulate(None, 0).job), job_schema.json_schema()
    jsonschema.validate(keys, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(keys | {"sede": 1}, schema)


def test_every_command_in_the_manual_parses(monkeypatch):
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", "tcp://127.0.0.1:8786")
    lines = [line for block in blocks("sh") for line in block.replace("\\\n", " ").splitlines()]
    commands = [
        shlex.split(re.sub(r" \[[A-Z ]+\]", "", line), comments=True) for line in lines if line.startswith("sojourn ")
    ]
    assert len(commands) > 20
    for _, name, *arguments in commands:
        typer.main.get_command(app).commands[name].make_context(name, arguments)


def test_every_whole_job_in_the_manual_is_valid():
    jobs = [tomllib.loads(block) for block in blocks("toml") if block.startswith("model = ")]
    assert {load_task(job).job.model for job in jobs} == set(NAMES)


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
