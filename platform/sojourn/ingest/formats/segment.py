"""Name the events of Segment's messages, of which only `track` calls have an `event`."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import Chunk
from sojourn.ingest.values.text import as_text

_UNNAMED = pa.array(["page", "screen", "identify", "group", "alias"])


def with_named_calls(chunk: Chunk) -> Chunk:
    """The chunk with the type of each other call, such as `page`, as its event. Other logs pass unchanged."""
    for header, values in chunk.columns:
        prefix = header.removesuffix("type")
        if prefix == header or not chunk.find([f"{prefix}anonymousId", f"{prefix}messageId"]):
            continue
        call_types = as_text(values)
        is_unnamed = pc.is_in(call_types, _UNNAMED)
        if is_unnamed.true_count:
            event = f"{prefix}event"
            names = pc.coalesce(chunk.text([event]), pc.if_else(is_unnamed, call_types, None))
            replaced = chunk.find([event])
            others = [column for position, column in enumerate(chunk.columns) if position not in replaced]
            return replace(chunk, columns=[*others, (event, names)])
    return chunk
