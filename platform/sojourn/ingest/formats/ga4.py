"""Flatten the BigQuery export of Google Analytics 4, whether it came as Parquet or as JSON Lines."""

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
    """A row for each item of an event, with a column for each parameter, user property and field of an item."""
    raw = dict(chunk.columns)
    rows = len(chunk.lines)
    for nested in ("event_params", "items"):
        if nested in raw and not is_list(raw[nested].type) and as_text(raw[nested]).null_count < rows:
            raise InputError(f'{name}: "{nested}" is not nested as in GA4. Export the table as Parquet or JSON.')
    columns = dict(flattened([pair for pair in chunk.columns if pair[0] not in (*_PREFIXES, "items")]))
    for nested, prefix in _PREFIXES.items():
        fields, counts = _records(raw.get(nested), rows)
        columns = dict(_pivoted(fields, counts, prefix, name, plan)) | columns
    flat = replace(chunk, columns=_without_not_set(columns, plan), all_columns=False)

    sent = row_hashes(rows, (), [pair for pair in chunk.columns if pair[0] in _SENT])
    rest = row_hashes(rows, (), [pair for pair in chunk.columns if pair[0] not in _SENT])
    consent = read_flags(flat.text(["privacy_info.analytics_storage"]))
    marks = {CONSENT_DENIED: mask(pc.invert(consent)), ID_OPTIONAL: ~mask(consent)}
    added = []
    if flat.find(GA4_BATCH):
        added.append(("batch_order", _batch_order(flat)))
    if flat.find(GA4_SCREEN):
        added.append(("screen_path", as_paths(flat.text(GA4_SCREEN))))
    flat = replace(flat, columns=flat.columns + added, hashes=sent + rest, identities=mix64(sent), marks=marks)

    items, counts = _items(raw.get("items"), rows, name, plan)
    return explode_items(flat, plan, _without_not_set(items, plan), counts)


def _items(lists: pa.Array | None, rows: int, file: str, plan: Plan) -> tuple[dict[str, pa.Array], Integers]:
    """The columns of all events' items, and how many items each event has. A parameter goes by two names."""
    fields, counts = _records(lists, rows)
    parameters, parameter_counts = _records(fields.pop("item_params", None), int(counts.sum()))
    items: dict[str, pa.Array] = {}
    for prefix in ("", "items."):
        items.update(_pivoted(parameters, parameter_counts, prefix, file, plan))
    return items | {f"items.{field}": values for field, values in fields.items()}, counts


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
    order = np.zeros(len(chunk.lines), np.int64)
    known = np.zeros(len(chunk.lines), bool)
    for header, bits in zip(GA4_BATCH, _BATCH_BITS, strict=True):
        text = chunk.text([header])
        usable = pc.match_substring_regex(text, r"^\d{1,18}$")
        numbers = pc.if_else(usable, text, None).cast(pa.int64()).fill_null(0).to_numpy()
        # A page's id is a time in milliseconds, whose last bits order the pages of one moment.
        part = numbers % 2**bits if header == GA4_BATCH[0] else np.minimum(numbers, 2**bits - 1)
        order = order << bits | part
        known |= mask(usable)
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
    """A column for each key of GA4's key-value records, of which each row has `counts`."""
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


def _without_not_set(columns: dict[str, pa.Array], plan: Plan) -> list[tuple[str, pa.Array]]:
    """The columns, with GA4's "(not set)" made missing in those that are read."""
    cleaned = []
    for name, values in columns.items():
        if plan.wants(name) and is_text(values.type):
            values = null_where(values, pc.equal(values, "(not set)"))
        cleaned.append((name, values))
    return cleaned
