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
    """The file that marks a folder of sessionized events as finished, and says what it was made from."""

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
        """Choose the number of buckets, and the subfolder, which is named after the rules and the rows."""
        buckets = shard_count(log.rows / log.plan.table.rows_per_shard, job.fit.max_shards)
        return EventPartitions(folder / digest(_rules(job, log), buckets, log.stems), buckets)

    def state(self) -> State | None:
        """What the folder was made from, or None if it is not finished."""
        path = self.folder / _STATE
        return State.model_validate_json(path.read_bytes()) if path.exists() else None

    def write(self, spark: SparkSession, job: EventJob, log: LandedTable, parallel_map: ParallelMap) -> State:
        """Sessionize the log into this folder, and delete earlier folders.

        Customers whom no added or removed file touches are carried over from an earlier folder.
        """
        with spark_paths(spark, self.folder / "events") as paths:
            return self._write(paths, job, log, parallel_map)

    def _write(self, paths: SparkPaths, job: EventJob, log: LandedTable, parallel_map: ParallelMap) -> State:
        all_rows = _read(paths, log, log.stems)
        overactive = _overactive(all_rows, job, log)
        rows, overactive_rows = _without_ids(all_rows, overactive)
        if overactive_rows == log.rows:
            raise all_bots(job)

        state = State(
            rules=_rules(job, log), stems=log.stems, overactive=overactive, overactive_rows=overactive_rows, redone=None
        )
        if earlier := self._earlier(state, log):
            earlier_folder, earlier_state = earlier
            changed = _read(paths, log, sorted(set(state.stems) ^ set(earlier_state.stems)))
            if _has_logins(log):
                affected = affected_customers(changed, all_rows)
            else:
                affected = changed.select("customer").distinct()
            with _cached(affected):
                state.redone = affected.count()
                kept = paths.read(earlier_folder / "events").drop(BUCKET).join(affected, "customer", "anti")
                self._store(paths, self._sessionized(rows, job, affected).unionByName(kept))
        else:
            self._store(paths, self._sessionized(rows, job, None))
        self._write_catalogue(paths, rows, log, parallel_map)
        write_bytes(self.folder / _STATE, state.model_dump_json().encode())
        keep_only(self.folder.parent, {self.folder.name})
        return state

    def _write_catalogue(self, paths: SparkPaths, rows: DataFrame, log: LandedTable, parallel_map: ParallelMap) -> None:
        """Write the history of the products that have unexplained clicks, if there are any."""
        attributes = [name for name in log.plan.table.catalogue if name in log.kinds]
        if not attributes or "event" not in log.kinds:
            return
        unexplained = self.folder / "unexplained"
        if any(parallel_map(partial(list_unexplained, attributes, unexplained), self._buckets())):
            history = catalogue(rows, paths.read(unexplained), attributes)
            with paths.to_write(self.folder / "catalogue") as target:
                writer(history.coalesce(1)).option("maxRecordsPerFile", 0).parquet(target)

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
        """Stitch and sessionize the rows of the customers in `only`, or of all if that is None."""
        if LOGIN in rows.columns:
            needed = rows if only is None else rows.join(devices_of(only, rows), "customer", "semi")
            rows = stitch(needed.repartition(self.buckets, "customer"), micros(job.sessions.timeout))
        return sessionize(rows if only is None else rows.join(only, "customer", "semi"), job, self.buckets)

    def _store(self, paths: SparkPaths, events: DataFrame) -> None:
        with paths.to_write(self.folder / "events") as target:
            writer(with_bucket(events, self.buckets)).partitionBy(BUCKET).parquet(target)

    def _earlier(self, state: State, log: LandedTable) -> tuple[UPath, State] | None:
        """A finished folder from which customers can be carried over, with its state."""
        if not self.folder.parent.exists():
            return None
        cache = log.files[0].path.parent
        stems = set(state.stems)
        for folder in self.folder.parent.iterdir():
            earlier = EventPartitions(folder, 0).state()
            if not earlier or earlier.rules != state.rules:
                continue
            same_bot_logins = earlier.overactive.get(LOGIN) == state.overactive.get(LOGIN)
            earlier_stems = set(earlier.stems)
            partly_same_files = earlier_stems != stems and not earlier_stems.isdisjoint(stems)
            removed = (cache / f"{stem}.parquet" for stem in earlier_stems - stems)
            if same_bot_logins and partly_same_files and all(path.exists() for path in removed):
                return folder, earlier
        return None


