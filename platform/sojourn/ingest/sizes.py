"""Estimate how many rows a table has, from a sample of its files."""

from collections.abc import Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sojourn.ingest.formats.detect import compression_of
from sojourn.ingest.landing import LandedFile
from sojourn.ingest.sources import InputFile
from sojourn.ingest.tables import LandedTable
from sojourn.schemas.tables import LINE

HEAD_BYTES = 2**19


def expected_rows(sample: LandedTable, files: Sequence[InputFile]) -> float:
    """The estimated rows of all `files`. Those not sampled are taken to have as many rows to a byte as the others."""
    by_name = {file.name: file for file in files}
    rows = sum(_rows(landed, by_name[landed.source]) for landed in sample.files)
    sampled_bytes = sum(by_name[landed.source].size for landed in sample.files)
    return rows * sum(file.size for file in files) / sampled_bytes


def _rows(landed: LandedFile, file: InputFile) -> float:
    if landed.stats.whole or not landed.stats.rows:
        return landed.stats.rows
    seen = max(pc.max(batch[LINE]).as_py() for batch in landed.batches())
    return float(landed.stats.rows * max(_lines(file) / seen, 1))


def _lines(file: InputFile) -> float:
    """The lines of a file, extrapolated from its first bytes. The result means nothing for a workbook."""
    with file.open() as stream:
        head = stream.read(HEAD_BYTES)
        if head.startswith(b"PAR1"):
            return float(pq.ParquetFile(stream).metadata.num_rows)
    lines = 0
    codec = compression_of(head)
    text = pa.CompressedInputStream(pa.BufferReader(head), codec) if codec else pa.BufferReader(head)
    with suppress(OSError):  # the head ends in the middle of the stream
        while piece := text.read(2**16):
            lines += piece.count(b"\n")
    return lines * file.size / len(head)
