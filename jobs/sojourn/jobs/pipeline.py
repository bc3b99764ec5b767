"""Run a job, or only its ETL, into a run folder."""

import importlib.metadata
import os
import platform
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from sojourn.engine.shards import EngineShards
from sojourn.jobs.inputs import Inputs, find_inputs, fingerprints
from sojourn.jobs.loading import JobLike, Origin, Task, load_task
from sojourn.jobs.progress import Reporter
from sojourn.jobs.resources import started
from sojourn.jobs.runs import Run
from sojourn.jobs.stages import Prepared, prepared
from sojourn.jobs.stored import MODEL_FILES
from sojourn.jobs.where import Where
from sojourn.modelling.model import Data, Result
from sojourn.report.page import render
from sojourn.report.parts import Section
from sojourn.schemas.errors import InputError
from sojourn.schemas.run import READING_RULES, Manifest, Status, Summary
from sojourn.store.files import locate, remove, write_bytes, write_json
from sojourn.store.folder import LOG, RunFolder
from sojourn.store.results import csv_bytes, write_posterior

if TYPE_CHECKING:
    from distributed import Client
    from pyspark.sql import SparkSession

_PACKAGES = ("sojourn", "numpy", "scipy", "numba", "pandas", "pyarrow", "pyspark", "distributed", "formulaic")


def run(
    job: JobLike,
    out: str | os.PathLike[str],
    *,
    inputs: Mapping[str, Origin] | None = None,
    settings: Mapping[str, object] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    master: str | None = None,
    client: "Client | None" = None,
    spark: "SparkSession | None" = None,
    quiet: bool = False,
) -> Run:
    """Fit a job into the folder `out`. Run again, it reuses finished stages and goes on from its checkpoint.

    Args:
        job: A job file, or a mapping with its keys.
        out: The run folder.
        inputs: For some tables, a pandas or Spark DataFrame, or a path, in place of the job's.
        settings: Dotted job keys to override.
        overwrite: Take a folder that holds another job's run, or other files.
        workers: How many processes the embedded Dask cluster has. By default, one for each core. With 0 no
            cluster starts and this process does the work, which suits a small job.
        scheduler: The address of an existing Dask scheduler.
        master: The URL of an existing Spark master.
        client: A Dask client to use. It is left open.
        spark: A Spark session to use. It is left open.
        quiet: Show no progress.

    Raises:
        InputError: The job or its data is at fault; the message says where.
        ClusterError: Spark or Dask cannot do the work. The same call may succeed later, and goes on where it stopped.

    Example:
        >>> run = sojourn.run("job.toml", out="runs/quick", settings={"fit.draws": 200})
        >>> run.estimates.query("parameter == 'preference'")
    """
    where = Where(workers, scheduler, master, client, spark).beside(inputs or {})
    folder = RunFolder(locate(out))
    execute(load_task(job, settings, inputs), folder, "complete", where, overwrite, Reporter(quiet))
    return Run(folder)


def execute(task: Task, folder: RunFolder, goal: Status, where: Where, overwrite: bool, progress: Reporter) -> None:
    """Bring the folder to the status `goal`: `etl` or `complete`."""
    inputs = find_inputs(task)
    with folder.claimed(task.keys, overwrite):
        earlier = folder.manifest()
        if earlier and earlier.status == "complete" and not overwrite:
            same_data, same_rules = earlier.inputs == fingerprints(inputs), earlier.reading_rules == READING_RULES
            if same_data and same_rules and all((folder.path / name).exists() for name in earlier.files):
                progress.say(f"{folder.path} already holds the result of this job on this data.")
                return
            if goal == "etl":
                what = "read under older rules" if same_data and not same_rules else "on other data"
                raise InputError(
                    f"{folder.path} holds a finished run {what}, which `etl` alone would discard. "
                    "Use `sojourn run`, choose another --out, or pass --overwrite."
                )
            if same_data and not same_rules:
                progress.say("The rules of reading have changed since this run was made, so its input is read again.")
        with (
            started(where, folder.path / LOG, progress) as resources,
            prepared(task, inputs, folder.work, resources) as ready,
        ):
            began, holdout = time.monotonic(), task.job.holdout
            result = task.model.estimate(task.job, ready.data) if goal == "complete" else None
            if result and holdout.refit and holdout.fraction:
                result = refitted(task, ready.data, result)
            summary = publish(task, ready, folder, result, time.monotonic() - began)
            if goal == "complete":
                remove(folder.work / "checkpoints")
            for warning in summary.warnings:
                progress.say(f"Warning: {warning}")


def refitted(task: Task, data: Data, scored: Result, name: str = "refit", what: str = "all the data") -> Result:
    """Go on from a fit with a holdout to one with none. The holdout's scores stay, and the warnings about it."""
    data.progress.say(f"The holdout is scored. Going on with {what}.")
    assert isinstance(data.shards, EngineShards)
    whole = task.job.model_copy(update={"holdout": task.job.holdout.model_copy(update={"fraction": 0.0})})
    final = task.model.estimate(whole, replace(data, shards=data.shards.apart(name), previous=scored))
    about_holdout = [warning for warning in scored.warnings if re.search("holdout|held.out", warning)]
    warnings = list(dict.fromkeys([*final.warnings, *about_holdout]))
    return replace(final, holdout=scored.holdout, warnings=warnings, files=scored.files | final.files)


def publish(
    task: Task, ready: Prepared, folder: RunFolder, result: Result | None, seconds: float, trust: Sequence[Section] = ()
) -> Summary:
    """Write the results, or with none just the counts. `trust` adds to the report."""
    summary = Summary(data=ready.summary, warnings=ready.warnings)
    if result:
        result = replace(result, fit=result.fit | {"seconds": round(seconds, 1)})
        warnings = result.warnings + ready.warnings
        summary = Summary(data=ready.summary, fit=result.fit, holdout=result.holdout, warnings=warnings)
        with ready.data.progress.task("Writing the report"):
            _stage(task, result, summary, folder, trust)
    write_json(folder.staging / "summary.json", summary.model_dump(mode="json"))
    manifest = _manifest(task, ready.inputs, "complete" if result else "etl")
    conventions = {name: table.conventions for name, table in ready.tables.items()}
    folder.publish(manifest.model_copy(update={"kinds": ready.data.kinds, "conventions": conventions}))
    return summary


def _manifest(task: Task, inputs: Inputs, status: Status) -> Manifest:
    versions = {name: importlib.metadata.version(name) for name in _PACKAGES} | {"python": platform.python_version()}
    return Manifest(
        status=status, job=task.keys, inputs=fingerprints(inputs), reading_rules=READING_RULES, versions=versions
    )


def _stage(task: Task, result: Result, summary: Summary, folder: RunFolder, trust: Sequence[Section]) -> None:
    write_bytes(folder.staging / "estimates.csv", csv_bytes(result.estimates))
    write_posterior(folder.staging / "posterior.nc", result.posterior)
    for name, content in result.files.items():
        write_bytes(folder.staging / MODEL_FILES / name, content)
    told = task.model.report(task.job, result)
    page = render(replace(told, trust=[*trust, *told.trust]), result.estimates, summary, task.keys)
    write_bytes(folder.staging / "report.html", page.encode())
