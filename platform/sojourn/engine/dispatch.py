"""The scheduler's side of submitted jobs: each is a process on its host, so none can block its event loop.

These functions run through `Client.run_on_scheduler`. A job's secrets reach it through a pipe, which also tells it
when the scheduler is gone.
"""

import asyncio
import json
import os
import signal
import sys
import tempfile
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Scheduler

STATUS_VARIABLE = "SOJOURN_STATUS_FILE"
MAX_FINISHED = 200  # jobs that are remembered
GRACE_SECONDS = 30  # for a cancelled job to end its JVM and free its folder
STALL_SECONDS = 30  # without progress, and several times the usual gap, after which the time left is unknown
_LOG, _STATUS = "log", "status.json"

Status = dict[str, Any]  # of one job, as `sojourn status --json` prints it


@dataclass
class _Submitted:
    out: str
    process: asyncio.subprocess.Process
    scratch: tempfile.TemporaryDirectory[str]
    cancelled: bool = False
    explained: bool = False  # whether the log says why it ended
    awake: asyncio.Task[None] | None = None
    began: float = field(default_factory=time.time)

    def file(self, name: str) -> Path:
        return Path(self.scratch.name) / name


def _jobs(scheduler: "Scheduler") -> dict[str, _Submitted]:
    jobs: dict[str, _Submitted] = scheduler.extensions.setdefault("sojourn", {})
    return jobs


async def start(module: str, request: dict[str, object], out: str, dask_scheduler: "Scheduler") -> str:
    """Run `python -m module`, which reads `request` from its input. Returns the job's id."""
    jobs, scratch = _jobs(dask_scheduler), tempfile.TemporaryDirectory(prefix="sojourn-job-")
    environment = (
        _client_credentials(dask_scheduler) | os.environ | {STATUS_VARIABLE: str(Path(scratch.name) / _STATUS)}
    )
    with (Path(scratch.name) / _LOG).open("wb") as log:
        process = await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-m", module, stdin=asyncio.subprocess.PIPE, stdout=log, stderr=log, env=environment
        )
    assert process.stdin
    process.stdin.write(json.dumps(request | {"scheduler": dask_scheduler.address}).encode() + b"\n")
    for old in [name for name, job in jobs.items() if job.process.returncode is not None][:-MAX_FINISHED]:
        jobs.pop(old).scratch.cleanup()
    name = uuid.uuid4().hex[:8]
    jobs[name] = _Submitted(out, process, scratch, awake=asyncio.create_task(_keep_awake(dask_scheduler, process)))
    return name


async def _keep_awake(scheduler: "Scheduler", process: asyncio.subprocess.Process) -> None:
    """A job is work from the start, also before it has connected and can show that by itself."""
    while process.returncode is None:
        scheduler.idle_since = None
        await asyncio.sleep(0.5)


def statuses(dask_scheduler: "Scheduler") -> dict[str, Status]:
    """The status of each job that this scheduler remembers, by its id."""
    return {name: _status(name, job) for name, job in _jobs(dask_scheduler).items()}


def read_log(name: str, offset: int, dask_scheduler: "Scheduler") -> bytes:
    """Up to a mebibyte of a job's log, from `offset` on."""
    with _jobs(dask_scheduler)[name].file(_LOG).open("rb") as log:
        log.seek(offset)
        return log.read(2**20)


async def cancel(name: str, dask_scheduler: "Scheduler") -> None:
    """Stop a job, and kill it if it has not ended after the grace period."""
    job = _jobs(dask_scheduler)[name]
    with suppress(ProcessLookupError):  # it has just ended by itself
        job.process.terminate()
        job.cancelled = True
        try:
            await asyncio.wait_for(job.process.wait(), GRACE_SECONDS)
        except TimeoutError:
            job.process.kill()
            await job.process.wait()


def _status(name: str, job: _Submitted) -> Status:
    code, progress = job.process.returncode, {}
    with suppress(OSError, ValueError):
        progress = json.loads(job.file(_STATUS).read_bytes())
    state = "running" if code is None else "complete" if code == 0 else "cancelled" if job.cancelled else "failed"
    known: Status = {"stage": "Starting", "done": None, "total": None, "seconds_left": None, "error": None}
    known |= {"seconds_stalled": None, "silent_workers": [], "lost_workers": [], "waiting_for_worker": False} | progress
    advanced, usual = known.pop("advanced", job.began), known.pop("usual_seconds", 0)
    if code is None:
        still, held_up = time.time() - advanced, known["silent_workers"] or known["waiting_for_worker"]
        if known["total"] and usual is not None and still > max(STALL_SECONDS, 3 * usual):
            known |= {"seconds_left": None, "seconds_stalled": round(still)}
        elif held_up:
            known |= {"seconds_left": None}
    else:
        if code and not job.explained and (job.cancelled or not known["error"]):
            job.explained = True
            with suppress(OSError), job.file(_LOG).open("a") as log:
                print(_ending(code, job.cancelled), file=log)
        error = (known["error"] or _ending(code, False)) if state == "failed" else None
        known |= {"seconds_left": None, "silent_workers": [], "waiting_for_worker": False, "error": error}
    return {"id": name, "state": state, "out": job.out, "submitted": job.began, "exit_status": code} | known


def _ending(code: int, cancelled: bool) -> str:
    """Why a job ended that could not say so itself."""
    if cancelled:
        return "The job was cancelled. Submit it again to go on."
    if code > 0:
        return f"The job ended with status {code}. See its log."
    name = next((known.name for known in signal.Signals if known == -code), f"signal {-code}")
    cause = ", by someone or for lack of memory on the scheduler's host" if -code == signal.SIGKILL else ""
    return f"The job was killed with {name}{cause}. Submit it again to go on."


def _client_credentials(scheduler: "Scheduler") -> dict[str, str]:
    """Under TLS, the job shows the scheduler's own certificate, unless the host has one for clients."""
    if not scheduler.address.startswith("tls://") or getattr(scheduler.security, "tls_client_cert", None):
        return {}
    own = scheduler.security.get_tls_config_for_role("scheduler")
    names = {"CA_FILE": own["ca_file"], "CLIENT__CERT": own["cert"], "CLIENT__KEY": own["key"]}
    return {f"DASK_DISTRIBUTED__COMM__TLS__{name}": str(value) for name, value in names.items() if value}
