"""Pearson residuals: their sums for the report, and a table with one for each row."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from sojourn.modelling.names import set_apart
from sojourn.models.demand.cells import Cells
from sojourn.models.demand.pack import Block
from sojourn.models.demand.parameters import Parameters
from sojourn.models.demand.saved import Saved
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.tables import FILE, LINE, PLACE_LABELS
from sojourn.statistics.arrays import Floats

RATE_EDGES = 2.0 ** np.arange(-8, 12, 0.5)


class Residuals(NamedTuple):
    """Sums over rows with about the same expected bookings."""

    rows: Floats
    expected: Floats
    observed: Floats
    squares: Floats

    @classmethod
    def of(cls, parameters: Parameters, block: Block) -> Self:
        rate, counts = parameters.expected(block), block.rows.bookings
        band = np.searchsorted(RATE_EDGES, rate)
        values = (np.ones(len(rate)), rate, counts, (counts - rate) ** 2 / rate)
        return cls._make(np.bincount(band, one, len(RATE_EDGES) + 1) for one in values)

    def means(self) -> pd.DataFrame:
        sums = pd.DataFrame(self._asdict()).query("rows > 0")
        return sums.div(sums["rows"], axis=0).assign(rows=sums["rows"])


def expected_bookings(job: DemandJob, saved: Saved, cells: Cells) -> Floats:
    """λ at the prices charged, in the order of the frame's rows."""
    return cells.restore(saved.parameters().expected(Block.of(job, saved.encoding, cells)))


def table(job: DemandJob, saved: Mapping[str, Saved], groups: Mapping[str, Cells]) -> pd.DataFrame:
    names = list(dict.fromkeys([FILE, LINE, "flight", *job.spec.by, "price", "bookings"]))
    labels = set_apart(names, ["expected", "residual", *PLACE_LABELS.values()])
    parts = [
        cells.rows[names].set_axis(labels, axis=1).assign(expected=expected_bookings(job, saved[group], cells))
        for group, cells in groups.items()
    ]
    rows = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=[*labels, "expected"])
    rows["residual"] = (rows["bookings"] - rows["expected"]) / rows["expected"] ** 0.5
    return rows.sort_values([FILE, LINE], ignore_index=True).rename(columns=PLACE_LABELS)
