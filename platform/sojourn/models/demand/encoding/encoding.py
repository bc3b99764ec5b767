"""Fix each group's columns and scales from sums over its rows, and refuse data that cannot be fitted."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np
from pydantic import BaseModel

from sojourn.modelling.design import Levels, find_levels, level_name
from sojourn.modelling.formulas import parse
from sojourn.modelling.shards import Shards
from sojourn.models.demand.data.cells import Cells, GroupedCells
from sojourn.models.demand.data.groups import about_group, group_names, group_total
from sojourn.models.demand.encoding.absorbed import AbsorbedTerm, LevelSums, level_sums, named_levels
from sojourn.models.demand.encoding.basis import Basis, ColumnSums, Support
from sojourn.models.demand.encoding.formulas import Formulas
from sojourn.models.demand.estimation import poisson
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.errors import InputError, quoted
from sojourn.statistics.mapreduce import MapReduce, run_map_reduce

MAX_GROUPS = 1000
CROWDED = 0.98  # the share of the rows that may lie between two neighbouring knots of a spline
OUTLYING_PRICE = 20  # times the mean price


class Encoding(BaseModel, frozen=True):
    """How one group's rows become numbers."""

    baseline: Basis  # b, of the log booking rate
    mix: Basis  # m, of the segments' log odds
    controls: Basis  # the terms of both, for the first stage
    instrument: Basis | None = None
    absorbed: list[AbsorbedTerm] = []
    mean_price: float  # the unit of price inside the model
    lowest_price: float
    highest_price: float
    rows: int
    log_factorials: float  # the part of the log likelihood that no parameter moves

    @property
    def absorbed_sizes(self) -> list[int]:
        """The number of levels of each absorbed term. A vector of absorbed effects has them term after term."""
        return [len(term.levels) for term in self.absorbed]

    @property
    def absorbed_width(self) -> int:
        """The number of absorbed effects."""
        return sum(self.absorbed_sizes)


class DataSummary(NamedTuple):
    """What a first pass finds in one group's rows. Those of shards add up."""

    supports: dict[str, Support]  # of each of `Formulas.by_name`
    booked_levels: Levels  # the baseline's levels that have a booking
    extreme_prices: set[float]  # each shard's lowest and highest
    rows: int
    total_price: float
    total_bookings: float
    log_factorials: float

    @classmethod
    def of(cls, formulas: Formulas, cells: Cells) -> Self:
        """The summary of one shard's rows."""
        price = cells.column("price")
        bookings = cells.column("bookings")
        booked_cells = cells.distinct[np.add.reduceat(bookings, cells.offsets[:-1]) > 0]
        supports = {}
        for name, formula in formulas.by_name().items():
            varies_within_cells = name == "instrument"
            supports[name] = Support.of(formula, cells.rows if varies_within_cells else cells.distinct)
        return cls(
            supports=supports,
            booked_levels=find_levels(parse(formulas.baseline.linear, formulas.baseline.key), booked_cells),
            extreme_prices={price.min(), price.max()} if len(price) else set(),
            rows=len(price),
            total_price=price.sum(),
            total_bookings=bookings.sum(),
            log_factorials=poisson.log_factorials(bookings),
        )


def fix_encoding(job: DemandJob, training: Shards[GroupedCells]) -> tuple[dict[str, Encoding], list[str]]:
    """The encoding of each group, from two passes over its training rows, and warnings about those rows."""
    groups = sorted(training.total(group_names))
    if len(groups) > MAX_GROUPS:
        raise InputError(f"spec.by makes {len(groups):,} groups, and the limit is {MAX_GROUPS:,}. Use fewer columns.")
    encodings = {}
    warnings = []
    for group in groups:
        try:
            encodings[group], found = run_map_reduce(_fix_group(group, Formulas.of(job.spec)), training.total)
        except InputError as error:
            raise InputError(about_group(group, str(error))) from None
        warnings += [about_group(group, warning) for warning in found]
    return encodings, warnings


