"""Choose the parser for a file from its first bytes, since file names mislead."""

import io
import itertools
import re
from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace
from typing import IO

import pyarrow as pa

from sojourn.ingest.formats.access_log import read_access_log
from sojourn.ingest.formats.chunks import Chunk, check_width, flattened
from sojourn.ingest.formats.delimited import read_delimited
from sojourn.ingest.formats.documents import START, read_documents
from sojourn.ingest.formats.ga4 import flatten_ga4
from sojourn.ingest.formats.jsonlines import read_json_lines
from sojourn.ingest.formats.lines import blocks
from sojourn.ingest.formats.lists import ListExploder
from sojourn.ingest.formats.parquet import read_parquet
from sojourn.ingest.formats.snowplow import enriched_dialect, flatten_snowplow
from sojourn.ingest.formats.workbook import read_workbook
from sojourn.ingest.plan import Plan
from sojourn.ingest.sources import InputFile, as_input_errors
from sojourn.schemas.errors import InputError

_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9](1AY|\x17rE)": "bz2", rb"\x28\xb5\x2f\xfd|[P-_]\x2a\x4d\x18": "zstd"}
_HEAD_BYTES = 512
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password. Save it as a plain xlsx or CSV",
    b"\xfd7zXZ": "compressed with xz. Use gzip, bzip2 or zstd",
    b"Obj\x01": "an Avro file. Export it as Parquet",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the data with `git lfs pull`",
}


def chunks(file: InputFile, plan: Plan) -> Generator[Chunk, None, None]:
    """The file's rows in flat columns, a bounded number at a time."""
    lists = ListExploder(plan, file.name, plan.source.list_separator)
    folders = {key: value for key, value in file.partition.items() if plan.wants(key)}
    with as_input_errors(f"Cannot read {file.name}", plan.source), file.open() as stream:
        for chunk in _stored(stream, file, plan):
            yield flatten(_with_constants(chunk, folders), file.name, plan, lists)


def first_as_stored(file: InputFile, plan: Plan) -> Chunk | None:
    """The file's first rows, with nested values as they are. None for an empty file."""
    with as_input_errors(f"Cannot read {file.name}", plan.source), file.open() as stream:
        return next(_stored(stream, file, plan), None)


def flatten(chunk: Chunk, name: str, plan: Plan, lists: ListExploder | None = None) -> Chunk:
    """A chunk with the job's constants added, nested fields as columns, and a row for each listed item.

    Give the same `lists` for all chunks of a file, so that it can remember the separator.
    """
    if constants := plan.source.constants:
        chunk = _with_constants(chunk, {plan.headers(ours)[0]: value for ours, value in constants.items()})
    if plan.source.format == "ga4":
        return flatten_ga4(chunk, name, plan)
    if plan.source.format == "snowplow":
        return flatten_snowplow(chunk, name, plan)
    chunk = replace(chunk, columns=list(flattened(chunk.columns)))
    check_width(len(chunk.columns), name)
    lists = lists or ListExploder(plan, name, plan.source.list_separator)
    return lists.explode(chunk)


def _with_constants(chunk: Chunk, values: Mapping[str, str | None]) -> Chunk:
    """A column for each value, unless the rows have their own."""
    added = [
        (header, pa.repeat(pa.scalar(value, pa.string()), len(chunk.lines)))
        for header, value in values.items()
        if not chunk.find([header])
    ]
    return replace(chunk, columns=chunk.columns + added) if added else chunk


def compression_of(head: bytes) -> str | None:
    """Arrow's name for the compression of a file that starts with these bytes, or None."""
    return next((codec for start, codec in _COMPRESSIONS.items() if re.match(start, head)), None)


def _stored(stream: IO[bytes], file: InputFile, plan: Plan) -> Iterator[Chunk]:
    """The file's chunks as its parser gives them, with nested values as they are."""
    if not stream.seekable():
        stream = io.BufferedReader(pa.PythonFile(stream, "r"))
    head = _peek(stream)
    for start, what in _REFUSED.items():
        if head.startswith(start):
            raise InputError(f"{file.name} is {what}.")
    if head.startswith(b"PAR1"):
        return read_parquet(stream, file.name, file.first_line)
    if head.startswith(b"PK\x03\x04"):
        if file.member.lower().endswith(".zip"):
            raise InputError(f"{file.name} is an archive within an archive. Unpack the outer one.")
        return read_workbook(stream, file.name, plan)
    if codec := compression_of(head):
        stream = io.BufferedReader(pa.CompressedInputStream(pa.PythonFile(stream, "r"), codec))
        if _peek(stream).startswith((b"PAR1", b"PK\x03\x04")):
            raise InputError(f"{file.name} is a compressed Parquet file or workbook. Decompress it first.")
    if _peek(stream)[257:262] == b"ustar":
        raise InputError(f"{file.name} is a tar archive. Unpack it, or pack the files as a zip archive.")
    if START.match(_peek(stream)) and plan.source.format != "access_log":
        return read_documents(stream, file.name)
    return _text(stream, file.name, plan)


def _peek(stream: IO[bytes]) -> bytes:
    if isinstance(stream, io.BufferedReader):
        return stream.peek(_HEAD_BYTES)[:_HEAD_BYTES]
    head = stream.read(_HEAD_BYTES)
    stream.seek(0)
    return head


def _text(stream: IO[bytes], name: str, plan: Plan) -> Iterator[Chunk]:
    """Parse a text file as an access log, as JSON Lines or as delimited text."""
    all_blocks = blocks(stream, name, plan.name, plan.source.encoding)
    rest = itertools.dropwhile(lambda block: block.text.isspace() and not block.faults, all_blocks)
    if (first := next(rest, None)) is None:
        return iter(())
    text = itertools.chain([first], rest)
    head = first.text[: 2**16].lstrip()
    if plan.source.format == "access_log":
        return read_access_log(text)
    if re.match(rb"\[\s*\{|\{\s*\n", head):
        raise InputError(f"{name} is one JSON document in another encoding than UTF-8. Save it as UTF-8.")
    if re.match(rb'\{\s*["}]', head) or re.search(r"\.(jsonl|ndjson)\b", name.rpartition("/")[2]):
        return read_json_lines(text, name)
    if plan.source.format == "snowplow" and not plan.source.header:
        return read_delimited(text, name, plan, enriched_dialect(head))
    return read_delimited(text, name, plan)
