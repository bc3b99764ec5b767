"""`nightly`, `runs` and `schedule`."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from sojourn.jobs.exits import NOT_PROMOTED
from sojourn.jobs.options import JobFile, Master, Scheduler, Settings, Workers, overrides, task_of
from sojourn.jobs.where import WhereOptions
from sojourn.schemas.errors import InputError, UnavailableError

Folder = Annotated[str, typer.Option("--registry", metavar="DIR", help="The folder of the nightly runs.")]
Retries = Annotated[int, typer.Option(min=0, metavar="N", help="How often to try again after a fault that may pass.")]
RetryWait = Annotated[str, typer.Option(metavar="TIME", help="How long to wait before each retry.")]
EnvFile = Annotated[str | None, typer.Option(metavar="FILE", help="Lines of NAME=value, such as credentials.")]
OnFailure = Annotated[str | None, typer.Option(metavar="COMMAND", help="A shell command to run if the night fails.")]


def nightly(
    job: JobFile,
    registry: Folder,
    workers: Workers = None,
    scheduler: Scheduler = None,
    master: Master = None,
    settings: Settings = None,
    force: Annotated[bool, typer.Option("--force", help="Fit and promote whatever the gate says.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print one line if all is well.")] = False,
    retries: Retries = 0,
    retry_wait: RetryWait = "10m",
    env_file: EnvFile = None,
    on_failure: OnFailure = None,
) -> None:
    """Read what is new, refit from the last promoted run, and promote the result if it passes the gate."""
    if retries or env_file or on_failure:
        from sojourn.jobs.nightly.supervision import supervise

        flags = [flag for flag, given in (("--force", force), ("--quiet", quiet)) if given]
        own = ["nightly", f"--registry={registry}", *_options(workers, scheduler, master, settings), *flags, "--", job]
        raise typer.Exit(supervise(own, retries, _seconds(retry_wait), env_file, on_failure))

    from sojourn.jobs.nightly.night import nightly as refit

    where: WhereOptions = {"workers": workers, "scheduler": scheduler, "master": master}
    night = refit(job, registry, settings=overrides(settings), force=force, quiet=quiet, **where)
    if night is None:
        print("There is no new data, so nothing was done.")
        return
    if night.failed:
        raise UnavailableError(night.checks[-1].detail)
    verdicts = {True: "passed ", False: "FAILED ", None: "skipped"}
    if not (quiet and night.promoted):
        for check in night.checks:
            print(f"{verdicts[check.passed]}  {check.name}: {check.detail}")
    if not night.promoted:
        print(f"Not promoted: {night.reason}", file=sys.stderr)
        raise typer.Exit(NOT_PROMOTED)
    print(f"Promoted {night.name}.")


def runs(
    registry: Folder,
    action: Annotated[
        Literal["list", "compare", "rollback", "prune", "rebuild"], typer.Argument(help="What to do.")
    ] = "list",
    names: Annotated[list[str] | None, typer.Argument(metavar="[RUN]...", help="The runs' names.")] = None,
    keep: Annotated[int, typer.Option(min=0, metavar="N", help="For prune: how many of the newest to keep.")] = 14,
    as_json: Annotated[bool, typer.Option("--json", help="For list: print JSON.")] = False,
) -> None:
    """List nightly runs, compare two, go back to an earlier one, delete old ones, or rebuild their index."""
    import pandas as pd

    from sojourn.jobs.nightly.drift import moved_most
    from sojourn.jobs.runs import Run
    from sojourn.jobs.terminal import show_table
    from sojourn.store.files import locate
    from sojourn.store.registry import Registry

    store, names = Registry(locate(registry), lambda note: print(note, file=sys.stderr)), names or []
    index = store.index()
    if len(names) not in {"compare": (0, 2), "rollback": (0, 1)}.get(action, (0,)):
        raise InputError("`runs compare` takes two runs or none, `runs rollback` one or none, and the others none.")
    if action == "rollback":
        print(f"The latest run is now {store.roll_back(names[0] if names else None)}.")
    elif action == "prune":
        print(f"Deleted {', '.join(store.prune(keep)) or 'nothing'}.")
    elif action == "rebuild":
        index = store.rebuild()
        print(f"The index lists {sum(night.fitted for night in index.nights)} runs, and the latest is {index.latest}.")
    elif action == "compare":
        fitted = [night.name for night in index.nights if night.fitted]
        names = [store.night(name).name for name in names] or fitted[-2:]
        if len(names) < 2:
            raise InputError(f"{store.path} has fewer than two fitted runs to compare.")
        show_table(moved_most(*(Run(store.folder(name)).estimates for name in names)), f"From {names[0]} to {names[1]}")
    elif as_json:
        print(index.model_dump_json(indent=2))
    else:
        rows = [(night.name, index.state_of(night), night.reason) for night in index.nights]
        rows += [(index.running, "unfinished", "It is running, or was killed.")] if index.running else []
        show_table(pd.DataFrame(rows, columns=["run", "state", "failed checks"]))
        if index.idle:
            print(f"Nights that found nothing new: {len(index.idle)}, the last of them {index.idle[-1]}.")


def schedule(
    job: JobFile,
    system: Annotated[
        Literal["cron", "systemd", "kubernetes", "airflow"], typer.Option("--for", help="The scheduler.")
    ],
    registry: Annotated[
        str | None, typer.Option(metavar="DIR", help="The registry (default: `registry` beside the job file).")
    ] = None,
    at: Annotated[str, typer.Option(metavar="HH:MM", help="When to start, by that scheduler's clock.")] = "02:00",
    image: Annotated[str, typer.Option(metavar="NAME", help="For kubernetes: the container image.")] = "sojourn",
    workers: Workers = None,
    scheduler: Scheduler = None,
    master: Master = None,
    settings: Settings = None,
    user: Annotated[str | None, typer.Option(metavar="NAME", help="Who runs the night; for kubernetes, a uid.")] = None,
    retries: Retries = 3,
    retry_wait: RetryWait = "10m",
    env_file: EnvFile = None,
    on_failure: OnFailure = None,
) -> None:
    """Print what makes cron, systemd, Kubernetes or Airflow run `sojourn nightly`."""
    from sojourn.jobs.nightly.schedules import Care, Timetable

    task = task_of(job, settings)
    care = Care(retries, round(_seconds(retry_wait)), user, env_file and str(Path(env_file).absolute()), on_failure)
    timetable = Timetable.of(job, registry, at, _options(workers, scheduler, master, settings), image, care)
    print(getattr(timetable, system)())
    places = [registry or "", *(path for source in task.job.input.values() for path in source.path)]
    if not env_file and system != "kubernetes" and any("://" in place for place in places):
        print(f"Note: {system} has none of this shell's variables. Give credentials with --env-file.", file=sys.stderr)


def _options(workers: int | None, scheduler: str | None, master: str | None, settings: list[str] | None) -> list[str]:
    given = [
        ("workers", workers),
        ("scheduler", scheduler),
        ("master", master),
        *(("set", one) for one in settings or []),
    ]
    return [f"--{name}={value}" for name, value in given if value is not None]


def _seconds(retry_wait: str) -> float:
    from sojourn.schemas.job import parse_duration

    try:
        return parse_duration(retry_wait).total_seconds()
    except ValueError as error:
        raise InputError(f"--retry-wait: {error}.") from None


COMMANDS = (nightly, runs, schedule)
