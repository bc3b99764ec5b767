"""Fixtures that read files as a job would, with the reader alone or through Spark and Dask."""

import itertools
from types import SimpleNamespace

import pandas as pd
import pytest
from upath import UPath

from sojourn.engine.dask_backend import DaskBackend
from sojourn.ingest.audit import audit
from sojourn.ingest.plan import Plan
from sojourn.ingest.sources import find_files
from sojourn.ingest.tables import land_table, serial_map
from sojourn.jobs.inputs import find_inputs
from sojourn.jobs.loading import Task, plans_of
from sojourn.jobs.progress import Reporter
from sojourn.jobs.resources import Resources
from sojourn.jobs.screening import frames
from sojourn.jobs.stages import prepared
from sojourn.jobs.where import Where
from sojourn.schemas.events import EventJob
from sojourn.schemas.job import Source
from sojourn.schemas.tables import LINE, Column, Table


@pytest.fixture
def read(tmp_path):
    """Read one file's content, several files' by name, or a path, as a table of the given kinds of column."""
    numbers = itertools.count()

    def read(content, kinds, timezone="UTC", **keys):
        folder = tmp_path / str(next(numbers))
        if isinstance(content, str | bytes):
            content = {"log.csv": content}
        if isinstance(content, dict):
            for name, data in content.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
        source = Source(**{"path": str(folder if isinstance(content, dict) else content)} | keys)
        if not isinstance(kinds, Table):
            columns = {name: Column(kind, filled=name in ("customer", "time", "event")) for name, kind in kinds.items()}
            kinds = Table(columns, events="event" in kinds)
        plan = Plan("events", source, kinds, timezone, bots=kinds.events)
        table = land_table(plan, find_files("events", source), UPath(tmp_path / "cache"), serial_map)
        listing = folder / "_set_aside.csv"
        warnings = audit({"events": table}, UPath(listing))
        rows = pd.concat([frame for file in table.files for frame in frames(file, table.kinds, {})], ignore_index=True)
        assert table.rows_read == len(rows) + table.set_aside.total()
        return SimpleNamespace(
            rows=rows[list(table.kinds)],
            lines=rows[LINE].tolist(),
            table=table,
            set_aside=dict(table.set_aside),
            listed=pd.read_csv(listing) if listing.exists() else None,
            warnings=warnings,
            values=lambda name: [None if pd.isna(value) else value for value in rows[name]],
        )

    return read


@pytest.fixture
def prepare(request, tmp_path, client, service_log):
    """Take tables through all stages on the real clusters, with no model, and fetch the shards."""

    def prepare(tables, work="work", given=None, **keys):
        job = EventJob.model_validate({"model": "test"} | keys)
        task = Task(job, None, plans_of(job, tables, given or {}), given or {})
        has_log = any(table.events for table in tables.values())
        where = Where(client=client, spark=request.getfixturevalue("spark") if has_log else None)
        resources = Resources(DaskBackend(client, is_embedded=False), Reporter(quiet=True), where, service_log)
        with prepared(task, find_inputs(task), UPath(tmp_path / work), resources, fitting=False) as ready:
            shards = ready.data.shards.map(dict)
        whole = {name: pd.concat([shard[name] for shard in shards], ignore_index=True) for name in shards[0]}
        summary = ready.summary.model_dump()
        return SimpleNamespace(shards=shards, summary=summary, warnings=ready.warnings, kinds=ready.data.kinds, **whole)

    return prepare
