"""The `sojourn` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import io
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from sojourn.jobs import cluster_commands
from sojourn.jobs.exits import exiting_clearly
from sojourn.jobs.nightly import commands as nightly_commands
from sojourn.jobs.options import (
    JobFile,
    Master,
    ModelName,
    Out,
    Overwrite,
    Scheduler,
    Settings,
    Workers,
    overrides,
    task_of,
)
from sojourn.schemas.errors import InputError

if TYPE_CHECKING:
    from sojourn.jobs.runs import Run

app = typer.Typer(
    help="Estimate customer-behaviour models from raw logs, on a laptop or a cluster.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Size = Annotated[int | None, typer.Option(min=1, metavar="N", help="How many journeys, customers or flights.")]
Finished = Annotated[str, typer.Argument(metavar="RUN", help="The folder of a finished run, or a registry.")]
Seed = Annotated[int, typer.Option(min=0, metavar="S", help="The simulation's seed.")]


def _version(asked: bool) -> None:
    if asked:
        import sojourn

        print(f"sojourn {sojourn.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    model: ModelName = "journey",
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="The folder to write to (default: runs/demo-MODEL).")
    ] = None,
    size: Size = None,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    master: Master = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a raw log, run it, and show the estimates beside the truth."""
    from sojourn.jobs.simulate import beside_truth, write_simulation
    from sojourn.jobs.terminal import show_table
    from sojourn.models import get_model
    from sojourn.store.files import locate, write_bytes

    chosen = get_model(model)
    simulation = chosen.simulate(size or chosen.demo_size, seed)
    folder = locate(out or f"runs/demo-{model}")
    mark = folder / ".sojourn-demo"
    if not (overwrite or mark.exists()) and folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder} holds something other than a demo. Choose another --out, or pass --overwrite.")
    write_bytes(mark, b"")
    print("Simulating ...", file=sys.stderr)
    write_simulation(simulation, folder / "input", overwrite=True)
    finished = _run(str(folder / "input" / "job.toml"), str(folder / "run"), settings, True, workers, scheduler, master)
    compared = beside_truth(finished.estimates, simulation.truth)
    ungrouped = (compared["group"] == "") | (compared["term"] == "")
    show_table(compared[compared["parameter"].isin(chosen.headline) if chosen.headline else ungrouped])
    print(f"Report: {finished.report}")


@app.command()
def simulate(model: ModelName, out: Out, size: Size = None, seed: Seed = 0, overwrite: Overwrite = False) -> None:
    """Write simulated raw input, a job.toml that reads it, and truth.csv."""
    from sojourn.jobs.simulate import write_simulation
    from sojourn.models import get_model
    from sojourn.store.files import locate

    write_simulation(get_model(model).simulate(size, seed), locate(out), overwrite)
    print(f"Job: {locate(out) / 'job.toml'}")


@app.command()
def init(
    model: ModelName,
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Input files, folders, globs or URLs.")],
    out: Annotated[str | None, typer.Option(metavar="FILE", help="Write the job here, not to standard output.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a file that is there.")] = False,
) -> None:
    """Draft a commented job file from the columns of the input."""
    from pathlib import Path

    from sojourn.jobs.init import draft_job, write_job

    text, left = draft_job(model, files, Path(out).parent if out else None)
    if out:
        write_job(text, Path(out), overwrite)
    print(f"Job: {out}" if out else text.rstrip())
    if left:
        print(f"Left to fill in: {', '.join(left)}.", file=sys.stderr)


@app.command()
def check(job: JobFile, settings: Settings = None) -> None:
    """Check a job and its input, or a sample of a large one, in seconds and with no cluster."""
    from sojourn.jobs.check import check as check_task
    from sojourn.jobs.terminal import show_table

    checked = check_task(task_of(job, settings))
    for title, view in checked.views:
        show_table(view, title)
    for warning in checked.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"{job}: {checked.verdict} {checked.expectation or ''}".rstrip())


