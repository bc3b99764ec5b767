"""Read the input of a question in this process, as one shard. This imports neither Spark nor Dask."""

import tempfile
from dataclasses import replace

import pandas as pd
import pyarrow as pa
from upath import UPath

from sojourn.ingest.audit import SET_ASIDE, audit
from sojourn.ingest.frames import frame_files, typed_frame
from sojourn.ingest.live_sessions import sessionize
from sojourn.ingest.lookups import Lookups
from sojourn.ingest.plan import Plan
from sojourn.ingest.sources import find_files
from sojourn.ingest.splitting import split
from sojourn.ingest.tables import land_table, serial_map
from sojourn.jobs.loading import Frame, Task
from sojourn.modelling.shards import Partition
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import LOOKUPS, EventJob
from sojourn.schemas.tables import FILE, LINE


def is_live(task: Task) -> bool:
    """Whether this process can read the input: no table is in Spark, and any log is a pandas DataFrame."""
    frames = task.frames
    in_spark = any(plan.source.table or hasattr(frames.get(name), "sparkSession") for name, plan in task.plans.items())
    return not in_spark and all(name in frames for name, plan in task.plans.items() if plan.table.events)


def live_rows(task: Task, cache: dict[str, pd.DataFrame]) -> Partition | None:
    """The input as one shard, or None if it has several customers or journey keys. `cache` keeps the joined tables."""
    rows: Partition = {}
    for name, plan in task.plans.items():
        if plan.table.events:
            continue
        frame = task.frames.get(name)
        if isinstance(frame, pd.DataFrame):
            rows[name] = _plain_rows(plan, frame)
        elif not plan.joined_to:
            rows[name] = _plain_rows(plan, None)
        else:
            key = f"{name} {plan.source.path}"
            if key not in cache:
                cache[key] = _plain_rows(plan, None)
            rows[name] = cache[key]

    for name, plan in task.plans.items():
        if plan.table.events:
            assert isinstance(task.job, EventJob)
            events = _typed_events(plan, task.frames[name], rows)
            if any(events[key].nunique() > 1 for key in ("customer", *task.job.journeys.key)):
                return None
            rows[name] = sessionize(events, task.job)

    for name, plan in task.plans.items():
        if plan.joined_to:
            rows[plan.joined_to] = _joined(rows[plan.joined_to], rows.pop(name), LOOKUPS[name])
    return rows


def _typed_events(plan: Plan, frame: Frame, others: Partition) -> pd.DataFrame:
    """The log's rows, typed. It may lack a column that one of the `others` will bring when it is joined."""
    assert isinstance(frame, pd.DataFrame)
    brought = {column for table in others.values() for column in table} - set(LOOKUPS.values())
    columns = {
        name: replace(column, optional=True) if name in brought else column
        for name, column in plan.table.columns.items()
    }
    events = typed_frame(replace(plan, table=replace(plan.table, columns=columns)), frame)
    if events.empty:
        raise InputError('inputs["events"] has no rows. Give the events so far.')
    return events


def _joined(events: pd.DataFrame, table: pd.DataFrame, key: str) -> pd.DataFrame:
    needed = table[table[key].isin(events[key])].drop(columns=[FILE, LINE])
    lookup = Lookups({key: pa.Table.from_pandas(needed, preserve_index=False)})
    joined: pd.DataFrame = lookup.join(pa.Table.from_pandas(events, preserve_index=False)).to_pandas()
    return joined


def _plain_rows(plan: Plan, frame: pd.DataFrame | None) -> pd.DataFrame:
    with tempfile.TemporaryDirectory(prefix="sojourn-") as scratch:
        work = UPath(scratch)
        files = find_files(plan.name, plan.source) if frame is None else frame_files(plan.name, frame, work / "frame")
        if frame is not None:  # there is no summary to count a bad row in
            plan = replace(plan, source=plan.source.model_copy(update={"max_unreadable": 0}))
        table = land_table(plan, files, work / "landed", serial_map)
        audit({plan.name: table}, work / SET_ASIDE)
        return split(table, 1, work / "split", serial_map).frame(0)
