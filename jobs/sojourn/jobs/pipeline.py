"""Run a job, or only its ETL, into a run folder."""

import importlib.metadata
import os
import platform
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from sojourn.engine.shards import DaskShards
from sojourn.inference.model import Data, Result
from sojourn.jobs.inputs import Inputs, find_inputs, fingerprints
from sojourn.jobs.loading import JobLike, Task, load_task
from sojourn.jobs.progress import Reporter
from sojourn.jobs.resources import Where, started
from sojourn.jobs.runs import MODEL_FILES, Run
from sojourn.jobs.stages import prepared
from sojourn.report.page import render
from sojourn.schemas.errors import InputError
from sojourn.schemas.run import Manifest, Status, Summary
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
    inputs: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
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
        workers: How many processes the embedded Dask cluster has. By default, one for each core.
        scheduler: The address of an existing Dask scheduler.
        master: The URL of an existing Spark master.
        client: A Dask client to use. It is left open.
        spark: A Spark session to use. It is left open.
        quiet: Show no progress.

    Raises:
        InputError: The job or its data is at fault; the message says where.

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
    manifest = _manifest(task, inputs, goal)
    with folder.claimed(task.keys, overwrite):
        earlier = folder.manifest()
        if earlier and earlier.status == "complete" and not overwrite:
            if earlier.inputs == manifest.inputs and all((folder.path / name).exists() for name in earlier.files):
                progress.say(f"{folder.path} already holds the result of this job on this data.")
                return
            if goal == "etl":
                raise InputError(
                    f"{folder.path} holds a finished run on other data, which `etl` alone would discard. "
                    "Use `sojourn run`, choose another --out, or pass --overwrite."
                )
        with (
            started(where, folder.path / LOG, progress) as resources,
            prepared(task, inputs, folder.work, resources) as ready,
        ):
            summary = Summary(data=ready.summary, warnings=ready.warnings)
            if goal == "complete":
                began = time.monotonic()
                result = _estimate(task, ready.data)
                fit = result.fit | {"seconds": round(time.monotonic() - began, 1)}
                summary = Summary(
                    data=ready.summary, fit=fit, holdout=result.holdout, warnings=result.warnings + ready.warnings
                )
                with progress.task("Writing the report"):
                    _stage(task, replace(result, fit=fit), summary, folder)
            write_json(folder.staging / "summary.json", summary.model_dump(mode="json"))
            folder.publish(
                manifest.model_copy(update={"inputs": fingerprints(ready.inputs), "kinds": ready.data.kinds})
            )
            if goal == "complete":
                remove(folder.work / "checkpoints")
            for warning in summary.warnings:
                progress.say(f"Warning: {warning}")


def _estimate(task: Task, data: Data) -> Result:
    job = task.job
    scored = task.model.estimate(job, data)
    if not (job.holdout.refit and job.holdout.fraction):
        return scored
    data.progress.say("The holdout is scored. Going on with all the data.")
    assert isinstance(data.shards, DaskShards)
    whole = job.model_copy(update={"holdout": job.holdout.model_copy(update={"fraction": 0.0})})
    final = task.model.estimate(whole, replace(data, shards=data.shards.apart("refit"), previous=scored))
    return replace(final, holdout=scored.holdout, files=scored.files | final.files)


def _manifest(task: Task, inputs: Inputs, status: Status) -> Manifest:
    versions = {name: importlib.metadata.version(name) for name in _PACKAGES} | {"python": platform.python_version()}
    return Manifest(status=status, job=task.keys, inputs=fingerprints(inputs), versions=versions)


def _stage(task: Task, result: Result, summary: Summary, folder: RunFolder) -> None:
    write_bytes(folder.staging / "estimates.csv", csv_bytes(result.estimates))
    write_posterior(folder.staging / "posterior.nc", result.posterior)
    for name, content in result.files.items():
        write_bytes(folder.staging / MODEL_FILES / name, content)
    page = render(task.model.report(task.job, result), result.estimates, summary, task.keys)
    write_bytes(folder.staging / "report.html", page.encode())
