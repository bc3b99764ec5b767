"""Read Parquet, a batch at a time."""

from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sojourn.ingest.formats.chunks import DEEPEST_NESTING, Chunk, check_width, columns_of, too_deep

BATCH_CELLS = 1_000_000


def read_parquet(stream: IO[bytes], name: str, first_line: int) -> Iterator[Chunk]:
    """The file's rows in chunks of about `BATCH_CELLS` cells, numbered from `first_line`."""
    file = pq.ParquetFile(stream, buffer_size=2**16, pre_buffer=False, coerce_int96_timestamp_unit="us")
    check_width(len(file.schema), name)
    if any(_depth(field.type) > DEEPEST_NESTING for field in file.schema_arrow):
        raise too_deep(name)
    # Spark's legacy timestamps are instants, though they name no zone.
    instants = {column.path for column in file.schema if column.physical_type == "INT96"}
    rows = min(2**16, max(256, BATCH_CELLS // max(1, len(file.schema))))
    batches = file.iter_batches(rows, use_threads=False) if file.metadata.num_rows else [file.read()]
    for batch in batches:
        columns = [
            (header, values.cast(pa.timestamp("us", "UTC")) if header in instants else values)
            for header, values in columns_of(batch)
            if not header.startswith("__index_level_")  # pandas' row numbers
        ]
        yield Chunk(columns, first_line + np.arange(len(batch)), "Parquet")
        first_line += len(batch)


def _depth(kind: pa.DataType) -> int:
    return 1 + max((_depth(kind.field(number).type) for number in range(kind.num_fields)), default=0)
