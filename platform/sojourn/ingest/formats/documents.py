"""Parse JSON that is not one object to a line: arrays of objects, or objects that span lines."""

import io
import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import IO

import numpy as np

from sojourn.ingest.formats.chunks import Chunk, too_deep
from sojourn.ingest.formats.jsonlines import DECODER, fields_of
from sojourn.schemas.errors import InputError

START = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:\[\s*(?:\{|\]\s*$)|\{[ \r]*\n)")
LONGEST_OBJECT = 64 * 2**20  # characters
_PIECE, _ROWS = 2**20, 10_000
_BETWEEN = re.compile(r"[\s,\[\]]*")


def read_documents(stream: IO[bytes], name: str) -> Iterator[Chunk]:
    """The file's objects as chunks, with a column for each key."""
    objects = _objects(io.TextIOWrapper(stream, "utf-8-sig"), name)
    while batch := list(islice(objects, _ROWS)):
        lines, records = zip(*batch, strict=True)
        yield Chunk(fields_of(records, name), np.array(lines, np.int64), "JSON", all_columns=False)


def _objects(stream: IO[str], name: str) -> Iterator[tuple[int, dict[str, object]]]:
    """Each object with the line on which it starts. After a fault the next cannot be found, so this raises."""
    text = ""
    position = 0
    line = 1
    open_arrays = 0
    while True:
        gap = _BETWEEN.match(text, position)
        assert gap
        position = gap.end()
        line += gap[0].count("\n")
        open_arrays += gap[0].count("[") - gap[0].count("]")
        try:
            record, end = DECODER.raw_decode(text, position)
        except RecursionError:
            raise too_deep(f"{name}, line {line}") from None
        except json.JSONDecodeError:
            rest = text[position:]
            if len(rest) < LONGEST_OBJECT and (more := stream.read(max(_PIECE, len(rest)))):
                text = rest + more
                position = 0
                continue
            if not rest and not open_arrays:
                return
            record = None
        if type(record) is not dict:
            raise InputError(
                f"{name}, line {line}: a whole JSON object of up to {LONGEST_OBJECT // 2**20} MB should start here. "
                "The file may be cut short. Export it again, best as JSON Lines."
            )
        yield line, record
        line += text.count("\n", position, end)
        position = end
