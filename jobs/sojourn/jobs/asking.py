"""Put a question to a finished run in this process. This imports neither Spark nor Dask."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from upath import UPath

from sojourn.ingest.audit import SET_ASIDE, audit
from sojourn.ingest.frames import frame_files, typed_frame
from sojourn.ingest.lookups import Lookups
from sojourn.ingest.plan import Plan
from sojourn.ingest.sources import find_files
from sojourn.ingest.splitting import split
from sojourn.ingest.tables import here, land_table
from sojourn.jobs.loading import Task, plans_of, with_origins
from sojourn.modelling.questions import Predictor
from sojourn.modelling.shards import Partition
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.events import JOURNEY, LOOKUPS, ORDER, OUTSIDE_JOURNEYS, ROW_HASH, SESSION, EventJob
from sojourn.schemas.run import Conventions, Manifest
from sojourn.schemas.tables import FILE, LINE
from sojourn.schemas.times import micros


def question_of(predictor: Predictor, name: str, options: Mapping[str, object]) -> Callable[[Partition], pd.DataFrame]:
    """The question with these options set, once both are known to be valid."""
    question = predictor.question(name)
    question.validate(options, f'"{name}"')
    return lambda rows: question(rows, **options)


def asking_task(fitted: Task, manifest: Manifest, predictor: Predictor, inputs: Mapping[str, Any]) -> Task:
    """How to read what a question needs. A table that is not among `inputs` is the one that the job names."""
    is_log = any(table.events for table in predictor.tables.values())
    known = [*predictor.tables, *(LOOKUPS if is_log else ())]
    for name in set(inputs) - set(known):
        raise InputError(f'this run reads no table "{name}" to predict. {suggest(name, known)}')
    job, frames = with_origins(fitted.job, inputs)
    job = job.model_copy(update={"input": {name: source for name, source in job.input.items() if name in known}})
    plans = {
        name: replace(plan, fitted=manifest.conventions.get(name, Conventions()))
        for name, plan in plans_of(job, predictor.tables, frames).items()
    }
    return replace(fitted, job=job, plans=plans, frames=frames).with_kinds(manifest.kinds)


def is_live(task: Task) -> bool:
    """Whether the input can do without Spark: it is no log, or a pandas DataFrame."""
    frames = task.frames
    in_spark = any(plan.source.table or hasattr(frames.get(name), "sparkSession") for name, plan in task.plans.items())
    return not in_spark and all(name in frames for name, plan in task.plans.items() if plan.table.events)


def live_rows(task: Task, cache: dict[str, pd.DataFrame]) -> Partition | None:
    """The input as one shard, or None if it has several customers or journey keys. `cache` keeps the joined tables."""
    rows: Partition = {}
    for name, plan in sorted(task.plans.items(), key=lambda item: item[1].table.events):  # the joined tables first
        if plan.table.events:
            assert isinstance(task.job, EventJob)
            joined = {column for table in rows.values() for column in table} - set(LOOKUPS.values())
            columns = {key: replace(c, optional=c.optional or key in joined) for key, c in plan.table.columns.items()}
            events = typed_frame(replace(plan, table=replace(plan.table, columns=columns)), task.frames[name])
            if any(events[key].nunique() > 1 for key in ("customer", *task.job.journeys.key)):
                return None
            rows[name] = _cut(events, task.job)
        elif name in task.frames or not plan.joined_to:
            rows[name] = _plain_rows(plan, task.frames.get(name))
        else:
            key = str(plan.source.path)
            rows[name] = cache[key] = cache[key] if key in cache else _plain_rows(plan, None)
    for name, plan in task.plans.items():
        if plan.joined_to:
            table, events = rows.pop(name).drop(columns=[FILE, LINE]), rows[plan.joined_to]
            table = table[table[LOOKUPS[name]].isin(events[LOOKUPS[name]])]
            lookup = Lookups({LOOKUPS[name]: pa.Table.from_pandas(table, preserve_index=False)})
            rows[plan.joined_to] = lookup.join(pa.Table.from_pandas(events, preserve_index=False)).to_pandas()
    return rows


def _cut(events: pd.DataFrame, job: EventJob) -> pd.DataFrame:
    """One customer's sessions and journeys, by the rules of `ingest.sessions`, for which Spark would take seconds."""
    if events.empty:
        raise InputError('inputs["events"] has no rows. Give the events so far.')
    times, nothing = micros(events["time"]), np.zeros(len(events), bool)
    order = events[ORDER].to_numpy(float) if ORDER in events else np.full(len(events), np.nan)
    rows = np.lexsort([events[ROW_HASH].to_numpy(), order, times])
    events, times, order = events.take(rows), times[rows], order[rows]
    if "event" in events:
        names = events["event"].to_numpy(object)
        inside, buys = ~np.isin(names, OUTSIDE_JOURNEYS), names == "purchase"
    else:
        inside = ~nothing
        buys = events["purchased"].eq(True).to_numpy(bool) if "purchased" in events else nothing

    rows = np.flatnonzero(inside)
    is_ordered = ORDER in events and "event" in events
    rows = rows[np.lexsort([buys[rows], order[rows], times[rows]])] if is_ordered else rows
    waited = np.diff(times[rows], prepend=times[rows[:1]])
    if is_ordered:
        just_bought = np.append(False, buys[rows])[:-1]
        ends = just_bought & ((waited > 0) | (~buys[rows] & ~np.isnan(order[rows])))
    else:
        ends = (waited > 0) & np.isin(times[rows] - waited, times[buys])
    journey = np.zeros(len(times), np.int64)
    journey[rows] = _beginnings(times[rows], ends | (waited > micros(job.journeys.gap)))
    cuts: dict[str, Any] = {
        SESSION: _beginnings(times, np.diff(times, prepend=times[:1]) > micros(job.sessions.timeout)),
        JOURNEY: pd.arrays.IntegerArray(journey, ~inside),
    }
    return events.drop(columns=LINE).assign(**cuts).reset_index(drop=True)


def _beginnings(times: NDArray[np.int64], begins: NDArray[np.bool_]) -> NDArray[np.int64]:
    """For each time, when its stretch began. Stretches that begin at one time are told apart by a microsecond each."""
    number = np.cumsum(begins)
    return np.maximum.accumulate(np.where(begins, times - number, times[:1])) + number


def _plain_rows(plan: Plan, frame: pd.DataFrame | None) -> pd.DataFrame:
    with tempfile.TemporaryDirectory(prefix="sojourn-") as scratch:
        work = UPath(scratch)
        files = find_files(plan.name, plan.source) if frame is None else frame_files(plan.name, frame, work / "frame")
        if frame is not None:  # there is no summary to count a bad row in
            plan = replace(plan, source=plan.source.model_copy(update={"max_unreadable": 0}))
        table = land_table(plan, files, work / "landed", here)
        audit({plan.name: table}, work / SET_ASIDE)
        return split(table, 1, work / "split", here).frame(0)
