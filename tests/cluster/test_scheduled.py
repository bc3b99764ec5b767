"""Schedules try again what may pass, and report what does not."""

import getpass
import os
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest

from sojourn.jobs.nightly import supervision
from sojourn.jobs.nightly.schedules import Care, Timetable
from sojourn.schemas.errors import InputError


@pytest.mark.parametrize(
    ("endings", "status", "told"),
    [(["exit 1", "kill -9 $$", "exit 0"], 0, None), (["exit 1"] * 3, 1, "1 hunter2"), (["exit 3"], 3, "3 hunter2")],
)
def test_retries_the_environment_and_the_hook(tmp_path, monkeypatch, endings, status, told):
    cases = " ".join(f"{number + 1}) {ending};;" for number, ending in enumerate(endings))
    (program := tmp_path / "python").write_text(
        f"#!/bin/sh\necho >>tries; echo $KEY >&2; case $(wc -l <tries) in {cases} esac"
    )
    program.chmod(0o755)
    (tmp_path / "env").write_text("# keys\nexport KEY='hunter2'\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(supervision, "sys", SimpleNamespace(executable=str(program), stderr=sys.stderr))
    assert supervision.supervise([], 2, 0, "env", "echo $SOJOURN_STATUS $SOJOURN_MESSAGE >told") == status
    assert (tmp_path / "tries").read_text().count("\n") == len(endings)
    assert [path.read_text().strip() for path in tmp_path.glob("told")] == [told] * bool(told)


def test_a_bad_line_of_an_environment_file_is_named_but_not_shown(tmp_path):
    (tmp_path / "env").write_text("A=1\nhunter2\n")
    with pytest.raises(InputError, match="line 2") as error:
        supervision.read_environment(tmp_path / "env")
    assert "hunter2" not in str(error.value)


def test_systemd_accepts_its_units(tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    care = Care(2, 60, "daemon", "/etc/shop.env", 'echo "100%" $HOME')
    parts = re.split(
        r"(?m)^# (\S+\.(?:service|timer)).*\n", Timetable.of("a.toml", None, "2:00", [], "", care).systemd()
    )
    for name, unit in zip(parts[1::2], parts[2::2], strict=True):
        (tmp_path / name).write_text(unit + "\n")
    verified = subprocess.run(["systemd-analyze", "verify", *tmp_path.iterdir()], capture_output=True, text=True)
    assert (len(parts), verified.returncode) == (7, 0)
    assert "sojourn" not in verified.stderr


@pytest.mark.slow
def test_debians_cron_runs_a_printed_schedule(site, command, tmp_path, until):
    """Cron has private mounts, so it sees only this table. The registry is locked at first, so it has to try again."""
    cron = shutil.which("cron", path="/usr/sbin")
    if not cron or os.geteuid() or subprocess.run(["unshare", "--mount", "--pid", "--fork", "true"]).returncode:
        pytest.skip("this needs Debian's cron, root, and the right to make namespaces")
    site.add(2)
    (tmp_path / "100% env").write_text(f"TMPDIR={tmp_path}\n")
    options = ["--user", getpass.getuser(), "--env-file", tmp_path / "100% env", "--retry-wait", "2s", "--retries", 20]
    line = command("schedule", site.job, "--for", "cron", "--workers", 1, *options).out.strip()
    (tables := tmp_path / "cron.d").mkdir()
    (tables / "sojourn").write_text(f"* * * * * {line.split(maxsplit=5)[5]} >>{tmp_path}/out 2>>{tmp_path}/err\n")
    hide = "mount -t tmpfs none /run; mount -t tmpfs none /var/spool/cron; mkdir /var/spool/cron/crontabs"
    script = f"{hide}; mount --bind /dev/null /etc/crontab; mount --bind {tables} /etc/cron.d; exec {cron} -f"
    with subprocess.Popen(["unshare", "--mount-proc", "--pid", "--kill-child", "sh", "-ec", script]) as daemon:
        try:
            with site.registry.claimed():
                until(lambda: (tmp_path / "err").exists() and "Trying again" in (tmp_path / "err").read_text(), 300)
            until(lambda: (tmp_path / "out").read_text(), 600)
        finally:
            daemon.kill()
    assert (tmp_path / "out").read_text().startswith("Promoted 20")
    assert site.rows_in_use() == 3000
