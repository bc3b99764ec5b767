"""The hosts of deploy/hosts.sh, as the tests drive them."""

import os
import pickle
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psutil

SCRIPT = Path(__file__).parents[2] / "deploy/hosts.sh"
COMMAND_SECONDS = 900


def script(*arguments, **variables):
    environment = os.environ | {"PYTHON": sys.executable} | variables
    return subprocess.run([SCRIPT, *arguments], env=environment, capture_output=True, text=True)


def processes_of(folder):
    found = psutil.process_iter(["environ"])
    return [one for one in found if (one.info["environ"] or {}).get("SOJOURN_CLUSTER") == str(folder)]


class Command:
    """A program that has been started on a host. What it prints is kept in a file beside the hosts' logs."""

    def __init__(self, folder, host, arguments):
        with tempfile.NamedTemporaryFile(dir=folder, prefix="command-", suffix=".log", delete=False) as log:
            self._log = Path(log.name)
            self.process = subprocess.Popen(
                [SCRIPT, "on", folder, host, *arguments], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    @property
    def output(self):
        return self._log.read_text()

    def status(self):
        return self.process.wait(COMMAND_SECONDS)

    def succeeds(self):
        assert self.status() == 0, self.output
        return self.output


class Hosts:
    def __init__(self, folder, options, clerk):
        self.folder, self.disk, self._clerk = folder, folder / "disk", clerk
        self.scheduler, self.master = options[:2], options[2:]
        self.commands = []

    def on(self, host, *arguments):
        self.commands.append(Command(self.folder, host, arguments))
        return self.commands[-1]

    def sojourn(self, *arguments):
        return self.on("client", "sojourn", *arguments)

    def files(self, errand, *arguments):
        """Call a function of clerk.py on the client host."""
        pickle.dump((errand, arguments), self._clerk.stdin)
        self._clerk.stdin.flush()
        if isinstance(reply := pickle.load(self._clerk.stdout), Exception):
            raise reply
        return reply

    def server(self, host):
        return psutil.Process(int((self.folder / f"{host}.pid").read_text()))

    def order(self, action, host):
        done = script(action, self.folder, host)
        assert done.returncode == 0, done.stderr


@contextmanager
def started(folder):
    """Stopping the hosts must leave no process, and no link or mount on the machine."""
    links = set(psutil.net_if_addrs())
    try:
        start = script("start", folder)
        assert start.returncode == 0, start.stderr
        serve = [SCRIPT, "on", folder, "client", sys.executable, "-P", Path(__file__).with_name("clerk.py")]
        with subprocess.Popen(serve, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as clerk:
            yield Hosts(folder, start.stdout.split(), clerk)
    finally:
        stop = script("stop", folder)
    assert stop.returncode == 0, stop.stderr
    assert processes_of(folder) == []
    assert set(psutil.net_if_addrs()) == links
    assert str(folder) not in Path("/proc/mounts").read_text()
