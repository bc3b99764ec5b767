"""From input files to shards: land, screen, sessionize or split, and count."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from typing import TypeVar

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from upath import UPath

from sojourn.engine.context import RunContext
from sojourn.engine.shards import EngineShards
from sojourn.ingest.audit import SET_ASIDE, audit
from sojourn.ingest.bots import overactive_warning
from sojourn.ingest.formats.chunks import BOT
from sojourn.ingest.lookups import Lookups, with_shared_kinds
from sojourn.ingest.partitions import EventPartitions, State
from sojourn.ingest.read_stats import DUPLICATE
from sojourn.ingest.splitting import SplitTable, shards_for, split
from sojourn.ingest.tables import LandedTable, land_table
from sojourn.jobs.inputs import Inputs, exported
from sojourn.jobs.loading import Task
from sojourn.jobs.resources import Resources
from sojourn.jobs.screening import LandedFiles
from sojourn.jobs.upgrades import earlier_checkpoint, note_earlier_checkpoint
from sojourn.jobs.windows import OUTSIDE, Window
from sojourn.modelling.model import Counts, Data
from sojourn.modelling.shards import Partition
from sojourn.schemas.events import SESSION, EventJob
from sojourn.schemas.run import DataSummary
from sojourn.store.files import digest, keep_only, remove

# The least that a value of the input takes: packed for the fit, and in the DataFrame of a shard being packed.
_HELD_BYTES, _PASSING_BYTES = 2, 16

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Prepared:
    """A job's input, ready to be fitted or scored, and what became of its rows."""

    data: Data
    summary: DataSummary
    warnings: list[str]
    inputs: Inputs  # with the files that Spark tables and DataFrames became
    tables: dict[str, LandedTable]


@contextmanager
def prepared(
    task: Task, inputs: Inputs, work: UPath, resources: Resources, fitting: bool = True, window: timedelta | None = None
) -> Iterator[Prepared]:
    """The input as shards. `work` holds the caches, so what an earlier call finished is not done again.

    Files for the user go to `work`/staging. Unless `fitting`, the model neither screens nor counts the rows.
    """
    with ExitStack() as stack:
        warnings = stack.enter_context(resources.backend.watching(resources.progress))
        stack.enter_context(resources.backend.reserving(1))
        ready = stack.enter_context(_prepared(task, inputs, work, resources, fitting, window))
        warnings[:0] = ready.warnings
        yield replace(ready, warnings=warnings)  # to which the fit may still add


@contextmanager
def _prepared(
    task: Task, inputs: Inputs, work: UPath, resources: Resources, fitting: bool, window: timedelta | None
) -> Iterator[Prepared]:
    job, progress, parallel_map = task.job, resources.progress, partial(_parallel_map, resources, None)
    inputs = exported(task, inputs, work / "exported", resources)
    backend = resources.backend
    backend.require_ready(work, [file for files in inputs.values() for file in files[-1:]])
    tables = with_shared_kinds(
        {
            name: land_table(
                plan, inputs[name], work / "landed" / name, partial(_parallel_map, resources, f"Reading {name}")
            )
            for name, plan in task.plans.items()
        }
    )
    remove(work / "exported")
    warnings = audit(tables, work / "staging" / SET_ASIDE)

    log = next((table for table in tables.values() if table.plan.table.events), None)
    note_earlier_checkpoint(work, task.keys, len(tables) - bool(log), parallel_map)
    partitions = EventPartitions.plan(work / "events", job, log) if log and isinstance(job, EventJob) else None
    sizes = [(table.plan.table, table.rows) for table in tables.values()]
    count = partitions.buckets if partitions else shards_for(sizes, job.fit.max_shards)
    cells = sum(table.rows * len(table.kinds) for table in tables.values())
    needs = (cells * _HELD_BYTES, cells / count * _PASSING_BYTES, count)
    with backend.reserving(count - 1):
        backend.require_memory(*needs)
    plain = {
        name: split(table, count, work / "split", parallel_map) for name, table in tables.items() if table is not log
    }
    lookups = {name: table for name, table in plain.items() if tables[name].plan.joined_to}
    if fitting:
        with progress.task("Checking the values"):
            warnings += task.model.screen(job, LandedFiles(tables, lookups, parallel_map), True)
    state = _sessionize(partitions, job, log, resources) if log and partitions and isinstance(job, EventJob) else None
    _prune(work, tables, plain)

    stored = _Stored(partitions, {name: table for name, table in plain.items() if name not in lookups}, lookups)
    checkpoints = _checkpoints(task, work, partitions, plain, resources)
    pool, every = backend.pool(count), job.fit.checkpoint_every.total_seconds()
    context = RunContext(pool, job.seed, checkpoints, every, work / "staging", progress)
    with backend.reserving(count - 1), ExitStack() as stack:
        stack.callback(pool.release)
        backend.require_memory(*needs)  # an adaptive cluster may have shrunk since
        with progress.task("Counting"):
            distinct, bots = {name: table.rows for name, table in plain.items()}, Counter[str]()
            counts, times = dict[str, int](), {0}
            if log and state:
                totals = EngineShards.read(context, stored.count).total(_same)
                distinct[log.plan.name], counts, times, unmatched = totals
                bots[log.plan.name] = state.overactive_rows
                warnings += _event_warnings(state, unmatched)
            kinds = {name: table.kinds for name, table in tables.items()}
            shards, first, outside = EngineShards.read(context, stored.load), min(times), {}
            if window:
                recent = Window.of(window, tables, shards)
                warnings += recent.warnings
                first, outside = max(first, recent.start), {OUTSIDE: shards.total(recent.dropped)}
                shards = shards.derive(recent.inside)
            data = Data(shards, progress, (first, max(times)), kinds)
            own = task.model.count(job, data) if fitting else Counts()
        summary = _summary(tables, distinct, bots, Counts({**counts, **own.counts}, own.set_aside | outside))
        yield Prepared(data, summary, warnings, inputs, tables)


