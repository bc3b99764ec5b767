"""Which rows the run in use has not seen: later events, and rows of plain tables that it did not have."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sojourn.modelling.shards import Partition
from sojourn.schemas.tables import FILE, LINE, NEW
from sojourn.schemas.times import micros
from sojourn.store.files import locate, read_frame

SEEN = "seen"  # the table of a nightly run that has a hash of each of its plain rows


@dataclass(frozen=True)
class Novelty:
    """What the run in use has seen."""

    folder: str  # of the run in use
    log_end: int | None
    tables: dict[str, list[str]]  # the plain tables that hold outcomes -> the columns that the job has gained since

    def marked(self, rows: Partition) -> Partition:
        """The rows, with the flag `NEW` on the log and on those tables."""
        marked = dict(rows)
        if self.log_end is not None:
            marked["events"] = rows["events"].assign(**{NEW: micros(rows["events"]["time"]) > self.log_end})
        for name, gained in self.tables.items():
            own = _hashes(rows[name].drop(columns=gained))
            seen = read_frame(locate(self.folder) / f"{SEEN}.parquet", columns=["row"])["row"].to_numpy()
            marked[name] = rows[name].assign(**{NEW: ~np.isin(own, seen)})
        return marked


def seen_table(tables: tuple[str, ...], rows: Partition) -> pd.DataFrame:
    """A hash of each row of these tables, beside its customer if it has one, so that it can be erased."""
    parts = [rows[name].reindex(columns=["customer"]).astype("str").assign(row=_hashes(rows[name])) for name in tables]
    return pd.concat(parts, ignore_index=True)


def _hashes(rows: pd.DataFrame) -> NDArray[np.uint64]:
    content = rows[sorted(set(rows.columns) - {FILE, LINE})]
    return np.asarray(pd.util.hash_pandas_object(content, index=False), np.uint64)
