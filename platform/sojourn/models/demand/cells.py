"""Sort a shard's rows into the groups that are fitted apart, and each group's rows into cells."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sojourn.modelling.design import level_name
from sojourn.modelling.holdout import is_held_out
from sojourn.modelling.shards import Partition
from sojourn.schemas.demand import DemandJob
from sojourn.statistics.mapreduce import MapReduce

T = TypeVar("T")
R = TypeVar("R")
Index = NDArray[np.int64]


def groups(by: list[str], rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of each combination of `by`. With no `by`, the one group is called ""."""
    if not by:
        return {"": rows} if len(rows) else {}
    return {", ".join(map(level_name, key)): part for key, part in rows.groupby(by, observed=True)}


def split(job: DemandJob, held_out: bool, shard: Partition) -> dict[str, pd.DataFrame]:
    """The groups among the rows that are held out, or among those that are not."""
    rows = shard["bookings"]
    chosen = is_held_out(rows["flight"], job.holdout.fraction, job.seed) == held_out
    return groups(job.spec.by, rows if chosen.all() else rows[chosen])


def ask(group: str, function: Callable[[T], R]) -> MapReduce[Mapping[str, T], R]:
    """The sum of a function over the shards' parts of one group."""
    total: R = yield partial(_on_group, group, function)
    return total


def _on_group(group: str, function: Callable[[T], R], parts: Mapping[str, T]) -> R | None:
    return function(parts[group]) if group in parts else None


def label(*parts: Any) -> str:
    """A `group` of estimates.csv."""
    return "/".join(str(part) for part in parts if part != "")


def about(group: str, message: str) -> str:
    return f'For "{group}" of spec.by: {message}' if group else message


def numbered(rows: pd.DataFrame, columns: Iterable[str]) -> Index:
    """A number for each row's combination of the columns, in order of first appearance."""
    names = list(dict.fromkeys(columns))
    return np.asarray(rows.groupby(names, sort=False).ngroup() if names else np.zeros(len(rows)), np.int64)


@dataclass(frozen=True)
class Cells:
    """Rows, and the runs of them that share one row of every design matrix."""

    rows: pd.DataFrame
    order: Index  # the positions of the rows, cell after cell
    offsets: Index
    distinct: pd.DataFrame  # a row for each cell

    @classmethod
    def of(cls, columns: list[str], rows: pd.DataFrame) -> Self:
        cell = numbered(rows, columns)
        order, offsets = np.argsort(cell, kind="stable"), np.append(0, np.bincount(cell).cumsum())
        return cls(rows, order, offsets, rows[columns].take(order[offsets[:-1]]))

    def column(self, name: str) -> NDArray[np.float64]:
        return self.rows[name].to_numpy(float)[self.order]

    def restore(self, values: NDArray[Any]) -> NDArray[Any]:
        """From the order of the cells back to that of the rows."""
        restored = np.empty(values.shape)
        restored[self.order] = values
        return restored
