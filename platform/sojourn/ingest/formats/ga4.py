"""The BigQuery export of Google Analytics 4, as Parquet or JSON Lines."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import CONSENT_DENIED, ID_OPTIONAL, Chunk, check_width, flattened
from sojourn.ingest.formats.items import explode_items
from sojourn.ingest.plan import Plan
from sojourn.ingest.values.arrays import Integers, elements, factorize, is_list, is_text, mask, null_where
from sojourn.ingest.values.hashes import mix64, row_hashes
from sojourn.ingest.values.numbers import read_flags
from sojourn.ingest.values.text import as_paths, as_text
from sojourn.ingest.vocabularies import GA4_BATCH, GA4_SCREEN
from sojourn.schemas.errors import InputError

_VALUES = ("value.string_value", "value.int_value", "value.double_value", "value.float_value")
_PREFIXES = {"event_params": "", "user_properties": "user_properties."}
# What the device sent. Google fills in the rest later, so it differs between the intraday and the daily table.
_SENT = ("user_pseudo_id", "event_timestamp", "event_name", "event_params", "items", *GA4_BATCH)
_BATCH_BITS = (33, 12, 8)  # together as many as a float holds exactly
_TABLE = re.compile(r"events_(intraday_|fresh_)?(\d{8})(?!\d)")


def flatten_ga4(chunk: Chunk, name: str, plan: Plan) -> Chunk:
    """A column for each parameter, user property, field of an item and parameter of an item."""
    raw, rows = dict(chunk.columns), len(chunk.lines)
    for nested in ("event_params", "items"):
        if nested in raw and not is_list(raw[nested].type) and as_text(raw[nested]).null_count < rows:
            raise InputError(f'{name}: "{nested}" is not nested as in GA4. Export the table as Parquet or JSON.')
    columns = dict(flattened([pair for pair in chunk.columns if pair[0] not in (*_PREFIXES, "items")]))
    for nested, prefix in _PREFIXES.items():
        columns = dict(_pivoted(*_records(raw.get(nested), rows), prefix, name, plan)) | columns
    flat = replace(chunk, columns=[(key, _set(key, one, plan)) for key, one in columns.items()], all_columns=False)

    sent = row_hashes(rows, (), [pair for pair in chunk.columns if pair[0] in _SENT])
    rest = row_hashes(rows, (), [pair for pair in chunk.columns if pair[0] not in _SENT])
    consent = read_flags(flat.text(["privacy_info.analytics_storage"]))
    marks = {CONSENT_DENIED: mask(pc.invert(consent)), ID_OPTIONAL: ~mask(consent)}
    added = [("batch_order", _batch_order(flat))] if flat.find(GA4_BATCH) else []
    added += [("screen_path", as_paths(flat.text(GA4_SCREEN)))] if flat.find(GA4_SCREEN) else []
    flat = replace(flat, columns=flat.columns + added, hashes=sent + rest, identities=mix64(sent), marks=marks)

    fields, counts = _records(raw.get("items"), rows)
    parameters = _records(fields.pop("item_params", None), int(counts.sum()))
    items = {key: values for prefix in ("", "items.") for key, values in _pivoted(*parameters, prefix, name, plan)}
    items |= {f"items.{field}": values for field, values in fields.items()}
    return explode_items(flat, plan, [(key, _set(key, values, plan)) for key, values in items.items()], counts)


def replaced_files(names: Sequence[str]) -> set[str]:
    """The exports of an intraday table whose day also has its final table here."""
    tables = {}
    for name in names:
        if found := list(_TABLE.finditer(name)):
            dataset = re.findall(r"analytics_\d+", name)  # one job may read several properties
            tables[name] = (found[-1][1], (*dataset, found[-1][2]))
    final = {day for provisional, day in tables.values() if not provisional}
    return {name for name, (provisional, day) in tables.items() if provisional and day in final}


def _batch_order(chunk: Chunk) -> pa.Array:
    """The page, the request and the place within it, as one number."""
    order, known = np.zeros(len(chunk.lines), np.int64), np.zeros(len(chunk.lines), bool)
    for header, bits in zip(GA4_BATCH, _BATCH_BITS, strict=True):
        text = chunk.text([header])
        usable = pc.match_substring_regex(text, r"^\d{1,18}$")
        numbers = pc.if_else(usable, text, None).cast(pa.int64()).fill_null(0).to_numpy()
        # A page's id is a time in milliseconds, whose last bits order the pages of one moment.
        part = numbers % 2**bits if header == GA4_BATCH[0] else np.minimum(numbers, 2**bits - 1)
        order, known = order << bits | part, known | mask(usable)
    return pa.array(order, mask=~known)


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
    keys, codes = factorize(fields["key"].cast(pa.string()))
    check_width(len(keys), file)
    row = np.repeat(np.arange(len(counts)), counts)
    for code, key in enumerate(keys.to_pylist()):
        values = pa.nulls(len(counts))  # of a key that is not read, only the name is of use
        if plan.wants(prefix + key):
            record = np.full(len(counts), -1)
            record[row[codes == code]] = np.flatnonzero(codes == code)
            taken = pa.array(record, mask=record < 0)
            values = pc.coalesce(*(as_text(fields.get(one, pa.nulls(len(row))).take(taken)) for one in _VALUES))
        yield prefix + key, values


def _set(name: str, values: pa.Array, plan: Plan) -> pa.Array:
    if plan.wants(name) and is_text(values.type):
        return null_where(values, pc.equal(values, "(not set)"))
    return values
