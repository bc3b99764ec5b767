"""Sessionized events on storage, a folder for each bucket of customers."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
from pyspark.sql import SparkSession
from upath import UPath

from sojourn.ingest.landing import Landed
from sojourn.ingest.reader import Plan
from sojourn.ingest.sessions import BUCKET, catalogue, sessionize
from sojourn.schemas.events import EventJob
from sojourn.schemas.tables import ARROW_TYPES
from sojourn.store.files import digest, keep_only, write_bytes

ROWS_PER_BUCKET = 300_000


def bucket_count(rows: int, most: int) -> int:
    """A power of two, so that it seldom changes as a log grows. It depends on the data, never on the cluster."""
    count = 2
    while count * ROWS_PER_BUCKET < rows:
        count *= 2
    return min(count, most)


@dataclass(frozen=True)
class EventPartitions:
    """Where the sessionized events of a job are, or will be."""

    folder: UPath
    buckets: int

    @staticmethod
    def plan(folder: UPath, job: EventJob, landed: Sequence[Landed]) -> "EventPartitions":
        buckets = bucket_count(sum(file.rows for file in landed), job.fit.max_shards)
        name = digest(job.sessions, job.journeys, buckets, [file.path.name for file in landed])
        return EventPartitions(folder / name, buckets)

    def written(self) -> bool:
        return (self.folder / "written").exists()

    def write(self, spark: SparkSession, job: EventJob, plan: Plan, landed: Sequence[Landed]) -> None:
        rows = spark.read.option("mergeSchema", True).parquet(*(str(file.path) for file in landed if file.rows))
        events = sessionize(rows, job, list(plan.table.columns), self.buckets)
        events.write.mode("overwrite").partitionBy(BUCKET).parquet(str(self.folder / "events"))
        if plan.table.catalogue and "event" in rows.columns:
            changes = catalogue(rows, plan.table.catalogue)
            changes.coalesce(1).write.mode("overwrite").parquet(str(self.folder / "catalogue"))
        write_bytes(self.folder / "written", b"")
        keep_only(self.folder.parent, {self.folder.name})

    def load(self, bucket: int) -> dict[str, pd.DataFrame]:
        """One bucket's `events`, and the whole `catalogue` if there is one."""
        tables = {"events": self._read(self.folder / "events", f"{BUCKET}={bucket}")}
        if (self.folder / "catalogue").exists():
            tables["catalogue"] = self._read(self.folder / "catalogue", ".")
        return tables

    @staticmethod
    def _read(folder: UPath, part: str) -> pd.DataFrame:
        if (folder / part).exists():
            table = pq.read_table((folder / part).path, filesystem=folder.fs, partitioning=None)
        else:  # a bucket with no customer
            table = pyarrow.dataset.dataset(folder.path, filesystem=folder.fs).schema.empty_table()
        # A session that is not ours may write times in Spark's legacy type.
        position = table.schema.get_field_index("time")
        table = table.set_column(position, "time", table["time"].cast(ARROW_TYPES["time"]))
        frame: pd.DataFrame = table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
        return frame
