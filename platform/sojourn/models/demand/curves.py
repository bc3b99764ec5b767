"""Bookings, segment shares and elasticities, over all rows and along each smooth term, with intervals."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sojourn.models.demand.basis import Basis
from sojourn.models.demand.cells import ask
from sojourn.models.demand.encoding import Encoding
from sojourn.models.demand.likelihood import Blocks
from sojourn.models.demand.pack import Block
from sojourn.models.demand.parameters import Parameters
from sojourn.models.demand.spread import Interval, Spread
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import MapReduce
from sojourn.statistics.splines import Spline

BINS = 121
COLUMNS = ["curve", "along", "segment", "x", "estimate", "lower", "upper"]


class Profile(NamedTuple):
    """Sums over the rows of each bin. Bin 0 has all rows; then each smooth of the controls has `BINS`."""

    rows: Floats
    observed: Floats
    argument: Floats
    expected: Floats  # (points, segments, bins) bookings
    response: Floats  # the same, times the row's elasticity α·price

    def shares(self, bins: Floats | int = 0) -> Floats:
        return _ratio(self.expected[..., bins], self.expected[..., bins].sum(axis=1, keepdims=True))

    def elasticity(self, bins: Floats | int = 0) -> Floats:
        """Of the bin's total bookings, when all of its prices change in proportion."""
        return _ratio(self.response[..., bins].sum(axis=1), self.expected[..., bins].sum(axis=1))

    def segment_elasticities(self) -> Floats:
        return _ratio(self.response[..., 0], self.expected[..., 0])


def profile(group: str, splines: Sequence[Spline], points: Sequence[Parameters]) -> MapReduce[Blocks, Profile]:
    return ask(group, partial(_profile, splines, points))


def curves(encoding: Encoding, spread: Spread, sums: Profile) -> pd.DataFrame:
    parts = [*_along_rows(encoding.controls.splines, spread, sums)]
    parts += _smooth_effects("baseline", encoding.baseline, spread, np.array([one.baseline for one in spread.points]))
    if encoding.instrument:
        parts += _smooth_effects("first_stage", encoding.controls, spread, np.array([p.first for p in spread.points]))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=COLUMNS)


def _profile(splines: Sequence[Spline], points: Sequence[Parameters], block: Block) -> Profile:
    arguments = np.column_stack([np.zeros(len(block.arguments)), block.arguments])
    bins = np.zeros(arguments.shape, np.int64)
    for number, spline in enumerate(splines):
        position = (arguments[:, number + 1] - spline.low) / (spline.high - spline.low)
        bins[:, number + 1] = 1 + number * BINS + np.rint(position * (BINS - 1))
    places, shape = (bins.ravel(), np.indices(bins.shape)[0].ravel()), (1 + BINS * len(splines), len(bins))
    binned, rows = sparse.csr_array((np.ones(bins.size), places), shape), np.diff(block.rows.offsets)
    expected, response = np.empty((2, len(points), points[0].segments, shape[0]))
    for number, point in enumerate(points):
        rates = np.exp(point.log_rates(block))
        expected[number] = (binned @ block.gather(rates).T).T
        response[number] = (binned @ block.gather(rates * block.rows.price).T * point.price).T
    argument = sparse.csr_array((arguments.ravel(), places), shape) @ rows
    return Profile(binned @ rows, binned @ block.gather(block.rows.bookings), argument, expected, response)


def _along_rows(splines: Sequence[Spline], spread: Spread, sums: Profile) -> Iterator[pd.DataFrame]:
    for number, spline in enumerate(splines):
        bins = 1 + number * BINS + np.arange(BINS)
        bins = bins[sums.rows[bins] > 0]
        rows = sums.rows[bins]
        table = partial(_table, spline.argument, sums.argument[bins] / rows)
        yield table("observed", Interval(sums.observed[bins] / rows, *np.full((3, len(bins)), np.nan)))
        yield table("bookings", spread.interval(sums.expected[..., bins].sum(axis=1) / rows))
        yield table("elasticity", spread.interval(sums.elasticity(bins)))
        if spread.points[0].segments > 1:
            for segment, shares in enumerate(sums.shares(bins).swapaxes(0, 1), 1):
                yield table("share", spread.interval(shares), segment)


def _smooth_effects(curve: str, basis: Basis, spread: Spread, coefficients: Floats) -> Iterator[pd.DataFrame]:
    for spline, span in zip(basis.splines, basis.spans, strict=True):
        x = np.linspace(spline.low, spline.high, BINS)
        yield _table(spline.argument, x, curve, spread.interval((spline.matrix(x) @ coefficients[:, span].T).T))


def _table(along: str, x: Floats, curve: str, interval: Interval, segment: int = 0) -> pd.DataFrame:
    values = [curve, along, segment, x, interval.estimate, interval.lower, interval.upper]
    return pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))


def _ratio(above: Floats, below: Floats) -> Floats:
    return above / (below + 1e-300)
