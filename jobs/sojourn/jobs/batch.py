"""Put a question to a finished run on the cluster, for any amount of data."""

import functools
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from sojourn.ingest.audit import SET_ASIDE
from sojourn.jobs.inputs import find_inputs
from sojourn.jobs.loading import Task
from sojourn.jobs.progress import Reporter
from sojourn.jobs.resources import started
from sojourn.jobs.stages import prepared
from sojourn.jobs.stored import StoredRun
from sojourn.jobs.terminal import describe_rows
from sojourn.jobs.where import Where
from sojourn.modelling.changes import levels_set
from sojourn.modelling.encoding import find_new_levels, new_level_warnings
from sojourn.modelling.questions import Found, Predictor
from sojourn.modelling.shards import Partition, Shards
from sojourn.schemas.errors import InputError
from sojourn.statistics.mapreduce import add_up
from sojourn.store.files import locate, read_frame, remove, write_frame, writing
from sojourn.store.folder import LOG, RunFolder
from sojourn.store.results import csv_bytes


def score(
    run: StoredRun,
    task: Task,
    question: str,
    options: Mapping[str, object],
    out: UPath,
    where: Where,
    progress: Reporter,
) -> int:
    """Write the answer to `out`, and return its number of rows. Rows set aside are listed in a file beside it."""
    if out.suffix.lower() not in (".parquet", ".csv") or out.is_dir():
        raise InputError(f"Cannot write {out}. Give --out a file whose name ends in .parquet or .csv.")
    inputs = find_inputs(task)
    if any(file.path == out.path for files in inputs.values() for file in files) or out.parent == run.path:
        raise InputError(f"{out} is an input of this command or lies in the run folder. Choose another --out.")
    with (
        _scratch(out) as work,
        started(where, work / LOG, progress) as resources,
        prepared(task, inputs, work, resources, fitting=False) as ready,
    ):
        with progress.task("Scoring"):
            reviewed = _reviewed(run, work.name, question, options, ready.data.shards)
            ready.data.shards.save("answer", partial(_answer, str(run.path), work.name, question, options))
            warnings = ready.warnings + reviewed + _new_levels(run.predictor, question, options, ready.data.shards)
        parts = sorted((work / "staging" / "answer.parquet").glob("part-*"), key=str)
        if combine := run.predictor.question(question).combine:
            write_frame(work / "combined.parquet", combine(pd.concat(map(read_frame, parts), ignore_index=True)))
            parts = [work / "combined.parquet"]
        rows = _join(parts, out)
        progress.say(describe_rows(ready.summary))
        aside = out.with_name(f"{out.stem}.{SET_ASIDE}")
        remove(aside)
        if (work / "staging" / SET_ASIDE).exists():
            out.fs.mv((work / "staging" / SET_ASIDE).path, aside.path)
        for warning in warnings:
            progress.say(f"Warning: {warning.replace(SET_ASIDE, aside.name)}")
    return rows


@contextmanager
def _scratch(out: UPath) -> Iterator[UPath]:
    """A folder beside the result, since that is where the workers are known to reach."""
    work = out.with_name(f"_sojourn-{uuid.uuid4().hex}")
    work.mkdir(parents=True)
    try:
        yield work
    finally:
        remove(work)


def _new_levels(
    predictor: Predictor, question: str, options: Mapping[str, object], shards: Shards[Partition]
) -> list[str]:
    """Warnings of levels that the fit never saw, in the data or in a what-if's change."""
    designs = predictor.designs
    if not any(design.levels for design in designs):
        return []
    in_change = find_new_levels(designs, levels_set(predictor.question(question).validate(options), designs))
    return new_level_warnings(add_up([in_change, shards.total(partial(find_new_levels, designs))]))


def _reviewed(
    run: StoredRun, call: str, question: str, options: Mapping[str, object], shards: Shards[Partition]
) -> list[str]:
    """The warnings of a question's `Review`, if it has one."""
    asked = run.predictor.question(question)
    if asked.review is None:
        return []
    found = shards.total(partial(_found, str(run.path), call, question, options))
    return asked.review.judge(found, asked.validate(options))


def _found(run: str, call: str, question: str, options: Mapping[str, object], rows: Partition) -> Found:
    asked = _opened(run, call).predictor.question(question)
    return asked.review.find(rows, asked.validate(options)) if asked.review else {}


def _answer(run: str, call: str, question: str, options: Mapping[str, object], rows: Partition) -> pd.DataFrame:
    asked = _opened(run, call).predictor.question(question)
    return asked.for_shard(rows, asked.validate(options))


@functools.lru_cache(maxsize=1)
def _opened(run: str, call: str) -> StoredRun:
    """The run, opened once for each worker and call; by the next call the folder may hold another fit."""
    return StoredRun(RunFolder(locate(run)))


def _join(parts: list[UPath], out: UPath) -> int:
    """One file from the shards', with one of them in memory at a time."""
    sizes = {part: pq.read_metadata(part.path, filesystem=part.fs).num_rows for part in parts}
    parts = [part for part in parts if sizes[part]] or parts[:1]
    tables = (pq.read_table(part.path, filesystem=part.fs, partitioning=None) for part in parts)
    with writing(out) as file:
        if out.suffix.lower() == ".csv":
            for number, table in enumerate(tables):
                file.write(csv_bytes(table.to_pandas(), header=not number))
        else:
            schemas = [pq.read_schema(part.path, filesystem=part.fs) for part in parts]
            with pq.ParquetWriter(file, pa.unify_schemas(schemas, promote_options="permissive")) as writer:
                for table in tables:
                    writer.write_table(table.cast(writer.schema))
    return sum(sizes.values())
