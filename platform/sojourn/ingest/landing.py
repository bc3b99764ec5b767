"""Land each input file as typed Parquet, and keep it as a cache."""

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
    """One input file, landed."""

    source: str
    path: UPath  # absent if no row could be used
    stats: ReadStats

    @property
    def faults_path(self) -> UPath:
        return self.path.with_suffix(".faults")

    def batches(self) -> Iterator[pa.Table]:
        return read_batches(self.path) if self.stats.rows else iter(())

    def faults(self) -> Iterator[pa.Table]:
        """The line, reason and detail of each unreadable row."""
        return read_batches(self.faults_path) if self.stats.first_faults else iter(())


@dataclass(frozen=True)
class Order:
    """A file to land."""

    file: InputFile
    decisions: Decisions
    most_rows: int | None = None  # for a sample


def land(plan: Plan, folder: UPath, order: Order) -> LandedFile:
    """Land one file, unless that has been done."""
    file, how = order.file, plan.source.model_dump(mode="json", exclude={"path", "table", "max_unreadable"})
    name = digest(READING_RULES, how, plan.table, plan.timezone, plan.bots, bool(plan.fitted), order)
    landed, note = LandedFile(file.name, folder / f"{name}.parquet", ReadStats()), folder / f"{name}.json"
    if note.exists():
        cached = replace(landed, stats=_STATS_JSON.validate_json(note.read_bytes()))
        if not cached.stats.rows or cached.path.exists():
            return cached
    reader = Reader(plan, file.name, order.decisions, with_examples=True)
    stats = reader.stats
    with ExitStack() as stack:
        keep, set_aside = (appender(stack, path) for path in (landed.path, landed.faults_path))
        for chunk in chunks(file, plan):
            if order.most_rows and stats.rows_read >= order.most_rows:
                stats.whole = False
                break
            rows, faults = reader.read(chunk)
            _tally(plan, stats, rows)
            keep(with_escaped_names(rows))
            if faults:
                set_aside(pa.table(list(map(list, zip(*faults, strict=True))), Fault._fields))
        reader.require_columns()
    write_bytes(note, _STATS_JSON.dump_json(stats))
    return replace(landed, stats=stats)


def _tally(plan: Plan, stats: ReadStats, rows: pa.Table) -> None:
    """Add the counts of days and ids, by which files are judged together."""
    for name, column in plan.columns.items():
        if column.kind == "time":
            stats.days.setdefault(name, Counter()).update(count_days(plain(rows[name])))
    ids = {role: plain(rows[name]) for name, role in ROLES.items() if name in rows.column_names}
    ids = {role: values for role, values in ids.items() if pa.types.is_string(values.type)}
    busiest = 0
    for role, values in ids.items():
        id_counts = IdCounts.of(values, ids.get("login" if role == "customer" else "customer"))
        stats.people[role] = IdCounts.merged([stats.people.get(role, IdCounts()), id_counts])
        busiest = max([busiest, *id_counts.rows.values()])
    if plan.table.events:
        stats.busiest += busiest
        stats.logins += len(rows) - ids["login"].null_count if "login" in ids else 0
        stats.ordered += len(rows) - rows[ORDER].null_count
        stats.identified += len(rows) - rows[IDENTITY].null_count


def appender(stack: ExitStack, path: UPath) -> Callable[[pa.Table], None]:
    """Adds rows to a Parquet file, which appears when the stack closes, and only if there were any."""
    writers: list[pq.ParquetWriter] = []

    def append(rows: pa.Table) -> None:
        if len(rows) and not writers:
            repetitive = [name for name in rows.column_names if name not in ("time", ROW_HASH, IDENTITY, LINE)]
            writer = pq.ParquetWriter(stack.enter_context(writing(path)), rows.schema, use_dictionary=repetitive)
            writers.append(stack.enter_context(writer))
        if len(rows):
            writers[0].write_table(rows)

    return append


def read_batches(path: UPath) -> Iterator[pa.Table]:
    with path.open("rb") as file:
        for batch in pq.ParquetFile(file, pre_buffer=False).iter_batches(BATCH_ROWS, use_threads=False):
            yield with_own_names(pa.Table.from_batches([batch]))
