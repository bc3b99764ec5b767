"""Bookings, segment shares and elasticities, over all rows and along each smooth term, with intervals."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sojourn.models.demand.data.groups import group_total
from sojourn.models.demand.data.shard import Block, Blocks
from sojourn.models.demand.encoding.basis import Basis
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.estimates.uncertainty import Uncertainty, share_interval
from sojourn.models.demand.estimation.first_stage import coefficients
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.intervals import Interval
from sojourn.statistics.mapreduce import MapReduce
from sojourn.statistics.splines import Spline

BINS = 121  # along each smooth term
ALL_ROWS = 0  # the bin that has every row
COLUMNS = ["curve", "along", "segment", "x", "estimate", "lower", "upper"]


class BinnedSums(NamedTuple):
    """Sums over the rows of each bin. After the bin `ALL_ROWS`, each smooth of the controls has `BINS`."""

    rows: Floats  # (bins,)
    observed: Floats  # (bins,) bookings
    argument: Floats  # (bins,) of the smooth
    expected: Floats  # (points, segments, bins) bookings
    response: Floats  # the same, times the row's elasticity α·price

    def shares(self, bins: Integers | int = ALL_ROWS) -> Floats:
        """Each segment's share of the expected bookings, with shape (points, segments, *bins)."""
        expected = self.expected[..., bins]
        return _ratio(expected, expected.sum(axis=1, keepdims=True))

    def elasticity(self, bins: Integers | int = ALL_ROWS) -> Floats:
        """The elasticity of a bin's total bookings when all its prices change in proportion: (points, *bins)."""
        return _ratio(self.response[..., bins].sum(axis=1), self.expected[..., bins].sum(axis=1))

    def segment_elasticities(self) -> Floats:
        """The elasticity of each segment's bookings over all rows, with shape (points, segments)."""
        return _ratio(self.response[..., ALL_ROWS], self.expected[..., ALL_ROWS])


def binned_sums(group: str, splines: Sequence[Spline], points: Sequence[Parameters]) -> MapReduce[Blocks, BinnedSums]:
    """A group's sums at each of the points. `splines` are those of its controls, or none for `ALL_ROWS` alone."""
    return group_total(group, partial(_block_sums, splines, points))


def curves(encoding: Encoding, uncertainty: Uncertainty, sums: BinnedSums) -> pd.DataFrame:
    """All curves of one group, with a row for each point of each. See `fitted.CurvePoint`."""
    tables = []
    for number, spline in enumerate(encoding.controls.splines):
        tables += _means_along(spline, _first_bin(number) + np.arange(BINS), uncertainty, sums)
    baseline = np.array([point.baseline for point in uncertainty.points])
    tables += _smooth_effects("baseline", encoding.baseline, uncertainty, baseline)
    for segment, mix in enumerate(np.stack([point.mix for point in uncertainty.points], axis=1), 1):
        tables += _smooth_effects("mix", encoding.mix, uncertainty, mix, segment)
    if encoding.instrument:
        first_stage = np.array([coefficients(encoding, point.first_stage) for point in uncertainty.points])
        tables += _smooth_effects("first_stage", encoding.controls, uncertainty, first_stage)
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def widened(own: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """A table of `curves`, with each band stretched to hold that of another fit of the same model."""
    return own.assign(lower=np.minimum(own["lower"], other["lower"]), upper=np.maximum(own["upper"], other["upper"]))


def _first_bin(spline_number: int) -> int:
    return 1 + spline_number * BINS


def _block_sums(splines: Sequence[Spline], points: Sequence[Parameters], block: Block) -> BinnedSums:
    # A cell lies in several bins: in `ALL_ROWS`, which is the first column here, and in one of each spline.
    arguments = np.column_stack([np.zeros(block.cells), block.arguments])
    bins = np.full(arguments.shape, ALL_ROWS, np.int64)
    for number, spline in enumerate(splines):
        position = (arguments[:, number + 1] - spline.low) / (spline.high - spline.low)
        bins[:, number + 1] = _first_bin(number) + np.rint(position * (BINS - 1))
    bin_count = 1 + BINS * len(splines)
    entries = (bins.ravel(), np.indices(bins.shape)[0].ravel())  # (bin, cell)
    membership = sparse.csr_array((np.ones(bins.size), entries), (bin_count, block.cells))
    argument_of_member = sparse.csr_array((arguments.ravel(), entries), (bin_count, block.cells))

    expected, response = np.empty((2, len(points), points[0].segments, bin_count))
    for number, point in enumerate(points):
        rates = np.exp(point.log_rates(block))
        expected[number] = (membership @ block.sum_by_cell(rates).T).T
        response[number] = (membership @ block.sum_by_cell(rates * block.rows.price).T * point.price).T
    cell_sizes = np.diff(block.rows.offsets)
    return BinnedSums(
        rows=membership @ cell_sizes,
        observed=membership @ block.sum_by_cell(block.rows.bookings),
        argument=argument_of_member @ cell_sizes,
        expected=expected,
        response=response,
    )


def _means_along(spline: Spline, bins: Integers, uncertainty: Uncertainty, sums: BinnedSums) -> list[pd.DataFrame]:
    """The curves of means over the rows in each of a spline's bins."""
    bins = bins[sums.rows[bins] > 0]
    rows = sums.rows[bins]
    table = partial(_table, spline.argument, sums.argument[bins] / rows)
    unknown = np.full(len(bins), np.nan)
    bookings = uncertainty.interval(sums.expected[..., bins].sum(axis=1) / rows)
    if len(uncertainty.points[0].absorbed):  # the effects' own error, which rules this band, is not in the points
        bookings = Interval(bookings.estimate, unknown, unknown, unknown)
    tables = [
        table("observed", Interval(sums.observed[bins] / rows, unknown, unknown, unknown)),
        table("bookings", bookings),
        table("elasticity", uncertainty.interval(sums.elasticity(bins))),
    ]
    if uncertainty.points[0].segments > 1:
        for segment, shares in enumerate(sums.shares(bins).swapaxes(0, 1), 1):
            tables.append(table("share", share_interval(uncertainty, shares), segment))
    return tables


def _smooth_effects(
    curve: str, basis: Basis, uncertainty: Uncertainty, values: Floats, segment: int = 0
) -> list[pd.DataFrame]:
    """The curve of each spline of a basis, from coefficients of shape (points, columns)."""
    tables = []
    for spline, span in zip(basis.splines, basis.spans, strict=True):
        x = np.linspace(spline.low, spline.high, BINS)
        effects = (spline.matrix(x) @ values[:, span].T).T
        tables.append(_table(spline.argument, x, curve, uncertainty.interval(effects), segment))
    return tables


def _table(along: str, x: Floats, curve: str, interval: Interval, segment: int = 0) -> pd.DataFrame:
    values = [curve, along, segment, x, interval.estimate, interval.lower, interval.upper]
    return pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    """It is 0 for a segment that has vanished."""
    return numerator / (denominator + 1e-300)
