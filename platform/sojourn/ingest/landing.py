"""Land an input file: read it into typed Parquet, which is kept as a cache beside the file's statistics."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import TypeAdapter
from upath import UPath

from sojourn.ingest.decisions import Decisions
from sojourn.ingest.formats.chunks import Fault
from sojourn.ingest.formats.detect import chunks
from sojourn.ingest.id_counts import IdCounts
from sojourn.ingest.names import with_escaped_names, with_own_names
from sojourn.ingest.placeholders import ROLES
from sojourn.ingest.plan import Plan
from sojourn.ingest.read_stats import ReadStats
from sojourn.ingest.reader import Reader
from sojourn.ingest.sources import InputFile
from sojourn.ingest.time_outliers import count_days
from sojourn.ingest.values.arrays import plain
from sojourn.schemas.events import IDENTITY, ORDER, ROW_HASH
from sojourn.schemas.run import READING_RULES
from sojourn.schemas.tables import LINE
from sojourn.store.files import digest, write_bytes, writing

BATCH_ROWS = 2**17
_STATS_JSON = TypeAdapter(ReadStats)


@dataclass(frozen=True)
class LandedFile:
    """One input file after reading: its name, the Parquet file of its usable rows, and its statistics."""

    source: str
    path: UPath  # absent if no row could be used
    stats: ReadStats

    @property
    def faults_path(self) -> UPath:
        """The Parquet file that lists the unreadable rows."""
        return self.path.with_suffix(".faults")

    def batches(self) -> Iterator[pa.Table]:
        """The usable rows, a bounded number at a time."""
        return read_batches(self.path) if self.stats.rows else iter(())

    def faults(self) -> Iterator[pa.Table]:
        """The line, reason and detail of each unreadable row."""
        return read_batches(self.faults_path) if self.stats.first_faults else iter(())


@dataclass(frozen=True)
class LandingTask:
    """One file to land, and how."""

    file: InputFile
    decisions: Decisions
    most_rows: int | None = None  # for a sample

    def cache_key(self, plan: Plan) -> str:
        """The stem of the file's cache entries. It changes with anything that could change the rows."""
        source = plan.source.model_dump(mode="json", exclude={"path", "table", "max_unreadable"})
        # Stored caches and checkpoints are named after this very text.
        task = f"Order(file={self.file!r}, decisions={self.decisions!r}, most_rows={self.most_rows!r})"
        return digest(READING_RULES, source, plan.table, plan.timezone, plan.bots, bool(plan.fitted), task)


def land(plan: Plan, folder: UPath, task: LandingTask) -> LandedFile:
    """Land one file in the cache `folder`, unless it is there already."""
    stem = task.cache_key(plan)
    landed = LandedFile(task.file.name, folder / f"{stem}.parquet", ReadStats())
    stats_path = folder / f"{stem}.json"
    if stats_path.exists():
        cached = replace(landed, stats=_STATS_JSON.validate_json(stats_path.read_bytes()))
        if not cached.stats.rows or cached.path.exists():
            return cached
    reader = Reader(plan, task.file.name, task.decisions, with_examples=True)
    stats = reader.stats
    with ExitStack() as stack:
        append_rows = appender(stack, landed.path)
        append_faults = appender(stack, landed.faults_path)
        for chunk in chunks(task.file, plan):
            if task.most_rows and stats.rows_read >= task.most_rows:
                stats.whole = False
                break
            rows, faults = reader.read(chunk)
            _count_days_and_ids(plan, stats, rows)
            append_rows(with_escaped_names(rows))
            if faults:
                columns = [list(column) for column in zip(*faults, strict=True)]
                append_faults(pa.table(columns, Fault._fields))
        reader.require_columns()
    write_bytes(stats_path, _STATS_JSON.dump_json(stats))
    return replace(landed, stats=stats)


def _count_days_and_ids(plan: Plan, stats: ReadStats, rows: pa.Table) -> None:
    """Add the counts of days and ids, by which files are judged together."""
    for name, column in plan.columns.items():
        if column.kind == "time":
            stats.days.setdefault(name, Counter()).update(count_days(plain(rows[name])))
    ids = {role: plain(rows[name]) for name, role in ROLES.items() if name in rows.column_names}
    ids = {role: values for role, values in ids.items() if pa.types.is_string(values.type)}
    busiest = 0
    for role, values in ids.items():
        partners = ids.get("login" if role == "customer" else "customer")
        id_counts = IdCounts.of(values, partners)
        stats.people[role] = IdCounts.merged([stats.people.get(role, IdCounts()), id_counts])
        busiest = max([busiest, *id_counts.rows.values()])
    if plan.table.events:
        stats.busiest += busiest
        if "login" in ids:
            stats.logins += len(rows) - ids["login"].null_count
        stats.ordered += len(rows) - rows[ORDER].null_count
        stats.identified += len(rows) - rows[IDENTITY].null_count


def appender(stack: ExitStack, path: UPath) -> Callable[[pa.Table], None]:
    """A function that adds rows to a Parquet file. The file appears when `stack` closes, if it has any rows."""
    writers: list[pq.ParquetWriter] = []

    def append(rows: pa.Table) -> None:
        if not len(rows):
            return
        if not writers:
            repetitive = [name for name in rows.column_names if name not in ("time", ROW_HASH, IDENTITY, LINE)]
            writer = pq.ParquetWriter(stack.enter_context(writing(path)), rows.schema, use_dictionary=repetitive)
            writers.append(stack.enter_context(writer))
        writers[0].write_table(rows)

    return append


def read_batches(path: UPath) -> Iterator[pa.Table]:
    """The rows of a landed Parquet file under their own column names, `BATCH_ROWS` at a time."""
    with path.open("rb") as file:
        for batch in pq.ParquetFile(file, pre_buffer=False).iter_batches(BATCH_ROWS, use_threads=False):
            yield with_own_names(pa.Table.from_batches([batch]))
