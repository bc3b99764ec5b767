"""Explode events that list several products into a row for each product."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import Chunk
from sojourn.ingest.plan import Plan
from sojourn.ingest.values.arrays import Integers, Mask, factorize, group_starts, positions_within
from sojourn.ingest.values.hashes import mix64
from sojourn.ingest.values.text import as_text, fold

_ABOUT_PRODUCTS = ("impression", "click", "purchase")


def is_event(chunk: Chunk, plan: Plan, events: Collection[str]) -> Mask:
    """Whether each row is one of these events of ours."""
    names, codes = factorize(chunk.text(plan.headers("event")))
    is_wanted = [plan.event_names.get(fold(name)) in events for name in names.to_pylist()]
    return np.array([*is_wanted, False])[codes]


def explode_items(chunk: Chunk, plan: Plan, items: Sequence[tuple[str, pa.Array]], counts: Integers) -> Chunk:
    """The chunk with a row for each item of an impression, click or purchase, and one row for any other event.

    `items` has the columns of all events' items, and `counts` how many each event has. A model that reads no product
    gets one row for each event. Where the event has a column of the same name, the item's value comes first.
    """
    assert chunk.hashes is not None
    has_items = counts > 0
    if "event" in plan.columns:
        has_items &= is_event(chunk, plan, _ABOUT_PRODUCTS)
    copies = np.where(has_items, counts, 1) if "product" in plan.columns else np.ones_like(counts)

    # These have an entry for each row of the result.
    event = np.repeat(np.arange(len(counts)), copies)
    number = positions_within(copies)
    item = pa.array(group_starts(counts)[event] + number, mask=~has_items[event])
    hashes = mix64(chunk.hashes[event] + number.astype(np.uint64))

    if len(event) != len(counts):
        chunk = chunk.take(event)
    item_columns = {name: values.take(item) for name, values in items}
    columns = []
    for name, values in chunk.columns:
        if name in item_columns:
            values = pc.coalesce(as_text(item_columns.pop(name)), as_text(values))
        columns.append((name, values))
    return replace(chunk, columns=[*columns, *item_columns.items()], hashes=hashes, item=number)
