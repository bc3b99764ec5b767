"""Each row's demand curve, and the price that maximises its margin.

A price that the user sets says nothing of that day's demand, so the first stage's residual is averaged out: exp(γ·ξ)
is replaced by its mean over the fitted rows, whose log is `GroupFit.shock`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from sojourn.kernels.demand.pricing import best_prices
from sojourn.models.demand.data.cells import Cells
from sojourn.models.demand.data.shard import Block
from sojourn.models.demand.encoding.formulas import Formulas
from sojourn.models.demand.encoding.ranges import Bounds, find_ranges
from sojourn.models.demand.fitted import GroupFit
from sojourn.schemas.demand import DemandJob
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import run_map_reduce


@dataclass(frozen=True)
class DemandCurves:
    """Each row's bookings as a function of its price p, in the user's currency: Σ_k exp(intercept_k + α_k·p).

    Prices and costs have shape (rows,).
    """

    intercepts: Floats  # (rows, segments)
    price_effects: Floats  # (segments,) α

    @classmethod
    def of(cls, job: DemandJob, fit: GroupFit, cells: Cells) -> Self:
        """The curves of some rows of one group, in the order of `cells.rows`."""
        encoding = fit.encoding
        parameters = fit.parameters()
        block = Block.of(job, encoding, cells, observed=False)
        intercepts = cells.in_row_order(parameters.intercepts(block).T) + fit.shock
        return cls(intercepts, parameters.price / encoding.mean_price)

    def bookings(self, price: Floats) -> Floats:
        """The expected bookings at these prices."""
        total: Floats = np.exp(self._log_rates(price)).sum(axis=1)
        return total

    def shares(self, price: Floats) -> Floats:
        """Each segment's share of those bookings, with shape (rows, segments)."""
        shares: Floats = special.softmax(self._log_rates(price), axis=1)
        return shares

    def best_price(self, cost: Floats, bounds: Bounds) -> Floats:
        """The price, within each row's bounds, that maximises (price − cost) × bookings."""
        order = np.lexsort(bounds)
        ordered = np.empty(len(cost))
        best_prices(
            self.intercepts[order], self.price_effects, cost[order], bounds.low[order], bounds.high[order], ordered
        )
        best = np.empty(len(cost))
        best[order] = ordered
        return best

    def _log_rates(self, price: Floats) -> Floats:
        log_rates: Floats = self.intercepts + np.outer(price, self.price_effects)
        return log_rates


def unit_costs(cost: float | str, rows: pd.DataFrame) -> Floats:
    """The cost of one booking in each row, from a number or from the name of a column."""
    return rows[cost].to_numpy(float) if isinstance(cost, str) else np.full(len(rows), cost)


def price_bounds(job: DemandJob, fit: GroupFit, cells: Cells) -> Bounds:
    """The prices seen for rows like each of these. A run of format 1 did not keep them, so these rows stand in.

    They may be few, and their ranges narrow by chance, so they are told apart only where their prices differ plainly.
    """
    if fit.price_ranges:
        return fit.price_ranges.bounds(cells)
    given = run_map_reduce(find_ranges(Formulas.of(job.spec), min_band_rows=1), lambda function: function(cells))
    return given.where_plain().bounds(cells).within(fitted_bounds(fit, len(cells.rows)))


def fitted_bounds(fit: GroupFit, rows: int) -> Bounds:
    """The range of all the fitted prices, for each of so many rows."""
    return Bounds(np.full(rows, fit.encoding.lowest_price), np.full(rows, fit.encoding.highest_price))
