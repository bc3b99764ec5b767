"""From input files to shards: land, screen, sessionize and count."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import pandas as pd
from distributed import Client

from sojourn.engine.chains import Venue
from sojourn.engine.crew import Crew, each
from sojourn.engine.shards import DaskShards
from sojourn.inference.compute import Partition, add_up
from sojourn.inference.design import BadValueError
from sojourn.inference.model import Data
from sojourn.ingest.landing import Landed, land
from sojourn.ingest.partitions import EventPartitions
from sojourn.ingest.reader import Plan
from sojourn.ingest.sources import InputFile
from sojourn.jobs.loading import Task
from sojourn.jobs.resources import Resources
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import SESSION, EventJob
from sojourn.schemas.run import DataSummary
from sojourn.schemas.tables import LINE
from sojourn.store.files import digest, keep_only
from sojourn.store.folder import RunFolder

R = TypeVar("R")
Inputs = dict[str, list[InputFile]]


@dataclass(frozen=True)
class Prepared:
    data: Data
    summary: DataSummary
    warnings: list[str]


@contextmanager
def prepared(task: Task, inputs: Inputs, folder: RunFolder, resources: Resources) -> Iterator[Prepared]:
    """Stages that an earlier attempt finished are not done again."""
    job, progress = task.job, resources.progress
    landed = _land(task, inputs, folder, resources)
    with progress.task("Checking the values"):
        warnings = task.model.screen(job, _LandedFiles(resources.client, task.plans, landed), True)

    assert isinstance(job, EventJob)
    partitions = EventPartitions.plan(folder.work / "events", job, landed["events"])
    rows = sum(file.rows for file in landed["events"])
    if not partitions.written():
        with progress.task("Building sessions and journeys in Spark"), resources.spark(rows) as spark:
            partitions.write(spark, job, task.plans["events"], landed["events"])

    crew = Crew(resources.client, partitions.buckets)
    checkpoints = folder.work / "checkpoints" / digest(task.keys, partitions.folder.name)
    venue = Venue(crew, job.seed, checkpoints, job.fit.checkpoint_every.total_seconds(), folder.staging, progress)
    try:
        shards = DaskShards.read(venue, partitions.load)
        with progress.task("Counting"):
            distinct, counts, times = shards.total(_count_events)
            data = Data(shards, progress, (min(times), max(times)))
            own = task.model.count(job, data)
        set_aside = Counter({"duplicate": rows - distinct}) + Counter(own.set_aside)
        for file in landed["events"]:
            set_aside += Counter(file.set_aside)
        summary = DataSummary(
            rows_read=sum(file.rows_read for file in landed["events"]),
            rows_used=distinct - sum(own.set_aside.values()),
            set_aside={"duplicate": 0} | dict(set_aside),
            **counts,
            **own.counts,
        )
        yield Prepared(data, summary, warnings)
    finally:
        crew.dismiss()


def on_rows(function: Callable[[pd.DataFrame], R], source: str, frame: pd.DataFrame) -> R:
    """Apply a model's check to some rows of a file, and say where any bad value stands."""
    try:
        return function(frame)
    except BadValueError as error:
        raise InputError(f"{source}, line {frame[LINE].iloc[error.row]}: {error}") from None


def _land(task: Task, inputs: Inputs, folder: RunFolder, resources: Resources) -> dict[str, list[Landed]]:
    landed = {}
    for name, files in inputs.items():
        cache = folder.work / "landed" / name
        with resources.progress.task(f"Reading {name}", len(files)) as advance:
            done = {}
            for position, file in each(resources.client, partial(land, task.plans[name], cache), files):
                done[position] = file
                advance(1)
        landed[name] = [done[position] for position in range(len(files))]
        keep_only(cache, {file.path.with_suffix(end).name for file in landed[name] for end in (".parquet", ".json")})
        if not any(file.rows for file in landed[name]):
            where = files[0].path if len(files) == 1 else f"its {len(files)} files"
            raise InputError(f"input.{name} is empty: no usable row is in {where}. Check input.{name}.path.")
    return landed


@dataclass(frozen=True)
class _LandedFiles:
    client: Client
    plans: dict[str, Plan]
    landed: dict[str, list[Landed]]

    def total(self, table: str, function: Callable[[pd.DataFrame], R]) -> R:
        files = [file for file in self.landed[table] if file.rows]
        results: Iterable[tuple[int, R]] = each(self.client, partial(_on_file, function, self.plans[table]), files)
        return add_up(result for _, result in sorted(results, key=lambda pair: pair[0]))


def _on_file(function: Callable[[pd.DataFrame], R], plan: Plan, file: Landed) -> R:
    return on_rows(function, file.source, file.frame(plan))


def _count_events(partition: Partition) -> tuple[int, dict[str, Any], set[int]]:
    events = partition["events"]
    counts = {
        "customers": events["customer"].nunique(),
        "sessions": len(events[["customer", SESSION]].drop_duplicates()),
    }
    times = events["time"].to_numpy("datetime64[us]").view("int64")
    return len(events), counts, {int(times.min()), int(times.max())} if len(times) else set()
