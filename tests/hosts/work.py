"""One journey job and three nights of the same log, on this machine and on the hosts."""

import json
import time
from dataclasses import dataclass
from tempfile import NamedTemporaryFile

import numpy as np
import xarray as xr
from tests.hosts.network import COMMAND_SECONDS, Hosts

import sojourn
from sojourn.models.journey.simulate.simulate import simulate

LOG = "s3://sojourn/log"
STEPS = {"job": 3, "night 1": 1, "night 2": 2, "night 3": 3}  # and how many of the log's files have come by then
JOB = """\
model = "journey"
seed = 1
input.events.path = "given by each step"
journeys.gap = "12h"
spec = { attributes = "log(price) + C(airline)", contexts = 2 }
fit = { chains = 2, warmup = 20, draws = 100, checkpoint_every = "0s" }
"""


def log_files():
    """Three files in order of time, so that customers of one night come back in the next."""
    ((_, events),) = simulate(150, seed=4).parts
    events = events.sort_values("time", kind="stable")
    parts = np.split(np.arange(len(events)), [len(events) * 6 // 10, len(events) * 8 // 10])
    return {f"{night}.csv": events.iloc[rows].to_csv(index=False).encode() for night, rows in enumerate(parts, 1)}


def files_of(step, log):
    return f"{log}/[1-{STEPS[step]}].csv"


def local_draws(folder, **where):
    """For each step, the posterior that one machine gives."""
    (folder / "job.toml").write_text(JOB)
    for name, content in log_files().items():
        (folder / name).write_bytes(content)
    draws = {}
    for step in STEPS:
        options = {"settings": {"input.events.path": files_of(step, folder)}, "quiet": True, **where}
        if step == "job":
            run = sojourn.run(folder / "job.toml", folder / "run", **options)
        else:
            sojourn.nightly(folder / "job.toml", folder / "registry", force=True, **options)
            run = sojourn.load(folder / "registry")
        draws[step] = _posterior((run.path / "posterior.nc").read_bytes())
    return draws


def _posterior(content):
    with NamedTemporaryFile(suffix=".nc") as file:
        file.write(content)
        file.flush()
        return xr.load_dataset(file.name, group="posterior", engine="h5netcdf")


@dataclass
class Step:
    """The job, which is submitted and so runs on the scheduler's host, or a night, which runs on the client's."""

    hosts: Hosts
    name: str
    place: str
    spark: list[str]  # the options that choose a Spark

    @property
    def folder(self):
        return f"{self.place}/{'run' if self.name == 'job' else 'registry'}"

    @property
    def sessions(self):
        """Where Spark's work is kept."""
        return f"{self.folder}/_work/events"

    @property
    def options(self):
        return ["--set", f"input.events.path={files_of(self.name, LOG)}", *self.hosts.scheduler, *self.spark]

    def start(self):
        """The command that ends as the step does."""
        if self.name != "job":  # chains this short would not pass the gate
            return self.hosts.sojourn("nightly", "job.toml", "--registry", self.folder, "--force", *self.options)
        # The folder may already hold Spark's work.
        submitted = self.hosts.sojourn("submit", "job.toml", "--out", self.folder, "--overwrite", *self.options)
        (self.id,) = (line for line in submitted.succeeds().splitlines() if line.isalnum())
        return self.hosts.sojourn("logs", self.id, "--follow", *self.hosts.scheduler)

    def start_until(self, folder, ending):
        """Start, and return as soon as such a file is in that folder of `_work`."""
        command, deadline = self.start(), time.monotonic() + COMMAND_SECONDS
        while not any(name.endswith(ending) for name in self.hosts.files("names", f"{self.folder}/_work/{folder}")):
            assert command.process.poll() is None and time.monotonic() < deadline, command.output
            time.sleep(0.1)
        return command

    def start_sampling(self):
        return self.start_until("checkpoints", "globals.npz")

    def coordinator(self, command):
        if self.name != "job":
            return command.process
        children = self.hosts.server("dask-scheduler").children()
        (found,) = (child for child in children if "sojourn.jobs.coordinator" in child.cmdline())
        return found

    def log(self):
        return self.hosts.files("read", f"{self.folder}/sojourn.log").decode()

    def draws(self):
        run = self.folder
        if self.name != "job":
            run += "/runs/" + json.loads(self.hosts.files("read", f"{run}/registry.json"))["latest"]
        return _posterior(self.hosts.files("read", f"{run}/posterior.nc"))
