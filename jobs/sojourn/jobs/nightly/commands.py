"""`nightly`, `runs` and `schedule`."""

import sys
from typing import Annotated, Literal

import typer

from sojourn.jobs.exits import NOT_PROMOTED
from sojourn.jobs.options import JobFile, Master, Scheduler, Settings, Workers, overrides, task_of
from sojourn.schemas.errors import InputError

Folder = Annotated[str, typer.Option("--registry", metavar="DIR", help="The folder of the nightly runs.")]


def nightly(
    job: JobFile,
    registry: Folder,
    workers: Workers = None,
    scheduler: Scheduler = None,
    master: Master = None,
    settings: Settings = None,
    force: Annotated[bool, typer.Option("--force", help="Fit and promote whatever the gate says.")] = False,
) -> None:
    """Read what is new, refit from the last promoted run, and promote the result if it passes the gate."""
    from sojourn.jobs.nightly.night import nightly as refit

    night = refit(
        job, registry, settings=overrides(settings), force=force, workers=workers, scheduler=scheduler, master=master
    )
    if night is None:
        print("There is no new data, so nothing was done.")
        return
    for check in night.checks:
        print(f"{ {True: 'passed ', False: 'FAILED ', None: 'skipped'}[check.passed] }  {check.name}: {check.detail}")
    if not night.promoted:
        print(f"Not promoted: {night.reason}", file=sys.stderr)
        raise typer.Exit(NOT_PROMOTED)
    print(f"Promoted {night.name}.")


def runs(
    registry: Folder,
    action: Annotated[Literal["list", "compare", "rollback", "prune"], typer.Argument(help="What to do.")] = "list",
    names: Annotated[list[str] | None, typer.Argument(metavar="[RUN]...", help="The runs' names.")] = None,
    keep: Annotated[int, typer.Option(min=0, metavar="N", help="For prune: how many of the newest to keep.")] = 14,
    as_json: Annotated[bool, typer.Option("--json", help="For list: print JSON.")] = False,
) -> None:
    """List nightly runs, compare two, go back to an earlier one, or delete old ones."""
    import pandas as pd

    from sojourn.jobs.nightly.drift import moved_most
    from sojourn.jobs.runs import Run
    from sojourn.jobs.terminal import show_table
    from sojourn.store.files import locate
    from sojourn.store.registry import Registry

    store, names = Registry(locate(registry)), names or []
    index = store.index()
    if len(names) not in {"compare": (0, 2), "rollback": (0, 1)}.get(action, (0,)):
        raise InputError("`runs compare` takes two runs or none, `runs rollback` one or none, and the others none.")
    if action == "rollback":
        print(f"The latest run is now {store.roll_back(names[0] if names else None)}.")
    elif action == "prune":
        print(f"Deleted {', '.join(store.prune(keep)) or 'nothing'}.")
    elif action == "compare":
        names = [store.night(name).name for name in names] or [night.name for night in index.nights if night.fitted][
            -2:
        ]
        if len(names) < 2:
            raise InputError(f"{store.path} has fewer than two fitted runs to compare.")
        show_table(moved_most(*(Run(store.folder(name)).estimates for name in names)), f"From {names[0]} to {names[1]}")
    elif as_json:
        print(index.model_dump_json(indent=2))
    else:
        states = ["latest" if n.name == index.latest else "promoted" if n.promoted else "refused" for n in index.nights]
        rows = [(night.name, state, night.reason) for night, state in zip(index.nights, states, strict=True)]
        show_table(pd.DataFrame(rows, columns=["run", "state", "failed checks"]))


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
) -> None:
    """Print what makes cron, systemd, Kubernetes or Airflow run `sojourn nightly`."""
    from sojourn.jobs.nightly.schedules import Timetable

    task_of(job, settings)
    given = [
        ("workers", workers),
        ("scheduler", scheduler),
        ("master", master),
        *(("set", one) for one in settings or []),
    ]
    options = [f"--{name}={value}" for name, value in given if value is not None]
    print(getattr(Timetable.of(job, registry, at, options, image), system)())


COMMANDS = (nightly, runs, schedule)
