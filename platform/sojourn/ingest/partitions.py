"""Sessionized events on storage, a folder for each bucket of customers, brought up to date as files change."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial, reduce

import pyarrow as pa
from pydantic import BaseModel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql
from upath import UPath

from sojourn.ingest.bots import MAX_OVERACTIVE, all_bots
from sojourn.ingest.catalogue import catalogue, list_unexplained
from sojourn.ingest.names import escaped, unescaped, with_own_names
from sojourn.ingest.read_stats import stored_names
from sojourn.ingest.sessions import BUCKET, sessionize, user_column, with_bucket
from sojourn.ingest.spark_paths import SparkPaths, spark_paths
from sojourn.ingest.spark_settings import writer
from sojourn.ingest.splitting import shard_count
from sojourn.ingest.stitching import affected_customers, devices_of, stitch
from sojourn.ingest.tables import LandedTable, ParallelMap
from sojourn.schemas.events import IDENTITY, LOGIN, ORDER, ROW_HASH, EventJob
from sojourn.schemas.run import READING_RULES
from sojourn.schemas.tables import ARROW_TYPES
from sojourn.schemas.times import micros
from sojourn.store.files import digest, keep_only, open_dataset, write_bytes

_STATE = "state.json"


class State(BaseModel):
    """What a finished folder was made from."""

    rules: str  # a digest of all that decides a customer's result, but the rows
    stems: list[str]  # of the landed files
    overactive: dict[str, list[str]]  # column -> ids with more rows than a person makes
    overactive_rows: int
    redone: int | None  # how many ids were sessionized again; None for all


@dataclass(frozen=True)
class EventPartitions:
    """Where the sessionized events of a job are, or will be."""

    folder: UPath
    buckets: int

    @staticmethod
    def plan(folder: UPath, job: EventJob, log: LandedTable) -> "EventPartitions":
        buckets = shard_count(log.rows / log.plan.table.rows_per_shard, job.fit.max_shards)
        return EventPartitions(folder / digest(_rules(job, log), buckets, log.stems), buckets)

    def state(self) -> State | None:
        """None until the folder is finished."""
        path = self.folder / _STATE
        return State.model_validate_json(path.read_bytes()) if path.exists() else None

    def write(self, spark: SparkSession, job: EventJob, log: LandedTable, parallel_map: ParallelMap) -> State:
        """Customers whom no added or removed file touches are carried over from the folder before."""
        with spark_paths(spark, self.folder / "events") as paths:
            return self._write(paths, job, log, parallel_map)

    def _write(self, paths: SparkPaths, job: EventJob, log: LandedTable, parallel_map: ParallelMap) -> State:
        rows = with_bots = _read(paths, log, log.stems)
        overactive = _overactive(rows, job, log)
        overactive_rows = 0
        if overactive:
            is_bot = reduce(sql.greatest, (sql.col(name).isin(ids) for name, ids in overactive.items()), sql.lit(False))
            overactive_rows, rows = rows.where(is_bot).count(), rows.where(~is_bot)
        if overactive_rows == log.rows:
            raise all_bots(job)

        state = State(
            rules=_rules(job, log), stems=log.stems, overactive=overactive, overactive_rows=overactive_rows, redone=None
        )
        if earlier := self._earlier(state, log):
            changed = _read(paths, log, sorted(set(state.stems) ^ set(earlier[1].stems)))
            affected = (
                affected_customers(changed, with_bots) if _stitches(log) else changed.select("customer").distinct()
            )
            with _cached(affected):
                state.redone = affected.count()
                kept = paths.read(earlier[0] / "events").drop(BUCKET).join(affected, "customer", "anti")
                self._store(paths, self._sessionized(rows, job, affected).unionByName(kept))
        else:
            self._store(paths, self._sessionized(rows, job, None))
        if (attributes := [name for name in log.plan.table.catalogue if name in log.kinds]) and "event" in log.kinds:
            listed, buckets = self.folder / "unexplained", self._buckets()
            if any(parallel_map(partial(list_unexplained, attributes, listed), buckets)):
                history = catalogue(rows, paths.read(listed), attributes)
                with paths.to_write(self.folder / "catalogue") as target:
                    writer(history.coalesce(1)).option("maxRecordsPerFile", 0).parquet(target)
        write_bytes(self.folder / _STATE, state.model_dump_json().encode())
        keep_only(self.folder.parent, {self.folder.name})
        return state

    def load(self, bucket: int) -> dict[str, pa.Table]:
        """One bucket's `events` in order of customer and time, and the whole `catalogue` if there is one."""
        own = self.folder / "events" / f"{BUCKET}={bucket}"
        events = _stored(own) if own.exists() else _stored(self._buckets()[0], empty=True)
        tables = {"events": in_order(events.select(sorted(events.column_names)))}
        if (self.folder / "catalogue").exists():
            tables["catalogue"] = _stored(self.folder / "catalogue")
        return tables

    def _buckets(self) -> list[UPath]:
        # Not by `glob`, which on object storage takes the folder's own name for a pattern too.
        return sorted((one for one in (self.folder / "events").iterdir() if one.name.startswith(f"{BUCKET}=")), key=str)

    def _sessionized(self, rows: DataFrame, job: EventJob, only: DataFrame | None) -> DataFrame:
        if LOGIN in rows.columns:
            needed = rows if only is None else rows.join(devices_of(only, rows), "customer", "semi")
            rows = stitch(needed.repartition(self.buckets, "customer"), micros(job.sessions.timeout))
        return sessionize(rows if only is None else rows.join(only, "customer", "semi"), job, self.buckets)

    def _store(self, paths: SparkPaths, events: DataFrame) -> None:
        with paths.to_write(self.folder / "events") as target:
            writer(with_bucket(events, self.buckets)).partitionBy(BUCKET).parquet(target)

    def _earlier(self, state: State, log: LandedTable) -> tuple[UPath, State] | None:
        cache = log.files[0].path.parent
        for folder in self.folder.parent.iterdir() if self.folder.parent.exists() else []:
            earlier = EventPartitions(folder, 0).state()
            if (
                earlier
                and earlier.rules == state.rules
                and earlier.overactive.get(LOGIN) == state.overactive.get(LOGIN)
                and set() < set(earlier.stems) & set(state.stems)
                and set(earlier.stems) != set(state.stems)
                and all((cache / f"{stem}.parquet").exists() for stem in set(earlier.stems) - set(state.stems))
            ):
                return folder, earlier
        return None


