"""Events that list several products become a row for each."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import Chunk
from sojourn.ingest.plan import Plan
from sojourn.ingest.values.arrays import Integers, Mask, factorize, positions_within
from sojourn.ingest.values.hashes import mix64
from sojourn.ingest.values.text import as_text, fold

_ABOUT_PRODUCTS = ("impression", "click", "purchase")


def is_event(chunk: Chunk, plan: Plan, events: Collection[str]) -> Mask:
    """Whether each row is one of these events of ours."""
    names, codes = factorize(chunk.text(plan.headers("event")))
    flags: Mask = np.array([*(plan.event_names.get(fold(name)) in events for name in names.to_pylist()), False])[codes]
    return flags


def explode_items(chunk: Chunk, plan: Plan, items: Sequence[tuple[str, pa.Array]], counts: Integers) -> Chunk:
    """`counts` says how many of `items` each event has. A model that reads no product gets one row for each event.

    Where the event has a column of the same name, the item's value comes first.
    """
    assert chunk.hashes is not None
    listed = counts > 0
    if "event" in plan.columns:
        listed &= is_event(chunk, plan, _ABOUT_PRODUCTS)
    copies = np.where(listed & ("product" in plan.columns), counts, 1)
    event, number = np.repeat(np.arange(len(counts)), copies), positions_within(copies)
    item = pa.array((np.cumsum(counts) - counts)[event] + number, mask=~listed[event])
    hashes = mix64(chunk.hashes[event] + number.astype(np.uint64))
    chunk = chunk if len(event) == len(counts) else chunk.take(event)
    own = {name: values.take(item) for name, values in items}
    columns = [
        (name, pc.coalesce(as_text(own.pop(name)), as_text(values)) if name in own else values)
        for name, values in chunk.columns
    ]
    return replace(chunk, columns=[*columns, *own.items()], hashes=hashes, item=number)
