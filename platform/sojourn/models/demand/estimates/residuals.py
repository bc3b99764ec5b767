"""Pearson residuals: their sums for the dispersion and the report, and a table with one for each row."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from sojourn.modelling.names import set_apart
from sojourn.models.demand.data.cells import GroupedCells
from sojourn.models.demand.data.shard import Block
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.models.demand.fitted import GroupFit
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.tables import FILE, LINE, PLACE_LABELS
from sojourn.statistics.arrays import Floats

RATE_EDGES = 2.0 ** np.arange(-8, 12, 0.5)


class ResidualSums(NamedTuple):
    """Sums over the rows in each bin of expected bookings, with shape (bins,). Those of shards and groups add up."""

    rows: Floats
    expected: Floats
    observed: Floats
    squares: Floats  # of the Pearson residuals

    @classmethod
    def of(cls, parameters: Parameters, block: Block) -> Self:
        """The sums of one block."""
        rate = parameters.expected(block)
        counts = block.rows.bookings
        squares = (counts - rate) ** 2 / parameters.family.variance(rate)
        bins = np.searchsorted(RATE_EDGES, rate)
        by_row = (np.ones(len(rate)), rate, counts, squares)
        return cls._make(np.bincount(bins, values, len(RATE_EDGES) + 1) for values in by_row)

    def means(self) -> pd.DataFrame:
        """A row for each bin that is not empty. See `fitted.ResidualBin`."""
        sums = pd.DataFrame(self._asdict()).query("rows > 0")
        return sums.div(sums["rows"], axis=0).assign(rows=sums["rows"])


def dispersion(squares: float, rows: int, degrees_of_freedom: float) -> float:
    """Pearson's estimate of the dispersion, from the sum of the squared residuals. It is 1 if the family is right."""
    return float(squares / max(rows - degrees_of_freedom, 1))


def fitted_table(job: DemandJob, fits: Mapping[str, GroupFit], shard: GroupedCells) -> pd.DataFrame:
    """A shard's rows in the order of the input, each with its `expected` bookings and Pearson `residual`."""
    names = list(dict.fromkeys([FILE, LINE, "flight", *job.spec.by, "price", "bookings"]))
    labels = set_apart(names, ["expected", "residual", *PLACE_LABELS.values()])
    parts = []
    for group, cells in shard.items():
        expected = fits[group].expected_bookings(job, cells)
        residual = (cells.rows["bookings"] - expected) / fits[group].family.variance(expected) ** 0.5
        parts.append(cells.rows[names].set_axis(labels, axis=1).assign(expected=expected, residual=residual.array))
    rows = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=[*labels, "expected", "residual"])
    return rows.sort_values([FILE, LINE], ignore_index=True).rename(columns=PLACE_LABELS)
