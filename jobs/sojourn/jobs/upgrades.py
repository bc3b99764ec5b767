"""Go on from a checkpoint that was made by the first release, whose reader had other rules.

A checkpoint is named after the cached shards that it belongs to, and new rules give those new names. It is still good
if they hold the same rows, so the content of the old shards is noted before they are replaced.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import permutations

import numpy as np
import pyarrow as pa
from upath import UPath

from sojourn.ingest.formats.chunks import columns_of
from sojourn.ingest.names import unescaped
from sojourn.ingest.partitions import in_order
from sojourn.ingest.tables import ParallelMap
from sojourn.ingest.values.hashes import mix64, row_hashes
from sojourn.schemas.events import JOURNEY, JOURNEY_KEY, ROW_HASH, SESSION
from sojourn.schemas.tables import FILE, LINE
from sojourn.store.files import digest, open_dataset, read_json, write_json

_NOTE = "earlier.json"
_FIRST_NAMES = {"_session": SESSION, "_journey": JOURNEY, "_key": JOURNEY_KEY}
_FIRST_NAMES |= {"_row": ROW_HASH, "_file": FILE, "_line": LINE}


def note_earlier_checkpoint(
    work: UPath, keys: Mapping[str, object], plain_tables: int, parallel_map: ParallelMap
) -> None:
    """Note the rows that a first-release checkpoint was made from. Call this before the shards are made again."""
    checkpoints = work / "checkpoints"
    if not checkpoints.exists() or (checkpoints / _NOTE).exists():
        return
    for events in [*_folders(work / "events"), None]:
        for plain in permutations(_folders(work / "split"), plain_tables):
            name = digest(keys, [events and events.name, *(folder.name for folder in plain)])
            shards = _shards(events, plain) if (checkpoints / name).exists() else []
            if shards and _is_early(shards[0]):
                content = digest(keys, parallel_map(_content, shards))
                write_json(checkpoints / _NOTE, {"folder": name, "content": content})


def earlier_checkpoint(
    work: UPath, keys: Mapping[str, object], events: UPath | None, plain: Sequence[UPath], parallel_map: ParallelMap
) -> tuple[UPath, bool] | None:
    """The folder of a checkpoint that was noted, and whether it belongs to these shards."""
    if not (path := work / "checkpoints" / _NOTE).exists():
        return None
    note = read_json(path)
    content = digest(keys, parallel_map(_content, _shards(events, plain)))
    return path.with_name(note["folder"]), note["content"] == content


def _folders(parent: UPath) -> Sequence[UPath]:
    return list(parent.iterdir()) if parent.exists() else []


def _shards(events: UPath | None, plain: Iterable[UPath]) -> list[UPath]:
    buckets = sorted((events / "events").glob("*bucket=*"), key=str) if events else []
    return [*buckets, *(path for folder in plain for path in sorted(folder.glob("*.parquet"), key=str))]


def _is_early(shard: UPath) -> bool:
    return not {ROW_HASH, LINE} & set(open_dataset(shard).schema.names)


def _content(shard: UPath) -> tuple[str, int]:
    """The shard's number, and a hash of its rows in the order in which a model gets them."""
    rows: pa.Table = open_dataset(shard).read()
    rows = rows.rename_columns(
        [_FIRST_NAMES.get(name, name) for name in rows.column_names]
        if _is_early(shard)
        else [unescaped(name) for name in rows.column_names]
    )
    rows = in_order(rows) if ROW_HASH in rows.column_names else rows
    columns = [pair for pair in columns_of(rows) if pair[0] not in (ROW_HASH, FILE, LINE)]
    hashes = row_hashes(len(rows), [("position", pa.array(np.arange(len(rows)))), *columns])
    return shard.stem.rpartition("=")[2], int(mix64(hashes).sum())