def in_order(events: pa.Table) -> pa.Table:
    """The events sorted by customer and time. Ties go by the log's own order, and then by the row's hash."""
    keys = [name for name in ("customer", "time", ORDER, ROW_HASH) if name in events.column_names]
    return events.sort_by([(name, "ascending") for name in keys])


@contextmanager
def _cached(frame: DataFrame) -> Iterator[None]:
    """Cache a frame for the block only: a session that is not ours must not be left holding our rows."""
    frame.cache()
    try:
        yield
    finally:
        with suppress(Exception):  # a Spark that is gone holds nothing
            frame.unpersist()


def _has_logins(log: LandedTable) -> bool:
    return any(file.stats.logins for file in log.files)


def _filled_reserved_columns(log: LandedTable) -> list[str]:
    """Those of the reader's own columns in which some row has a value."""
    filled = {
        LOGIN: _has_logins(log),
        ORDER: any(stats.ordered for stats in log.file_stats),
        IDENTITY: any(stats.identified for stats in log.file_stats),
    }
    return [name for name in filled if filled[name]]


def _rules(job: EventJob, log: LandedTable) -> str:
    """A digest of all that decides a customer's sessions and journeys, except the rows themselves."""
    return digest(job.sessions, job.journeys, job.bots, log.kinds, _filled_reserved_columns(log), READING_RULES)


def _read(paths: SparkPaths, log: LandedTable, stems: Sequence[str]) -> DataFrame:
    landed = paths.read(*(log.files[0].path.with_name(f"{stem}.parquet") for stem in stems))
    names = stored_names(log.kinds, [unescaped(name) for name in landed.columns])
    columns = [user_column(stored).alias(escaped(name)) for name, stored in names.items()]
    return landed.select(*columns, ROW_HASH, *_filled_reserved_columns(log))


def _overactive(rows: DataFrame, job: EventJob, log: LandedTable) -> dict[str, list[str]]:
    """By column, the ids with more rows than `bots.max_events`.

    They are found by counting, before the shuffle that would put all of a crawler's rows in one task.
    """
    if sum(file.stats.busiest for file in log.files) <= job.bots.max_events:
        return {}
    found = {}
    for name in {"customer", LOGIN} & set(rows.columns):
        counts = rows.groupBy(name).count().dropna().where(sql.col("count") > job.bots.max_events)
        found[name] = sorted(row[name] for row in counts.limit(MAX_OVERACTIVE + 1).collect())
        if len(found[name]) > MAX_OVERACTIVE:
            raise all_bots(job)
    return {name: ids for name, ids in found.items() if ids}


def _without_ids(rows: DataFrame, ids_by_column: dict[str, list[str]]) -> tuple[DataFrame, int]:
    """The rows that have none of these ids, and the number of those that have one."""
    if not ids_by_column:
        return rows, 0
    matches = (sql.col(name).isin(ids) for name, ids in ids_by_column.items())
    has_id = reduce(sql.greatest, matches, sql.lit(False))  # unlike `|`, this skips nulls
    return rows.where(~has_id), rows.where(has_id).count()


def _stored(folder: UPath, empty: bool = False) -> pa.Table:
    """The Parquet files that Spark wrote in a folder, or with `empty` just their columns."""
    files = open_dataset(folder)
    table = files.schema.empty_table() if empty else files.read()
    times = [field.name for field in table.schema if pa.types.is_timestamp(field.type)]
    for name in times:
        table = table.set_column(table.schema.get_field_index(name), name, table[name].cast(ARROW_TYPES["time"]))
    return with_own_names(table).replace_schema_metadata()
