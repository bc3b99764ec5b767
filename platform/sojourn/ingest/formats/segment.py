"""Segment's messages, of which only `track` calls have an `event`."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import Chunk
from sojourn.ingest.values.text import as_text

_UNNAMED = pa.array(["page", "screen", "identify", "group", "alias"])


def with_named_calls(chunk: Chunk) -> Chunk:
    """The type of any other call is its event."""
    for header, values in chunk.columns:
        prefix = header.removesuffix("type")
        if prefix != header and chunk.find([f"{prefix}anonymousId", f"{prefix}messageId"]):
            kinds = as_text(values)
            if (is_unnamed := pc.is_in(kinds, _UNNAMED)).true_count:
                event = f"{prefix}event"
                names, own = pc.coalesce(chunk.text([event]), pc.if_else(is_unnamed, kinds, None)), chunk.find([event])
                others = [pair for position, pair in enumerate(chunk.columns) if position not in own]
                return replace(chunk, columns=[*others, (event, names)])
    return chunk
