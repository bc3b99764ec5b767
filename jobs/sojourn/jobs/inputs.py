"""Where a job's rows come from: files, Spark tables and DataFrames."""

import pandas as pd
from upath import UPath

from sojourn.ingest.frames import frame_files
from sojourn.ingest.java import SMALL_ROWS
from sojourn.ingest.sources import InputFile, find_files
from sojourn.ingest.spark import borrowed
from sojourn.ingest.spark_frames import spark_files, spark_table
from sojourn.jobs.loading import Task
from sojourn.jobs.resources import Resources
from sojourn.store.files import remove

Inputs = dict[str, list[InputFile]]


def find_inputs(task: Task) -> Inputs:
    """The files of each table. A Spark table or a DataFrame has none until it is `exported`."""
    return {name: find_files(name, plan.source) for name, plan in task.plans.items()}


def exported(task: Task, inputs: Inputs, folder: UPath, resources: Resources) -> Inputs:
    """The inputs, with Spark tables and DataFrames written to files in `folder`."""
    remove(folder)
    inputs = dict(inputs)
    for name, plan in task.plans.items():
        frame = task.frames.get(name)
        if isinstance(frame, pd.DataFrame):
            inputs[name] = frame_files(name, frame, folder / name)
        elif frame is not None:
            with borrowed(frame.sparkSession, resources.log):
                inputs[name] = spark_files(f'inputs["{name}"]', frame, folder / name, resources.log)
        elif table := plan.source.table:
            with resources.progress.task(f"Fetching {table}"), resources.spark(SMALL_ROWS) as spark:
                inputs[name] = spark_files(table, spark_table(spark, name, table), folder / name, resources.log)
    return inputs


def fingerprints(inputs: Inputs) -> dict[str, dict[str, str]]:
    """For each table and file, a mark that changes when the file does."""
    return {name: {file.name: file.fingerprint for file in files} for name, files in inputs.items()}
