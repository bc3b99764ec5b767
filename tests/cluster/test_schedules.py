"""What `sojourn schedule` prints, and the files in deploy/."""

import ast
import json
import re
import subprocess
from pathlib import Path

import pytest
import yaml
from kubernetes_validate import validate

from sojourn.jobs.nightly.schedules import Care, Timetable

DEPLOY = Path(__file__).parents[2] / "deploy"
CARE = Care(2, 60, None, "/etc/shop 1.env", """echo "100% '$SOJOURN_STATUS'" """)


@pytest.fixture
def timetable(tmp_path):
    return Timetable.of(
        str(tmp_path / """it's 100% "mine" $(ls) {{x}}.toml"""), None, "3:07", ["--workers=2"], "sojourn:1", CARE
    )


def test_the_shell_gets_crons_arguments_whole(timetable):
    when, line = re.fullmatch(r"((?:\S+ ){5})(.*)", timetable.cron()).groups()
    assert when == "7 3 * * * "
    assert not re.search(r"(?<!\\)%", line)
    script = "printf '%s\\n' " + line.replace("\\%", "%")
    assert subprocess.check_output(["sh", "-c", script], text=True).splitlines()[4:] == [
        *timetable.arguments,
        "--retries=2",
        "--retry-wait=60s",
        f"--env-file={CARE.env_file}",
        f"--on-failure={CARE.on_failure}",
    ]


def test_systemd_and_airflow_keep_them_whole(timetable):
    line = re.search("ExecStart=(.*)", timetable.systemd())[1]
    assert not re.search("[%$]", re.sub(r"%%|\$\$", "", line))
    words = [json.loads(word) for word in re.findall(r'"(?:\\.|[^"\\])*"', re.sub(r"([%$])\1", r"\1", line))]
    assert words[4:] == timetable.arguments
    assert "OnCalendar=*-*-* 03:07:00" in timetable.systemd()
    (listed,) = (node for node in ast.walk(ast.parse(timetable.airflow())) if isinstance(node, ast.List))
    assert ast.literal_eval(listed)[4:] == [*timetable.arguments, f"--env-file={CARE.env_file}"]


def test_kubernetes_objects_fit_their_schemas(timetable):
    job = yaml.safe_load(timetable.kubernetes())
    for one in [job, *yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())]:
        validate(one, "1.32", strict=True)
    (container,) = job["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    assert [word.replace("$$", "$") for word in container["args"]] == [
        *timetable.arguments,
        f"--on-failure={CARE.on_failure}",
    ]


def test_the_command(command, tmp_path):
    (tmp_path / "job.toml").write_text('model = "journey"\ninput.events.path = "logs"')
    printed = command("schedule", tmp_path / "job.toml", "--for", "cron").out
    assert printed.startswith("0 2 * * * ")
    assert f"--registry={tmp_path / 'registry'}" in printed
    assert command("schedule", tmp_path / "job.toml", "--for", "cron", "--at", "25:00").status == 2
