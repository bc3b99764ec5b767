"""Parse JSON Lines. Numbers stay as they were written, so that an id such as 1070431.3784945570 keeps its digits."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sojourn.ingest.formats.chunks import DEEPEST_NESTING, Chunk, check_width, too_deep
from sojourn.ingest.formats.lines import Block

DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
decode = DECODER.decode


def read_json_lines(blocks: Iterator[Block], name: str) -> Iterator[Chunk]:
    """A chunk for each block, with a column for each key. A line that is not one object is a fault."""
    for block in blocks:
        records = []
        lines = []
        faults = list(block.faults)
        for position, line in enumerate(block.text.decode().split("\n")):
            if not line or line.isspace():
                continue
            try:
                record = decode(line)
            except RecursionError:
                raise too_deep(f"{name}, line {block.first_line + position}") from None
            except ValueError:
                record = None
            if type(record) is dict:
                records.append(record)
                lines.append(block.first_line + position)
            else:
                faults.append(block.fault(position, "bad_json", "this is not one JSON object"))
        columns = fields_of(records, name)
        yield Chunk(columns, np.array(lines, np.int64), "JSON Lines", faults, block.notes, all_columns=False)


def json_or_none(text: str | None) -> object:
    """The value of a cell that holds JSON, or None if it holds anything else."""
    try:
        return decode(text or "null")
    except (ValueError, RecursionError):
        return None


def fields_of(records: Sequence[Mapping[str, object]], file: str, depth: int = 1) -> list[tuple[str, pa.Array]]:
    """A column for each key that any of the records has."""
    keys: dict[str, object] = {}
    for record in records:
        keys |= record
    check_width(len(keys), file)
    return [(encodable(key), column_of([record.get(key) for record in records], file, depth)) for key in keys]


def column_of(values: list[Any], file: str, depth: int) -> pa.Array:
    """Parsed JSON values as an Arrow array: of structs if all are objects, of lists if all are arrays, or of text."""
    if depth > DEEPEST_NESTING:
        raise too_deep(file)
    types = set(map(type, values)) - {type(None)}
    if types == {dict}:
        fields = dict(fields_of([value or {} for value in values], file, depth + 1))
        return pa.StructArray.from_arrays(list(fields.values()), list(fields)) if fields else pa.nulls(len(values))
    if types == {list}:
        ends = np.cumsum([0, *(len(value or ()) for value in values)], dtype=np.int32)
        inner = [element for value in values for element in value or ()]
        return pa.ListArray.from_arrays(ends, column_of(inner, file, depth + 1))
    if types - {str}:
        values = [value if value is None or type(value) is str else json.dumps(value) for value in values]
    try:
        return pa.array(values, pa.string())
    except UnicodeEncodeError:
        return pa.array([value and encodable(value) for value in values], pa.string())


def encodable(text: str) -> str:
    """The text with lone surrogates escaped. Trackers that shorten text can leave half of an emoji."""
    return text.encode(errors="backslashreplace").decode()
