"""The lowest and highest price seen for rows of each kind, which bound their best price.

A row is of several kinds: one for each column of the formulas, one for each pair of columns, and one for all factors
together. A number counts by its band. The row's range is the part that the ranges of its kinds have in common.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel

from sojourn.modelling.formulas import parse
from sojourn.models.demand.data.cells import Cells
from sojourn.models.demand.encoding.absorbed import named_levels
from sojourn.models.demand.encoding.formulas import Formulas
from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.mapreduce import MapReduce, summed

BANDS = 8  # of a numeric column
WIDE_GAP = 0.1  # of its range
MAX_VALUES = 200  # a shard gives so many of a column's; a factor with more is not combined with other columns
MIN_ROWS = 100  # of a combination. The range of fewer is narrow by chance
MIN_BAND_ROWS = 20
DISTINCT = 4.0  # standard errors by which a rarer band's mean log price must lie off that of all rows
MAX_PAIRED = 8  # columns


class Bounds(NamedTuple):
    """A range of prices for each row. Both have shape (rows,)."""

    low: Floats
    high: Floats

    def within(self, outer: "Bounds") -> "Bounds":
        """The part of each range that lies in the outer one, or else the outer one's nearer end."""
        return Bounds(np.clip(self.low, *outer), np.clip(self.high, *outer))


class Kinds(BaseModel, frozen=True):
    """The range of prices at each combination of some columns that has a range of its own."""

    columns: list[str]
    ranges: dict[str, tuple[float, float]]

    def differ_plainly(self, are_bands: bool) -> bool:
        """Whether some kind's range lies wholly beyond the middle of another's; or for bands, beyond all of it."""
        low, high = np.log(list(self.ranges.values())).T
        if are_bands:
            return bool(low.max() > high.min())
        middle = (low + high) / 2
        return bool(low.max() > middle.min() or high.min() < middle.max())


class PriceRanges(BaseModel, frozen=True):
    """The prices seen in one group's rows."""

    overall: tuple[float, float]
    cuts: dict[str, list[float]]  # the upper ends of each numeric column's bands, but the last
    kinds: list[Kinds]

    def where_plain(self) -> Self:
        """The same, with only the columns whose kinds `differ_plainly`."""
        kept = [kinds for kinds in self.kinds if kinds.differ_plainly(not self.cuts.keys().isdisjoint(kinds.columns))]
        return self.model_copy(update={"kinds": kept})

    def bounds(self, cells: Cells) -> Bounds:
        """The range of each row, in the order of `cells.rows`."""
        banded = _banded(self.cuts, cells.distinct)
        bounds = Bounds(*(np.full(len(banded), end) for end in self.overall))
        for kinds in self.kinds:
            codes, names = named_levels(banded, kinds.columns)
            ranges = np.array([kinds.ranges.get(name, self.overall) for name in names])[codes]
            bounds = Bounds(*ranges.T).within(bounds)
        return Bounds(*(cells.in_row_order(np.repeat(end, np.diff(cells.offsets))) for end in bounds))


class _Prices(NamedTuple):
    """The prices of one kind of rows. Those of shards add up."""

    rows: float
    logs: float  # their sum
    extremes: set[float]


class _Spread(NamedTuple):
    """The log prices of all rows. Those of shards add up."""

    prices: _Prices
    squares: float

    @classmethod
    def of(cls, cells: Cells) -> Self:
        price = cells.column("price")
        logs = np.log(price)
        return cls(_Prices(len(price), logs.sum(), {price.min(), price.max()}), float(logs @ logs))

    def sets_apart(self, kind: _Prices) -> bool:
        """Whether the kind's prices are clearly higher or lower than the rest."""
        mean = self.prices.logs / self.prices.rows
        variance = self.squares / self.prices.rows - mean**2
        return kind.rows * (kind.logs / kind.rows - mean) ** 2 > DISTINCT**2 * variance


