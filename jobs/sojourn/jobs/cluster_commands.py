"""`submit`, `status`, `logs` and `cancel`: jobs that run on the scheduler's host, with no client attached."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sojourn.jobs.options import JobFile, Master, Out, Overwrite, Settings, task_of
from sojourn.schemas.errors import ClusterError, InputError, suggest

if TYPE_CHECKING:
    from sojourn.engine.dispatch import Status

Ask = Callable[..., Any]  # runs a function of `engine.dispatch` on the scheduler
Address = Annotated[
    str, typer.Option("--scheduler", metavar="ADDRESS", envvar="DASK_SCHEDULER_ADDRESS", help="The Dask scheduler.")
]
JobId = Annotated[str, typer.Argument(metavar="ID", help="What `submit` printed.")]


def submit(
    job: JobFile,
    scheduler: Address,
    out: Out,
    master: Master = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Start a job on a cluster and print its id. Submitted again, it goes on where it stopped."""
    from sojourn.engine import dispatch
    from sojourn.store.files import locate

    folder = str(locate(out))
    request = {"job": task_of(job, settings).private_keys, "out": folder, "master": master, "overwrite": overwrite}
    with _asking(scheduler) as ask:
        for other in ask(dispatch.statuses).values():
            if (other["out"], other["state"]) == (folder, "running"):
                raise InputError(f"The job {other['id']} is writing to {folder}. Cancel it, or choose another --out.")
        print(name := ask(dispatch.start, "sojourn.jobs.coordinator", request, folder))
    print(f"Follow it with: sojourn logs {name} --follow --scheduler {scheduler}", file=sys.stderr)


def status(
    scheduler: Address,
    job: Annotated[str | None, typer.Argument(metavar="[ID]", help="One job; by default, all.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show the stage, progress, time left and troubles of submitted jobs."""
    from sojourn.engine import dispatch

    with _asking(scheduler) as ask:
        found = [_status_of(ask, job)] if job else list(ask(dispatch.statuses).values())
    if as_json:
        print(json.dumps(found[0] if job else found, indent=2))
    else:
        print("\n".join(map(_in_words, found)) or "This scheduler has been given no job since it started.")


def logs(
    job: JobId,
    scheduler: Address,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Go on until the job ends, and exit as it did.")
    ] = False,
) -> None:
    """Print a submitted job's messages."""
    from sojourn.engine import dispatch

    offset = 0
    with _asking(scheduler) as ask:
        while True:
            code = _status_of(ask, job)["exit_status"]
            while text := ask(dispatch.read_log, job, offset):
                offset += len(text)
                print(text.decode(errors="replace"), end="", flush=True)
            if not follow or code is not None:
                raise typer.Exit(0 if not follow else code if code >= 0 else 1)
            time.sleep(0.5)


def cancel(job: JobId, scheduler: Address) -> None:
    """Stop a submitted job. Its checkpoints are kept."""
    from sojourn.engine import dispatch

    with _asking(scheduler) as ask:
        if _status_of(ask, job)["state"] == "running":
            ask(dispatch.cancel, job)
        print(_in_words(_status_of(ask, job)))


COMMANDS = (submit, status, logs, cancel)


@contextmanager
def _asking(scheduler: str) -> Iterator[Ask]:
    import importlib.metadata
    import logging

    from sojourn.engine.cluster import connect

    logging.getLogger("distributed").disabled = logging.getLogger("distributed.client").disabled = True
    with connect(scheduler) as client:
        own = importlib.metadata.version("sojourn")
        try:
            theirs = f"Sojourn {client.run_on_scheduler(importlib.metadata.version, 'sojourn')}"
        except ImportError:
            theirs = "no Sojourn"
        if theirs != f"Sojourn {own}":
            raise ClusterError(
                f"The scheduler's host has {theirs}, and this client has {own}. Install the same on both."
            )
        yield client.run_on_scheduler


def _status_of(ask: Ask, job: str) -> "Status":
    from sojourn.engine import dispatch

    jobs: dict[str, Status] = ask(dispatch.statuses)
    if job not in jobs:
        hint = suggest(job, jobs) if jobs else "If it was restarted, submit the job again, and it goes on."
        raise InputError(f'This scheduler knows no job "{job}". {hint}')
    return jobs[job]


def _in_words(job: "Status") -> str:
    progress = f" {job['done']:,} of {job['total']:,}" if job["total"] else ""
    left = f", {timedelta(seconds=job['seconds_left'])} left" if job["seconds_left"] is not None else ""
    troubles = []
    if job.get("seconds_stalled"):
        troubles.append(f"no progress for {timedelta(seconds=job['seconds_stalled'])}")
    if job.get("waiting_for_worker"):
        troubles.append("waiting for a worker")
    for key, what in (("silent_workers", "no answer from"), ("lost_workers", "lost")):
        if addresses := job.get(key):
            troubles.append(f"{what} {addresses[0] if len(addresses) == 1 else f'{len(addresses)} workers'}")
    told = (job["error"] or job["stage"] + progress + left) + (f" ({'; '.join(troubles)})" if troubles else "")
    return f"{job['id']}  {job['state']:<9}  {job['out']}  {told}"