def in_order(events: pa.Table) -> pa.Table:
    keys = [name for name in ("customer", "time", ORDER, ROW_HASH) if name in events.column_names]
    return events.sort_by([(name, "ascending") for name in keys])


@contextmanager
def _cached(frame: DataFrame) -> Iterator[None]:
    """A session that is not ours outlives a failure, and must not be left holding our rows."""
    frame.cache()
    try:
        yield
    finally:
        with suppress(Exception):  # a Spark that is gone holds nothing
            frame.unpersist()


def _stitches(log: LandedTable) -> bool:
    return any(file.stats.logins for file in log.files)


def _added(log: LandedTable) -> list[str]:
    """Those of the reader's own columns in which some row has a value."""
    filled = {
        LOGIN: _stitches(log),
        ORDER: any(stats.ordered for stats in log.file_stats),
        IDENTITY: any(stats.identified for stats in log.file_stats),
    }
    return [name for name in filled if filled[name]]


def _rules(job: EventJob, log: LandedTable) -> str:
    return digest(job.sessions, job.journeys, job.bots, log.kinds, _added(log), READING_RULES)


def _read(paths: SparkPaths, log: LandedTable, stems: Sequence[str]) -> DataFrame:
    landed = paths.read(*(log.files[0].path.with_name(f"{stem}.parquet") for stem in stems))
    names = stored_names(log.kinds, [unescaped(name) for name in landed.columns])
    columns = [user_column(stored).alias(escaped(name)) for name, stored in names.items()]
    return landed.select(*columns, ROW_HASH, *_added(log))


def _overactive(rows: DataFrame, job: EventJob, log: LandedTable) -> dict[str, list[str]]:
    """Found by counting, before the shuffle that would put all of a crawler's rows in one task."""
    if sum(file.stats.busiest for file in log.files) <= job.bots.max_events:
        return {}
    found = {}
    for name in {"customer", LOGIN} & set(rows.columns):
        counts = rows.groupBy(name).count().dropna().where(sql.col("count") > job.bots.max_events)
        found[name] = sorted(row[name] for row in counts.limit(MAX_OVERACTIVE + 1).collect())
        if len(found[name]) > MAX_OVERACTIVE:
            raise all_bots(job)
    return {name: ids for name, ids in found.items() if ids}


def _stored(folder: UPath, empty: bool = False) -> pa.Table:
    files = open_dataset(folder)
    table = files.schema.empty_table() if empty else files.read()
    times = [field.name for field in table.schema if pa.types.is_timestamp(field.type)]
    for name in times:
        table = table.set_column(table.schema.get_field_index(name), name, table[name].cast(ARROW_TYPES["time"]))
    return with_own_names(table).replace_schema_metadata()
