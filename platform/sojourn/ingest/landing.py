"""Land input files as typed Parquet, one for each, and keep them as a cache."""

import itertools
from collections import Counter
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from upath import UPath

from sojourn.ingest.reader import Plan, read
from sojourn.ingest.sources import InputFile
from sojourn.schemas.tables import LINE
from sojourn.store.files import digest, read_frame, read_json, write_json, writing


@dataclass(frozen=True)
class Landed:
    """One input file, landed."""

    source: str
    path: UPath  # absent if no row could be used
    rows_read: int
    set_aside: dict[str, int]

    @property
    def rows(self) -> int:
        return self.rows_read - sum(self.set_aside.values())

    def frame(self, plan: Plan) -> pd.DataFrame:
        """The columns that the model uses, and each row's line."""
        present = pq.read_schema(self.path.path, filesystem=self.path.fs).names
        return read_frame(self.path, columns=[name for name in [*plan.table.columns, LINE] if name in present])


def land(plan: Plan, folder: UPath, file: InputFile) -> Landed:
    """Land one file, unless that has been done."""
    name = digest(plan.source.model_dump(exclude={"path"}), plan.table, plan.timezone, str(file.path), file.fingerprint)
    path, receipt = folder / f"{name}.parquet", folder / f"{name}.json"
    if not receipt.exists():
        rows_read, set_aside = 0, Counter[str]()
        batches = read(plan, file.path)
        if (first := next(batches, None)) is not None:
            with writing(path) as sink, pq.ParquetWriter(sink, first.schema) as writer:
                for batch in itertools.chain([first], batches):
                    rows_read += len(batch)
                    writer.write_table(_usable(plan, batch, set_aside))
        write_json(receipt, {"rows_read": rows_read, "set_aside": +set_aside})
    return Landed(str(file.path), path, **read_json(receipt))


def sample(plan: Plan, file: InputFile) -> pd.DataFrame:
    """The first usable rows of a file, as `Landed.frame` would give them."""
    batch = next(read(plan, file.path), None)
    if batch is None:
        return pd.DataFrame()
    frame: pd.DataFrame = _usable(plan, batch, Counter()).to_pandas()
    return frame[[name for name in [*plan.table.columns, LINE] if name in frame]]


def _usable(plan: Plan, batch: pa.Table, set_aside: Counter[str]) -> pa.Table:
    for name, column in plan.table.columns.items():
        if name in batch.schema.names and (column.filled or column.filled_for):
            lacks = pc.is_null(batch[name])
            if not column.filled:
                lacks = pc.and_(lacks, pc.is_in(batch["event"], pa.array(column.filled_for)))
            set_aside[f"no_{name}"] += pc.sum(lacks).as_py() or 0
            batch = batch.filter(pc.invert(lacks))
    return batch