def unscaled_bases(formulas: Formulas, summary: DataSummary) -> dict[str, Basis]:
    """The basis of each of `Formulas.by_name`, or an `InputError` if these data cannot be fitted."""
    if not summary.total_bookings:
        raise InputError('"bookings" is 0 in every row, so there is nothing to fit. Check the column.')
    if len(summary.extreme_prices) == 1:
        raise InputError(
            f'"price" is {level_name(min(summary.extreme_prices))} in every row, so its effect cannot be estimated. '
            "Give data in which the price changes."
        )
    return {name: Basis.fix(formula, summary.supports[name]) for name, formula in formulas.by_name().items()}


def _fix_group(group: str, formulas: Formulas) -> MapReduce[GroupedCells, tuple[Encoding, list[str]]]:
    summary = yield from group_total(group, partial(DataSummary.of, formulas))
    bases = unscaled_bases(formulas, summary)
    sums = yield from group_total(group, partial(_column_sums, bases))
    for name, basis in bases.items():
        if name != "controls":  # the baseline and the mix may overlap, which does the first stage no harm
            basis.require_full_rank(sums[name])
    bases = {name: basis.scaled(sums[name]) for name, basis in bases.items()}
    absorbed = []
    for columns in formulas.absorb:
        by_level, values = yield from group_total(group, partial(_level_sums, columns))
        absorbed.append(AbsorbedTerm.fix(columns, by_level, values))
    encoding = Encoding(
        baseline=bases["baseline"],
        mix=bases["mix"],
        controls=bases.get("controls", bases["baseline"]),
        instrument=bases.get("instrument"),
        absorbed=absorbed,
        mean_price=summary.total_price / summary.rows,
        lowest_price=min(summary.extreme_prices),
        highest_price=max(summary.extreme_prices),
        rows=summary.rows,
        log_factorials=summary.log_factorials,
    )
    return encoding, _data_warnings(summary) + _spline_warnings(encoding.controls)


def _column_sums(bases: dict[str, Basis], cells: Cells) -> dict[str, ColumnSums]:
    sums = {}
    for name, basis in bases.items():
        if name == "instrument":
            sums[name] = basis.column_sums(cells.rows, np.ones(len(cells.rows)))
        else:
            sums[name] = basis.column_sums(cells.distinct, np.diff(cells.offsets).astype(float))
    return sums


def _level_sums(columns: tuple[str, ...], cells: Cells) -> tuple[LevelSums, Levels]:
    bookings = np.add.reduceat(cells.column("bookings"), cells.offsets[:-1])
    values = {name: set(named_levels(cells.distinct, [name])[1]) for name in columns}
    return level_sums(columns, cells.distinct, np.diff(cells.offsets).astype(float), bookings), values


def _data_warnings(summary: DataSummary) -> list[str]:
    """Warnings of levels with no bookings, and of an outlying price."""
    warnings = []
    for factor, levels in summary.supports["baseline"].levels.items():
        if unbooked := levels - summary.booked_levels.get(factor, set()):
            warnings.append(
                f"spec.baseline: {factor} has no bookings at {quoted(sorted(unbooked), 5)}. The rate there is put next "
                "to zero, and the size of that coefficient means nothing. Merge the level with another, or leave it "
                "out."
            )
    highest = max(summary.extreme_prices)
    times_mean = highest * summary.rows / summary.total_price
    if times_mean > OUTLYING_PRICE:
        warnings.append(
            f'The highest "price", {level_name(highest)}, is {times_mean:,.0f} times the mean, and can outweigh '
            "all others. If it is a slip, or a code for sold out, leave its rows out."
        )
    return warnings


def _spline_warnings(basis: Basis) -> list[str]:
    """Warnings of splines whose even knots an outlying value has stretched past nearly all the rows."""
    warnings = []
    for spline, span in zip(basis.splines, basis.spans, strict=True):
        between_knots = np.convolve(basis.means[span], np.ones(spline.degree + 1), "valid")
        if len(between_knots) > 2 * spline.degree and max(between_knots[0], between_knots[-1]) > CROWDED:
            outlier = spline.high if between_knots[0] > CROWDED else spline.low
            warnings.append(
                f'"{spline.argument}" reaches {level_name(outlier)}, so far from nearly all its values that '
                f"{spline.text} cannot follow them. If that is a slip or a code, leave its rows out; otherwise put the "
                "spline on a log or a root of the column."
            )
    return warnings
