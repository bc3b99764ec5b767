"""Sort a group's rows into cells. Many rows share their covariates, so a design matrix needs only a row a cell."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from sojourn.modelling.holdout import is_held_out
from sojourn.modelling.shards import Partition, Shards
from sojourn.modelling.summary import Sizes
from sojourn.models.demand.data.groups import rows_by_group
from sojourn.models.demand.encoding.formulas import Formulas
from sojourn.schemas.demand import DemandJob
from sojourn.statistics.arrays import Floats, Integers


@dataclass(frozen=True)
class Cells:
    """Rows, and the runs of them that share one row of every design matrix."""

    rows: pd.DataFrame
    order: Integers  # (rows,) the positions of the rows, cell after cell
    offsets: Integers  # (cells + 1,) where each cell begins in `order`
    distinct: pd.DataFrame  # a row for each cell

    @classmethod
    def of(cls, columns: list[str], rows: pd.DataFrame) -> Self:
        """The cells of rows that agree in these columns, in order of first appearance."""
        cell = combination_codes(rows, columns)
        order = np.argsort(cell, kind="stable")
        offsets = np.append(0, np.bincount(cell).cumsum())
        return cls(rows, order, offsets, rows[columns].take(order[offsets[:-1]]))

    @classmethod
    def one_for_each_row(cls, rows: pd.DataFrame) -> Self:
        """Cells that merge no rows."""
        offsets = np.arange(len(rows) + 1)
        return cls(rows, offsets[:-1], offsets, rows)

    def column(self, name: str) -> Floats:
        """A column of numbers, in the order of the cells."""
        return self.rows[name].to_numpy(float)[self.order]

    def in_row_order(self, values: Floats) -> Floats:
        """Values whose first axis is in the order of the cells, put back in that of `rows`."""
        restored = np.empty(values.shape)
        restored[self.order] = values
        return restored


GroupedCells = Mapping[str, Cells]  # one shard, by group


def training_cells(job: DemandJob, shard: Partition) -> dict[str, Cells]:
    """Each group's cells among the flights that are fitted."""
    return _cells_by_group(job, shard["bookings"], held_out=False)


def held_out_cells(job: DemandJob, shard: Partition) -> dict[str, Cells]:
    """Each group's cells among the flights of the holdout."""
    return _cells_by_group(job, shard["bookings"], held_out=True)


def split_sizes(job: DemandJob, shards: Shards[Partition]) -> Sizes:
    """The numbers of rows that are fitted and held out."""
    rows, held_out = shards.total(partial(_count_rows, job))
    return Sizes("rows", rows - held_out, held_out)


def with_whole_counts(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows, with the rounding noise taken off their bookings."""
    return rows.assign(bookings=rows["bookings"].round().abs())


def combination_codes(rows: pd.DataFrame, columns: Iterable[str]) -> Integers:
    """A number for each row's combination of the columns, in order of first appearance."""
    names = list(dict.fromkeys(columns))
    if not names:
        return np.zeros(len(rows), np.int64)
    return np.asarray(rows.groupby(names, sort=False).ngroup(), np.int64)


def _count_rows(job: DemandJob, shard: Partition) -> tuple[int, int]:
    flights = shard["bookings"]["flight"]
    return len(flights), int(is_held_out(flights, job.holdout.fraction, job.seed).sum())


def _cells_by_group(job: DemandJob, rows: pd.DataFrame, held_out: bool) -> dict[str, Cells]:
    is_wanted = is_held_out(rows["flight"], job.holdout.fraction, job.seed) == held_out
    wanted = rows if is_wanted.all() else rows[is_wanted]
    wanted = with_whole_counts(wanted)
    columns = Formulas.of(job.spec).cell_columns
    return {group: Cells.of(columns, part) for group, part in rows_by_group(job.spec.by, wanted).items()}
