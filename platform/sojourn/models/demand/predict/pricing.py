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
from sojourn.models.demand.fitted import GroupFit
from sojourn.schemas.demand import DemandJob
from sojourn.statistics.arrays import Floats


@dataclass(frozen=True)
class DemandCurves:
    """Each row's bookings as a function of its price p, in the user's currency: Σ_k exp(intercept_k + α_k·p).

    Prices and costs have shape (rows,).
    """

    intercepts: Floats  # (rows, segments)
    price_effects: Floats  # (segments,) α
    lowest_price: float  # of the fitted rows
    highest_price: float

    @classmethod
    def of(cls, job: DemandJob, fit: GroupFit, cells: Cells) -> Self:
        """The curves of some rows of one group, in the order of `cells.rows`."""
        encoding = fit.encoding
        parameters = fit.parameters()
        block = Block.of(job, encoding, cells, observed=False)
        intercepts = cells.in_row_order(parameters.intercepts(block).T) + fit.shock
        return cls(intercepts, parameters.price / encoding.mean_price, encoding.lowest_price, encoding.highest_price)

    def bookings(self, price: Floats) -> Floats:
        """The expected bookings at these prices."""
        total: Floats = np.exp(self._log_rates(price)).sum(axis=1)
        return total

    def shares(self, price: Floats) -> Floats:
        """Each segment's share of those bookings, with shape (rows, segments)."""
        shares: Floats = special.softmax(self._log_rates(price), axis=1)
        return shares

    def best_price(self, cost: Floats) -> Floats:
        """The price, within the range that was fitted, that maximises (price − cost) × bookings."""
        best = np.empty(len(cost))
        intercepts = np.ascontiguousarray(self.intercepts)
        best_prices(intercepts, self.price_effects, np.array(cost), self.lowest_price, self.highest_price, best)
        return best

    def _log_rates(self, price: Floats) -> Floats:
        log_rates: Floats = self.intercepts + np.outer(price, self.price_effects)
        return log_rates


def unit_costs(cost: float | str, rows: pd.DataFrame) -> Floats:
    """The cost of one booking in each row, from a number or from the name of a column."""
    return rows[cost].to_numpy(float) if isinstance(cost, str) else np.full(len(rows), cost)


def pricing_sums(job: DemandJob, fit: GroupFit, cells: Cells) -> dict[str, float]:
    """Sums over rows of the price and margin, as charged and at best, and the rows whose best price is at a bound."""
    demand = DemandCurves.of(job, fit, cells)
    price = cells.rows["price"].to_numpy()
    cost = unit_costs(job.spec.cost, cells.rows)
    best = demand.best_price(cost)
    by_row = {
        "price": price,
        "best_price": best,
        "at_highest": best == demand.highest_price,
        "at_lowest": best == demand.lowest_price,
        "margin": (price - cost) * demand.bookings(price),
        "best_margin": (best - cost) * demand.bookings(best),
    }
    return {name: float(values.sum()) for name, values in by_row.items()}
