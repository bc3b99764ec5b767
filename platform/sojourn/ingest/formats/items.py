"""Events that list several products become a row for each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sojourn.ingest.formats.chunks import Chunk
from sojourn.ingest.plan import Plan
from sojourn.ingest.values.arrays import Integers, distinct, positions_within
from sojourn.ingest.values.hashes import Hashes, mixed
from sojourn.ingest.values.text import as_text, fold

_ABOUT_PRODUCTS = ("impression", "click", "purchase")


def with_items(
    chunk: Chunk, hashes: Hashes, plan: Plan, items: Sequence[tuple[str, pa.Array]], counts: Integers
) -> Chunk:
    """`counts` says how many of `items` each event has. A model that reads no product gets one row for each event."""
    names, codes = distinct(as_text(dict(chunk.columns).get(plan.headers("event")[0], pa.nulls(len(counts)))))
    wanted = [plan.event_names.get(fold(name)) in _ABOUT_PRODUCTS for name in names.to_pylist()]
    listed = np.array([*wanted, False])[codes] & (counts > 0)
    copies = np.where(listed & ("product" in plan.columns), counts, 1)
    event, number = np.repeat(np.arange(len(counts)), copies), positions_within(copies)
    item = pa.array((np.cumsum(counts) - counts)[event] + number, mask=~listed[event])
    columns = chunk.columns if len(event) == len(counts) else [(name, one.take(event)) for name, one in chunk.columns]
    return replace(
        chunk,
        columns=[*columns, *((name, values.take(item)) for name, values in items)],
        lines=chunk.lines[event],
        hashes=mixed(hashes[event] + number.astype(np.uint64)),
    )