@app.command()
def etl(
    job: JobFile,
    out: Out,
    workers: Workers = None,
    scheduler: Scheduler = None,
    master: Master = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Read the input, build sessions and journeys, and count them in summary.json."""
    from sojourn.jobs.pipeline import execute
    from sojourn.jobs.progress import Reporter
    from sojourn.jobs.terminal import describe_rows
    from sojourn.jobs.where import Where
    from sojourn.schemas.run import DataSummary
    from sojourn.store.files import locate, read_json
    from sojourn.store.folder import RunFolder

    folder = RunFolder(locate(out))
    execute(task_of(job, settings), folder, "etl", Where(workers, scheduler, master), overwrite, Reporter())
    print(describe_rows(DataSummary(**read_json(folder.path / "summary.json")["data"])))
    print(f"Summary: {folder.path / 'summary.json'}")


@app.command()
def run(
    job: JobFile,
    out: Out,
    workers: Workers = None,
    scheduler: Scheduler = None,
    master: Master = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a job from raw files to report. Run again, it goes on where it stopped."""
    from sojourn.jobs.terminal import describe_rows, show_table
    from sojourn.models import get_model
    from sojourn.schemas.run import DataSummary

    finished = _run(job, out, settings, overwrite, workers, scheduler, master)
    print(describe_rows(DataSummary(**finished.summary["data"])))
    show_table(get_model(finished.model).main_rows(finished.estimates))
    print(f"Report: {finished.report}")


@app.command()
def predict(
    folder: Finished,
    out: Annotated[str, typer.Option(metavar="FILE", help="The .parquet or .csv file to write.")],
    inputs: Annotated[
        list[str] | None,
        typer.Option("--input", metavar="TABLE=PATH", help="New data. A table left out is that of the job."),
    ] = None,
    question: Annotated[
        str, typer.Option(metavar="NAME", help="What to compute; see `sojourn questions`.")
    ] = "predict",
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="An option of the question, in TOML.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    master: Master = None,
) -> None:
    """Score new data with a finished run."""
    from sojourn.jobs.runs import predict as score
    from sojourn.schemas.jobfile import override

    paths: dict[str, list[str]] = {}
    for given in inputs or []:
        table, _, path = given.partition("=")
        if not path:
            raise InputError(f'--input "{given}" names no table. Write it like events={given}.')
        paths.setdefault(table.strip(), []).append(path)
    options = override({}, overrides(settings))
    rows = score(
        folder, paths, out, question=question, options=options, workers=workers, scheduler=scheduler, master=master
    )
    print(f"Wrote {rows:,} rows to {out}.")


@app.command()
def questions(folder: Finished) -> None:
    """List what `predict --question` can compute for a run, with the options that `--set` takes."""
    from sojourn.jobs.runs import load
    from sojourn.jobs.terminal import describe_question

    predictor = load(folder).predictor
    print("\n\n".join(describe_question(name, predictor.question(name)) for name in predictor.questions))


@app.command()
def schema(as_markdown: Annotated[bool, typer.Option("--markdown", help="Print a table of the keys.")] = False) -> None:
    """Print the JSON Schema of job files, with which editors complete their keys."""
    import json

    from sojourn.jobs import job_schema

    print(job_schema.markdown().rstrip() if as_markdown else json.dumps(job_schema.json_schema(), indent=2))


@app.command()
def erase(
    folder: Annotated[str, typer.Argument(metavar="RUN_OR_REGISTRY", help="A run folder or a registry.")],
    customers: Annotated[str, typer.Option(metavar="FILE", help="The customers' ids, one to a line.")],
) -> None:
    """Remove customers' rows from every stored table, and drop the caches and checkpoints."""
    from sojourn.jobs.erasure import erase as erase_customers

    print(erase_customers(folder, customers))


def _run(
    job: str,
    out: str,
    settings: list[str] | None,
    overwrite: bool,
    workers: int | None,
    scheduler: str | None,
    master: str | None,
) -> "Run":
    from sojourn.jobs.pipeline import run as run_job

    return run_job(
        job, out, settings=overrides(settings), overwrite=overwrite, workers=workers, scheduler=scheduler, master=master
    )


for _command in (*cluster_commands.COMMANDS, *nightly_commands.COMMANDS):
    app.command()(_command)


def main() -> None:
    """The entry point of the `sojourn` command."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' text may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    with exiting_clearly():
        app(prog_name="sojourn")


if __name__ == "__main__":
    main()