def find_ranges(formulas: Formulas, min_band_rows: int = MIN_BAND_ROWS) -> MapReduce[Cells, PriceRanges]:
    """The ranges of one group's rows. Each level of a factor has its own, however few its rows."""
    spread = yield from summed(_Spread.of)
    values = yield from summed(partial(_some_values, _factor_columns(formulas)))
    cuts = {name: _cuts(found) for name, found in values.numbers.items()}
    factors = [name for name, found in values.levels.items() if len(found) <= MAX_VALUES]

    combinations: list[tuple[str, ...]] = [(name,) for name in formulas.cell_columns]
    combinations += itertools.combinations([*factors, *cuts][:MAX_PAIRED], 2)
    if len(factors) > 2:
        combinations.append(tuple(factors))
    by_combination = yield from summed(partial(_prices_by_kind, cuts, combinations))

    def has_own_range(columns: tuple[str, ...], prices: _Prices) -> bool:
        if len(columns) > 1:
            return prices.rows >= MIN_ROWS
        return columns[0] not in cuts or prices.rows >= min_band_rows or spread.sets_apart(prices)

    kinds = []
    for columns, by_kind in by_combination.items():
        ranges = {
            name: (min(prices.extremes), max(prices.extremes))
            for name, prices in by_kind.items()
            if has_own_range(columns, prices)
        }
        if ranges:
            kinds.append(Kinds(columns=list(columns), ranges=ranges))
    return PriceRanges(overall=(min(spread.prices.extremes), max(spread.prices.extremes)), cuts=cuts, kinds=kinds)


class _Values(NamedTuple):
    """Some distinct values of each column, evenly spread among them. Those of shards add up."""

    numbers: dict[str, set[float]]
    levels: dict[str, set[object]]  # of the factors


def _factor_columns(formulas: Formulas) -> set[str]:
    """The columns whose values are levels even if they are numbers."""
    factors = parse(formulas.controls.linear, formulas.controls.key).factors.values()
    columns = {name for factor in factors if factor.categorical for name in factor.columns}
    numbers = {name for name, column in formulas.controls.columns().items() if column.kind == "number"}
    return columns.union(formulas.absorbed_columns) - numbers


def _some_values(factors: set[str], cells: Cells) -> _Values:
    values = _Values({}, {})
    for name in cells.distinct.columns:
        column = cells.distinct[name]
        if name in factors or not pd.api.types.is_numeric_dtype(column):
            values.levels[name] = set(column.unique()[: MAX_VALUES + 1])
        else:
            distinct = np.unique(column.to_numpy(float))
            ends = _ends_of_runs(distinct)
            evenly_spread = distinct[:: len(distinct) // MAX_VALUES + 1]
            values.numbers[name] = set(np.concatenate([evenly_spread, distinct[ends], distinct[ends + 1]]).tolist())
    return values


def _ends_of_runs(ordered: Floats) -> Integers:
    """The positions, among ascending values, that a wide gap follows."""
    return np.flatnonzero(np.diff(ordered) > WIDE_GAP * np.ptp(ordered))


def _cuts(values: set[float]) -> list[float]:
    """Cuts at each wide gap between the values, and between those so that each band has about as many."""
    ordered = np.array(sorted(values))
    bands = []
    for run in np.split(ordered, _ends_of_runs(ordered) + 1):
        bands += np.array_split(run, np.clip(round(BANDS * len(run) / len(ordered)), 1, len(run)))
    return [float(below[-1] + above[0]) / 2 for below, above in itertools.pairwise(bands)]


def _banded(cuts: dict[str, list[float]], rows: pd.DataFrame) -> pd.DataFrame:
    banded = rows.copy()
    for name, ends in cuts.items():
        banded[name] = np.searchsorted(ends, rows[name].to_numpy(float))
    return banded


def _prices_by_kind(
    cuts: dict[str, list[float]], combinations: Sequence[tuple[str, ...]], cells: Cells
) -> dict[tuple[str, ...], dict[str, _Prices]]:
    price = cells.column("price")
    starts = cells.offsets[:-1]
    by_cell = pd.DataFrame(
        {
            "rows": np.diff(cells.offsets),
            "logs": np.add.reduceat(np.log(price), starts),
            "low": np.minimum.reduceat(price, starts),
            "high": np.maximum.reduceat(price, starts),
        }
    )
    banded = _banded(cuts, cells.distinct)
    found = {}
    for columns in combinations:
        codes, names = named_levels(banded, columns)
        sums = by_cell.groupby(codes).agg({"rows": "sum", "logs": "sum", "low": "min", "high": "max"})
        kinds = [_Prices(rows, logs, {low, high}) for rows, logs, low, high in sums.to_numpy().tolist()]
        found[columns] = dict(zip(names, kinds, strict=True))
    return found
