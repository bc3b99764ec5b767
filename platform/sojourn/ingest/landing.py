"""Land each input file as typed Parquet, and keep it as a cache."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pydantic import TypeAdapter
from upath import UPath

from sojourn.ingest.formats.chunks import Fault
from sojourn.ingest.formats.detect import chunks
from sojourn.ingest.names import with_escaped_names, with_own_names
from sojourn.ingest.plan import Plan
from sojourn.ingest.reader import Reader
from sojourn.ingest.receipts import Receipt
from sojourn.ingest.sources import InputFile
from sojourn.schemas.events import LOGIN, ROW_HASH
from sojourn.schemas.run import READING_RULES
from sojourn.schemas.tables import LINE
from sojourn.store.files import digest, write_bytes, writing

BATCH_ROWS = 2**17
_RECEIPT = TypeAdapter(Receipt)


@dataclass(frozen=True)
class Landed:
    """One input file, landed."""

    source: str
    path: UPath  # absent if no row could be used
    receipt: Receipt

    @property
    def faults_path(self) -> UPath:
        return self.path.with_suffix(".faults")

    def batches(self) -> Iterator[pa.Table]:
        return read_batches(self.path) if self.receipt.rows else iter(())

    def faults(self) -> Iterator[pa.Table]:
        """The line, reason and detail of each unreadable row."""
        return read_batches(self.faults_path) if self.receipt.first_faults else iter(())


@dataclass(frozen=True)
class Order:
    """A file to land."""

    file: InputFile
    answers: Mapping[str, str]  # by column, for values that can be read in two ways
    most_rows: int | None = None  # for a sample


def land(plan: Plan, folder: UPath, order: Order) -> Landed:
    """Land one file, unless that has been done."""
    file, how = order.file, plan.source.model_dump(exclude={"path", "table", "max_unreadable"})
    name = digest(READING_RULES, how, plan.table, plan.timezone, plan.bots, order)
    landed, note = Landed(file.name, folder / f"{name}.parquet", Receipt()), folder / f"{name}.json"
    if note.exists():
        cached = replace(landed, receipt=_RECEIPT.validate_json(note.read_bytes()))
        if not cached.receipt.rows or cached.path.exists():
            return cached
    reader = Reader(plan, file.name, order.answers, examples=True)
    receipt = reader.receipt
    with ExitStack() as stack:
        keep, set_aside = (appender(stack, path) for path in (landed.path, landed.faults_path))
        for chunk in chunks(file, plan):
            if order.most_rows and receipt.rows_read >= order.most_rows:
                receipt.whole = False
                break
            rows, faults = reader.read(chunk)
            keep(with_escaped_names(rows))
            if faults:
                set_aside(pa.table(list(map(list, zip(*faults, strict=True))), Fault._fields))
            if plan.table.events:
                _count_visitors(rows, receipt)
        reader.require_columns()
    write_bytes(note, _RECEIPT.dump_json(receipt))
    return replace(landed, receipt=receipt)


def appender(stack: ExitStack, path: UPath) -> Callable[[pa.Table], None]:
    """Adds rows to a Parquet file, which appears when the stack closes, and only if there were any."""
    writers: list[pq.ParquetWriter] = []

    def append(rows: pa.Table) -> None:
        if len(rows) and not writers:
            repetitive = [name for name in rows.column_names if name not in ("time", ROW_HASH, LINE)]
            writer = pq.ParquetWriter(stack.enter_context(writing(path)), rows.schema, use_dictionary=repetitive)
            writers.append(stack.enter_context(writer))
        if len(rows):
            writers[0].write_table(rows)

    return append


def read_batches(path: UPath) -> Iterator[pa.Table]:
    with path.open("rb") as file:
        for batch in pq.ParquetFile(file, pre_buffer=False).iter_batches(BATCH_ROWS, use_threads=False):
            yield with_own_names(pa.Table.from_batches([batch]))


def _count_visitors(rows: pa.Table, receipt: Receipt) -> None:
    ids = [rows[name].drop_null() for name in ("customer", LOGIN) if name in rows.column_names]
    receipt.busiest += max(pc.max(pc.value_counts(values).field("counts")).as_py() or 0 for values in ids)
    receipt.logins += sum(len(values) for values in ids[1:])
