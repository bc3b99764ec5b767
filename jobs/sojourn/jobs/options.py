"""Arguments and options that several commands take."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from sojourn.jobs.loading import Task

JobFile = Annotated[str, typer.Argument(metavar="JOB", help="The job file.")]
ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="The model's name.")]
Out = Annotated[str, typer.Option(metavar="DIR", help="The folder to write to.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Take a folder that holds another run or other files.")]
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", help="Processes of the embedded Dask cluster (default: one a core); 0 for none."),
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler.")]
Master = Annotated[str | None, typer.Option(metavar="URL", help="Use this Spark master.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a job key with a TOML value.")
]


def overrides(settings: list[str] | None) -> dict[str, object]:
    """The values of `--set`, by dotted key."""
    from sojourn.schemas.jobfile import parse_setting

    return dict(map(parse_setting, settings or []))


def task_of(job: str, settings: list[str] | None) -> "Task":
    """The checked job, with the values of `--set`."""
    from sojourn.jobs.loading import load_task

    return load_task(job, overrides(settings))
