"""The prices that one group has seen, and what its best prices would add."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from sojourn.modelling.shards import Shards
from sojourn.models.demand.data.cells import Cells, GroupedCells
from sojourn.models.demand.data.groups import group_total
from sojourn.models.demand.encoding.formulas import Formulas
from sojourn.models.demand.encoding.ranges import PriceRanges, find_ranges
from sojourn.models.demand.estimates.variation import Variation
from sojourn.models.demand.fitted import GroupFit
from sojourn.models.demand.predict.pricing import DemandCurves, price_bounds, unit_costs
from sojourn.models.demand.predict.totals import bookings_at_points
from sojourn.schemas.demand import DemandJob
from sojourn.statistics import intervals
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import run_map_reduce
from sojourn.statistics.streams import generator

R = TypeVar("R")

SAMPLE_ROWS = 30_000  # which are enough to tell how far the gain moves with the parameters


class _Sums(NamedTuple):
    of_rows: dict[str, float]
    margins: Floats  # (points, 2) of a sample of the rows, as charged and at best


def price_ranges(job: DemandJob, group: str, training: Shards[GroupedCells]) -> PriceRanges:
    """The prices seen for each kind of the group's rows."""
    return run_map_reduce(find_ranges(Formulas.of(job.spec)), partial(_total, group, training))


def summarise_pricing(
    job: DemandJob, group: str, fit: GroupFit, variation: Variation, training: Shards[GroupedCells]
) -> dict[str, float]:
    """Means over the rows of the price and the margin, as charged and at best, and the shares of rows at each bound.

    Where the margin is positive, `gain` is the share that the best prices would add to it, with its 95% interval.
    """
    sums = _total(group, training, partial(_sums, job, fit, variation))
    means = {name: total / fit.encoding.rows for name, total in sums.of_rows.items()}
    if means["margin"] > 0 and sums.margins[0, 0] > 0:
        gain = means["best_margin"] / means["margin"] - 1
        gains = sums.margins[:, 1:] / sums.margins[:, :1] - 1
        draws = variation.draws(gains + gain - gains[0], variation.most_draws, generator(job.seed))[:, 0]
        interval = intervals.bootstrap(draws[0], draws[1:])
        if np.isfinite(interval).all():
            means |= {"gain": gain, "gain_lower": float(interval.lower), "gain_upper": float(interval.upper)}
    return means


def _total(group: str, training: Shards[GroupedCells], function: Callable[[Cells], R]) -> R:
    return run_map_reduce(group_total(group, function), training.total)


def _sums(job: DemandJob, fit: GroupFit, variation: Variation, cells: Cells) -> _Sums:
    demand = DemandCurves.of(job, fit, cells)
    bounds = price_bounds(job, fit, cells)
    price = cells.rows["price"].to_numpy(float)
    cost = unit_costs(job.spec.cost, cells.rows)
    best = demand.best_price(cost, bounds)
    by_row = {
        "price": price,
        "best_price": best,
        "at_highest": best == bounds.high,
        "at_lowest": (best == bounds.low) & (best < bounds.high),
        "margin": (price - cost) * demand.bookings(price),
        "best_margin": (best - cost) * demand.bookings(best),
    }

    sampled = generator(job.seed).random(len(price)) < SAMPLE_ROWS / fit.encoding.rows
    margins = np.zeros((len(variation.points), 2))
    if sampled.any():
        for column, prices in enumerate((price[sampled], best[sampled])):
            rows = cells.rows[sampled].assign(price=prices)
            margins[:, column] = bookings_at_points(
                job, fit, variation, rows, (prices - cost[sampled])[:, None]
            ).totals[:, 0]
    return _Sums({name: float(values.sum()) for name, values in by_row.items()}, margins)
