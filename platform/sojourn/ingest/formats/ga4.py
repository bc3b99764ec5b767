"""The BigQuery export of Google Analytics 4, as Parquet or JSON Lines."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import Chunk, check_width, flattened
from sojourn.ingest.formats.items import with_items
from sojourn.ingest.plan import Plan
from sojourn.ingest.values.arrays import Integers, distinct, elements, is_list, without
from sojourn.ingest.values.hashes import row_hashes
from sojourn.ingest.values.text import as_text, fold
from sojourn.schemas.errors import InputError

_VALUES = ("value.string_value", "value.int_value", "value.double_value", "value.float_value")
_PREFIXES = {"event_params": "", "user_properties": "user_properties."}


def flatten_ga4(chunk: Chunk, name: str, plan: Plan) -> Chunk:
    """A column for each parameter, user property and field of an item."""
    raw, rows = dict(chunk.columns), len(chunk.lines)
    for nested in ("event_params", "items"):
        if nested in raw and not is_list(raw[nested].type) and as_text(raw[nested]).null_count < rows:
            raise InputError(f'{name}: "{nested}" is not nested as in GA4. Export the table as Parquet or JSON.')
    columns = dict(flattened([pair for pair in chunk.columns if pair[0] not in (*_PREFIXES, "items")]))
    for nested, prefix in _PREFIXES.items():
        columns = dict(_pivoted(*_records(raw.get(nested), rows), prefix, name, plan)) | columns
    fields, counts = _records(raw.get("items"), rows)
    items = [(f"items.{field}", _set(f"items.{field}", values, plan)) for field, values in fields.items()]
    flat = replace(chunk, columns=[(key, _set(key, one, plan)) for key, one in columns.items()], all_columns=False)
    return with_items(flat, row_hashes(rows, (), chunk.columns), plan, items, counts)


def _records(lists: pa.Array | None, rows: int) -> tuple[dict[str, pa.Array], Integers]:
    """The fields of a repeated record, and how many records each row has."""
    if lists is None or not is_list(lists.type) or not pa.types.is_struct(lists.type.value_type):
        return {}, np.zeros(rows, np.int64)
    records, counts = elements(lists)
    return dict(flattened(list(zip(records.type.names, records.flatten(), strict=True)))), counts


def _pivoted(
    fields: dict[str, pa.Array], counts: Integers, prefix: str, file: str, plan: Plan
) -> Iterator[tuple[str, pa.Array]]:
    if "key" not in fields:
        return
    keys, codes = distinct(fields["key"].cast(pa.string()))
    check_width(len(keys), file)
    row = np.repeat(np.arange(len(counts)), counts)
    for code, key in enumerate(keys.to_pylist()):
        values = pa.nulls(len(counts))  # of a key that is not read, only the name is of use
        if fold(prefix + key) in plan.wanted or not plan.columns:
            record = np.full(len(counts), -1)
            record[row[codes == code]] = np.flatnonzero(codes == code)
            taken = pa.array(record, mask=record < 0)
            values = pc.coalesce(*(as_text(fields.get(one, pa.nulls(len(row))).take(taken)) for one in _VALUES))
        yield prefix + key, values


def _set(name: str, values: pa.Array, plan: Plan) -> pa.Array:
    if fold(name) in plan.wanted and (pa.types.is_string(values.type) or pa.types.is_large_string(values.type)):
        return without(values, pc.equal(values, "(not set)"))
    return values