@dataclass(frozen=True)
class _Stored:
    """All that a worker needs to load a shard."""

    log: EventPartitions | None
    plain: dict[str, SplitTable]
    lookups: dict[str, SplitTable]

    def load(self, shard: int) -> Partition:
        tables = self.log.load(shard) if self.log else {}
        if self.lookups:
            tables["events"] = Lookups.load(self.lookups).join(tables["events"])
        frames = {name: rows.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get) for name, rows in tables.items()}
        return frames | {name: table.frame(shard) for name, table in self.plain.items()}

    def count(self, shard: int) -> tuple[int, dict[str, int], set[int], dict[str, int]]:
        """Of one shard's events: how many, their customers and sessions, their first and last time, and unmatched."""
        assert self.log
        events = self.log.load(shard)["events"]
        sessions = events.group_by(["customer", SESSION]).aggregate([])
        counts = {"customers": len(sessions["customer"].unique()), "sessions": len(sessions)}
        span = set(pc.min_max(events["time"].cast(pa.int64())).as_py().values()) - {None}
        return len(events), counts, span, Lookups.load(self.lookups).unmatched(events)


def _same(value: T) -> T:
    return value


def _parallel_map(resources: Resources, title: str | None, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """The function's result for each item, from the workers. With a title, the progress is shown."""
    results = {}
    with resources.progress.task(title, len(items)) if title else nullcontext(_same) as advance:
        for position, result in resources.backend.each(function, items):
            results[position] = result
            advance(1)
    return [results[position] for position in range(len(items))]


def _sessionize(partitions: EventPartitions, job: EventJob, log: LandedTable, resources: Resources) -> State:
    if state := partitions.state():
        return state
    with resources.progress.task("Building sessions and journeys in Spark"), resources.spark(log.rows) as spark:
        state = partitions.write(spark, job, log, partial(_parallel_map, resources, None))
    if state.redone is not None:
        resources.progress.say(f"Only the {state.redone:,} customers whom the changed files touch were done again.")
    return state


def _checkpoints(
    task: Task, work: UPath, log: EventPartitions | None, plain: Mapping[str, SplitTable], resources: Resources
) -> UPath:
    """The folder for the checkpoints of this job on these shards."""
    events, others = log.folder if log else None, [table.folder for table in plain.values()]
    own = work / "checkpoints" / digest(task.keys, [events and events.name, *(folder.name for folder in others)])
    parallel_map = partial(_parallel_map, resources, None)
    if not own.exists() and (earlier := earlier_checkpoint(work, task.keys, events, others, parallel_map)):
        folder, same_rows = earlier
        if same_rows:
            return folder
        resources.progress.say("The checkpoint was made from other rows than are read now, so the fit starts again.")
    return own


def _prune(work: UPath, tables: Mapping[str, LandedTable], plain: Mapping[str, SplitTable]) -> None:
    """Delete the caches that this input no longer uses.

    Sessionizing must come first, since it reads a removed file's cached rows to learn which customers it touched.
    """
    keep_only(work / "split", {table.folder.name for table in plain.values()})
    keep_only(work / "landed", set(tables))
    for name, table in tables.items():
        for entry in list((work / "landed" / name).iterdir()):
            if entry.stem not in table.cached:
                remove(entry)


def _event_warnings(state: State, unmatched: Mapping[str, int]) -> Iterator[str]:
    if ids := sorted({one for listed in state.overactive.values() for one in listed}):
        yield overactive_warning(state.overactive_rows, ids)
    for key, count in unmatched.items():
        if count:
            yield f"{count:,} events have a {key} that input.{key}s lacks, and get no values from it."


def _summary(
    tables: Mapping[str, LandedTable], distinct: Mapping[str, int], bots: Counter[str], own: Counts
) -> DataSummary:
    """The summary's `data`. Joined tables add columns, not rows, so they are listed but not added in."""
    each_table: dict[str, dict[str, object]] = {}
    read, set_aside = 0, Counter(own.set_aside)
    for name, table in tables.items():
        aside = table.set_aside + Counter({DUPLICATE: table.rows - bots[name] - distinct[name], BOT: bots[name]})
        each_table[name] = {"rows_read": table.rows_read, "rows_used": distinct[name], "set_aside": dict(aside)}
        if not table.plan.joined_to:
            read, set_aside = read + table.rows_read, set_aside + aside
    used = sum(distinct[name] for name, table in tables.items() if not table.plan.joined_to)
    return DataSummary(
        rows_read=read,
        rows_used=used - sum(own.set_aside.values()),
        set_aside={DUPLICATE: 0} | dict(sorted((+set_aside).items())),
        **own.counts,
        **({"tables": each_table} if len(tables) > 1 else {}),
    )
