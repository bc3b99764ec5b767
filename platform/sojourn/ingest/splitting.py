"""Split plain tables, which are all but event logs, into shards with Arrow alone."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from upath import UPath

from sojourn.ingest.landing import LandedFile, appender
from sojourn.ingest.tables import LandedTable, ParallelMap, typed_batches
from sojourn.ingest.values.arrays import Mask, mask, plain
from sojourn.ingest.values.hashes import value_hashes
from sojourn.ingest.values.text import as_text
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import ROW_HASH
from sojourn.schemas.tables import FILE, LINE, RESERVED, Kind, Table
from sojourn.store.files import digest, read_json, remove, write_json, writing

_SHARD = f"{RESERVED}shard"


def shards_for(sizes: Iterable[tuple[Table, float]], most: int) -> int:
    """The number of shards for tables with these numbers of rows. A table that is not split does not count."""
    pieces = [rows / table.rows_per_shard for table, rows in sizes if table.events or table.split_by]
    return shard_count(sum(pieces), most if pieces else 1)


def shard_count(pieces: float, most: int) -> int:
    """The least power of two that is at least 2 and at least `pieces`, but no more than `most`.

    A power of two seldom changes as the data grow. It depends on the data, never on the cluster.
    """
    count = 2
    while count < pieces:
        count *= 2
    return min(count, most)


@dataclass(frozen=True)
class SplitTable:
    """A plain table on storage, a file for each shard, or one for all."""

    folder: UPath
    parts: int
    rows: int  # after equal rows are dropped
    sources: list[str]

    def arrow(self, shard: int = 0) -> pa.Table:
        """One shard's rows, in which `FILE` is a position in `sources`."""
        path = self.folder / f"{shard % self.parts}.parquet"
        return pq.read_table(path.path, filesystem=path.fs, partitioning=None)

    def frame(self, shard: int) -> pd.DataFrame:
        """One shard's rows, in which `FILE` is the name of each row's file."""
        frame: pd.DataFrame = self.arrow(shard).to_pandas()
        return frame.assign(**{FILE: pd.Categorical.from_codes(frame[FILE].to_numpy(), pd.Index(self.sources))})


def split(table: LandedTable, shards: int, cache: UPath, parallel_map: ParallelMap) -> SplitTable:
    """Shuffle a landed table into a file for each shard, unless `cache` holds the result already."""
    key = table.plan.table.split_by
    files = [file for file in table.files if file.stats.rows]
    parts = shards if key else 1
    folder = cache / digest(table.stems, table.kinds, parts)
    if not (folder / "rows.json").exists():
        scattered = [folder / "dealt" / f"{number}.parquet" for number in range(len(files))]
        tasks = list(zip(range(len(files)), files, scattered, strict=True))
        parallel_map(partial(_scatter, table.kinds, key, parts), tasks)
        rows_by_shard = parallel_map(partial(_gather, table, scattered, folder), range(parts))
        write_json(folder / "rows.json", sum(rows_by_shard))
        remove(folder / "dealt")
    return SplitTable(folder, parts, read_json(folder / "rows.json"), [file.source for file in files])


def _scatter(kinds: Mapping[str, Kind], key: str | None, parts: int, work: tuple[int, LandedFile, UPath]) -> None:
    """Write each shard's rows as row groups of their own, so that gathering them reads no others."""
    number, file, path = work
    with ExitStack() as stack:
        append = appender(stack, path)
        for rows in typed_batches(file, kinds):
            # As text, a key goes to the same shard whatever its kind in each table.
            hashes = value_hashes(as_text(rows[key])) if key else np.zeros(len(rows), np.uint64)
            shard = (hashes % np.uint64(parts)).astype(np.int32)
            rows = rows.append_column(FILE, [np.full(len(rows), number, np.int32)]).append_column(_SHARD, [shard])
            for one in np.unique(shard):
                append(rows.filter(shard == one))


def _gather(table: LandedTable, scattered: Sequence[UPath], folder: UPath, shard: int) -> int:
    """Write one shard, sorted and without duplicates, and return its number of rows."""
    wanted = table.plan.table
    paths = [path.path for path in scattered]
    rows = pq.read_table(paths, filesystem=folder.fs, partitioning=None, filters=[(_SHARD, "=", shard)])
    order = list(dict.fromkeys([*wanted.keys, *table.kinds, ROW_HASH, FILE, LINE]))
    rows = rows.sort_by([(pc.field(name), "ascending") for name in order])  # as text, a dot would mean nesting
    if wanted.distinct:
        rows = rows.filter(~_repeats(rows, [*wanted.keys, ROW_HASH]))
    if wanted.unique and (repeats := _repeats(rows, wanted.unique)).any():
        sources = [file.source for file in table.files if file.stats.rows]
        pair = rows.slice(int(repeats.argmax()) - 1, 2).sort_by([(FILE, "ascending"), (LINE, "ascending")])
        first, second = (f"{sources[row[FILE]]}, line {row[LINE]}" for row in pair.to_pylist())
        key = " with ".join(f'{name} "{as_text(pair[name])[0]}"' for name in wanted.unique)
        raise InputError(f"{second}: {key} is already in {first}. Keep one row for each in input.{table.plan.name}.")
    with writing(folder / f"{shard}.parquet") as file:
        pq.write_table(rows.drop_columns([_SHARD, ROW_HASH]), file)
    return len(rows)


def _repeats(rows: pa.Table, names: Sequence[str]) -> Mask:
    """Whether each row agrees in these columns with the one before it."""
    same = np.arange(len(rows)) > 0
    if not len(rows):
        return same
    for name in names:
        values = plain(rows[name])
        same[1:] &= mask(pc.equal(values[1:], values[:-1]))
    return same
