"""Keys that mark rows as copies of one event though they differ: an event id, or a resent purchase's transaction id."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import Chunk
from sojourn.ingest.plan import Plan
from sojourn.ingest.values.arrays import Mask, mask, null_where
from sojourn.ingest.values.hashes import mix64, row_hashes
from sojourn.ingest.values.text import without_gaps, without_missing_ids, without_rounded

_NO_ID = pa.array(["0", "-1", "false", "unknown", "00000000-0000-0000-0000-000000000000"])


def identities(plan: Plan, chunk: Chunk, columns: dict[str, pa.Array], is_purchase: Mask) -> pa.Array:
    """A number that the copies of a row share, missing where only equal rows are copies.

    The rows of one event that lists several products share its id, so the product is part of the number.
    """
    count = len(chunk.lines)
    hashes = np.zeros(count, np.uint64) if chunk.identities is None else chunk.identities
    known = np.full(count, chunk.identities is not None)
    id_columns = [  # each with the rows that it identifies, and the columns that are hashed with it
        ("event_id", np.ones(count, bool), ("event", "product", "rank")),
        ("transaction_id", is_purchase, ("product",)),
    ]
    for key, rows, others in id_columns:
        headers = plan.auxiliary_headers(key)
        if not (chunk.find(headers) and rows.any()):
            continue
        ids = without_rounded(without_missing_ids(without_gaps(chunk.text(headers))))
        has_id = rows & mask(null_where(ids, pc.is_in(ids, _NO_ID)).is_valid())
        hashed = [(key, ids), *((name, columns[name]) for name in others if name in columns)]
        hashes = np.where(has_id, row_hashes(count, hashed), hashes)
        known |= has_id
    if not known.any():
        return pa.nulls(count, pa.int64())
    if chunk.item is not None and chunk.item.any():  # one event may list a product twice
        events = np.cumsum(chunk.item == 0)
        repeat = pd.DataFrame({"event": events, "hash": hashes}).groupby(["event", "hash"]).cumcount().to_numpy()
        hashes = hashes + repeat.astype(np.uint64)
    return pa.array(mix64(hashes).view(np.int64), mask=~known)
