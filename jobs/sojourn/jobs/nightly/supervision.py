"""Run a night in a process of its own, to try it again and report its failure even if that process is killed."""

import os
import shlex
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from sojourn.jobs.exits import BAD_INPUT, FAILED, FINAL
from sojourn.schemas.errors import InputError


def supervise(arguments: Sequence[str], retries: int, wait: float, env_file: str | None, hook: str | None) -> int:
    """Run `sojourn` with these arguments, and give its last exit status. `wait` is in seconds."""
    environment = dict(os.environ)
    try:
        environment |= read_environment(Path(env_file)) if env_file else {}
    except InputError as error:
        _report(hook, environment, BAD_INPUT, str(error))
        raise
    status, message = _once(arguments, environment)
    for _ in range(retries):
        if status in (0, *FINAL):
            break
        print(f"Trying again in {wait:.0f} s.", file=sys.stderr)
        time.sleep(wait)
        status, message = _once(arguments, environment)
    if status:
        _report(hook, environment, status, message)
    return status


def read_environment(path: Path) -> dict[str, str]:
    """Lines of NAME=value, quoted as for a shell or systemd. Nothing in them is expanded."""
    try:
        lines = path.read_text("utf-8-sig").splitlines()
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"Cannot read --env-file {path} ({type(error).__name__}). Check its name and owner.") from None
    variables = {}
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.lstrip().startswith(("#", ";")):
            continue
        name, equals, value = (part.strip() for part in line.strip().removeprefix("export ").partition("="))
        try:
            variables[name] = " ".join(shlex.split(value)) if value.startswith(("'", '"')) else value
        except ValueError:
            equals = ""
        if not (equals and name.isidentifier()):  # the line is not quoted, since it may hold a secret
            raise InputError(f"{path}, line {number}: write it as NAME=value, with any quotes closed.")
    return variables


def _once(arguments: Sequence[str], environment: Mapping[str, str]) -> tuple[int, str]:
    """The exit status, and the last line of errors."""
    command, last = [sys.executable, "-P", "-m", "sojourn", *arguments], ""
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True, errors="replace") as night:
        assert night.stderr
        try:
            for line in night.stderr:
                print(line, end="", file=sys.stderr)
                last = line.strip() or last
        except BaseException:
            night.terminate()
            night.communicate()
            raise
    if night.returncode >= 0:
        return night.returncode, last
    last = f"Error: the night was killed by signal {-night.returncode}, as happens when memory runs out."
    print(last, file=sys.stderr)
    return FAILED, last


def _report(hook: str | None, environment: Mapping[str, str], status: int, message: str) -> None:
    if hook:
        told = {"SOJOURN_STATUS": str(status), "SOJOURN_MESSAGE": message}
        if failed := subprocess.run(hook, shell=True, env={**environment, **told}, check=False).returncode:
            print(f"Warning: the --on-failure command ended with status {failed}.", file=sys.stderr)
