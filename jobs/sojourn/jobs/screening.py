"""Show a model the typed rows of its input, so that it can refuse bad values before the long work starts."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import pandas as pd

from sojourn.ingest.landing import LandedFile
from sojourn.ingest.lookups import Lookups
from sojourn.ingest.splitting import SplitTable
from sojourn.ingest.tables import LandedTable, ParallelMap, typed_batches
from sojourn.modelling.design import BadValueError
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import LOGIN, ROW_HASH
from sojourn.schemas.tables import FILE, LINE, Kind, place
from sojourn.statistics.mapreduce import add_up

R = TypeVar("R")


@dataclass(frozen=True)
class LandedFiles:
    """See `sojourn.modelling.model.Files`."""

    tables: Mapping[str, LandedTable]
    lookups: Mapping[str, SplitTable]
    parallel_map: ParallelMap

    def total(self, table: str, function: Callable[[pd.DataFrame], R]) -> R:
        """The sum of the function over batches of a table."""
        landed = self.tables[table]
        work = partial(_on_file, function, landed.kinds, self.lookups if landed.plan.table.events else {})
        results: list[R] = self.parallel_map(work, [file for file in landed.files if file.stats.rows])
        return add_up(results)

    def headers(self, table: str) -> list[str]:
        """What the table's files call their columns."""
        return list(dict.fromkeys(header for file in self.tables[table].files for header in file.stats.headers))


def frames(file: LandedFile, kinds: Mapping[str, Kind], lookups: Mapping[str, SplitTable]) -> Iterator[pd.DataFrame]:
    """A landed file in bounded batches, each row with its file and line."""
    joined = Lookups.load(lookups)
    for rows in typed_batches(file, kinds):
        frame = joined.join(rows).to_pandas().drop(columns=[LOGIN, ROW_HASH], errors="ignore")
        yield frame.assign(**{FILE: pd.Series(file.source, frame.index, "category"), LINE: frame.pop(LINE)})


def _on_file(
    function: Callable[[pd.DataFrame], R],
    kinds: Mapping[str, Kind],
    lookups: Mapping[str, SplitTable],
    file: LandedFile,
) -> R:
    def on_batch(frame: pd.DataFrame) -> R:
        try:
            return function(frame)
        except BadValueError as error:
            joined = f" The value may come from input.{' or input.'.join(lookups)}." if lookups else ""
            raise InputError(f"{place(frame, error.row)}: {error}{joined}") from None

    return add_up(map(on_batch, frames(file, kinds, lookups)))
