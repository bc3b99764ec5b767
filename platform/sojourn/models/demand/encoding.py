"""Fix one group's columns and scales from sums over its rows, and refuse data that cannot be fitted."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from pydantic import BaseModel
from scipy import special

from sojourn.modelling.additive import Additive
from sojourn.modelling.design import Levels, find_levels, level_name
from sojourn.modelling.formulas import parse
from sojourn.modelling.model import BY_A_SAMPLE, Files
from sojourn.models.demand.basis import Basis, Measures, Outline
from sojourn.models.demand.cells import Cells, ask
from sojourn.models.demand.inputs import Formulas, check_values
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.errors import InputError, quoted
from sojourn.statistics.mapreduce import MapReduce

OUTLYING = 20  # times the mean price


class Encoding(BaseModel, frozen=True):
    """How one group's rows become numbers."""

    baseline: Basis
    mix: Basis
    controls: Basis
    instrument: Basis | None = None
    mean_price: float  # the unit of price inside the model
    lowest_price: float
    highest_price: float
    rows: int
    log_factorials: float  # the part of the log likelihood that no parameter moves


class Survey(NamedTuple):
    outlines: dict[str, Outline]
    booked: Levels  # the baseline's levels that have a booking
    prices: set[float]  # among them the lowest and highest
    rows: int
    price: float
    bookings: float
    log_factorials: float


def fix_encoding(group: str, formulas: Formulas) -> MapReduce[Mapping[str, Cells], tuple[Encoding, list[str]]]:
    """And warnings."""
    survey = yield from ask(group, partial(_survey, formulas))
    bases = _bases(formulas, survey)
    measures = yield from ask(group, partial(_measure, bases))
    for name, basis in bases.items():
        if name != "controls":  # the baseline and the mix may overlap, which does the first stage no harm
            basis.require_full_rank(measures[name])
    bases = {name: basis.scaled(measures[name]) for name, basis in bases.items()}
    encoding = Encoding(
        **{"controls": bases["baseline"]} | bases,
        mean_price=survey.price / survey.rows,
        lowest_price=min(survey.prices),
        highest_price=max(survey.prices),
        rows=survey.rows,
        log_factorials=survey.log_factorials,
    )
    return encoding, _warnings(survey)


def _warnings(survey: Survey) -> list[str]:
    warnings = [
        f"spec.baseline: {factor} has no bookings at {quoted(sorted(unbooked), 5)}. The rate there is put "
        "next to zero, and the size of that coefficient means nothing. Merge the level with another, or leave it out."
        for factor, levels in survey.outlines["baseline"].levels.items()
        if (unbooked := levels - survey.booked.get(factor, set()))
    ]
    if (times := max(survey.prices) * survey.rows / survey.price) > OUTLYING:
        warnings.append(
            f'The highest "price", {level_name(max(survey.prices))}, is {times:,.0f} times the mean, and can outweigh '
            "all others. If it is a slip, or a code for sold out, leave its rows out."
        )
    return warnings


def screen(job: DemandJob, files: Files, whole: bool) -> list[str]:
    """Refuse bad values. What may just lie beyond a sample is refused only if `files` are the `whole` input."""
    survey = files.total("bookings", partial(_screen, job))
    try:
        _bases(Formulas.of(job.spec), survey)
    except InputError as error:
        if whole:
            raise
        return [f"{BY_A_SAMPLE} {error}"]
    return []


def _screen(job: DemandJob, rows: pd.DataFrame) -> Survey:
    check_values(job.spec, rows)
    every = np.arange(len(rows) + 1)  # a cell for each row, so that an error names the right one
    return _survey(Formulas.of(job.spec), Cells(rows, every[:-1], every, rows))


def _named(formulas: Formulas) -> dict[str, Additive]:
    named = {"baseline": formulas.baseline, "mix": formulas.mix}
    if formulas.controls != formulas.baseline:
        named["controls"] = formulas.controls
    return named | ({"instrument": formulas.instrument} if formulas.instrument else {})


def _survey(formulas: Formulas, cells: Cells) -> Survey:
    price, bookings = cells.column("price"), cells.column("bookings")
    booked = cells.distinct[np.add.reduceat(bookings, cells.offsets[:-1]) > 0]
    return Survey(
        outlines={
            name: Outline.of(formula, cells.rows if name == "instrument" else cells.distinct)
            for name, formula in _named(formulas).items()
        },
        booked=find_levels(parse(formulas.baseline.linear, formulas.baseline.key), booked),
        prices={price.min(), price.max()} if len(price) else set(),
        rows=len(price),
        price=price.sum(),
        bookings=bookings.sum(),
        log_factorials=special.gammaln(bookings[bookings > 1] + 1).sum(),
    )


def _bases(formulas: Formulas, survey: Survey) -> dict[str, Basis]:
    if not survey.bookings:
        raise InputError('"bookings" is 0 in every row, so there is nothing to fit. Check the column.')
    if len(survey.prices) == 1:
        raise InputError(
            f'"price" is {level_name(min(survey.prices))} in every row, so its effect cannot be estimated. '
            "Give data in which the price changes."
        )
    return {name: Basis.fix(formula, survey.outlines[name]) for name, formula in _named(formulas).items()}


def _measure(bases: dict[str, Basis], cells: Cells) -> dict[str, Measures]:
    by_row, by_cell = (cells.rows, np.ones(len(cells.rows))), (cells.distinct, np.diff(cells.offsets).astype(float))
    return {name: basis.measure(*(by_row if name == "instrument" else by_cell)) for name, basis in bases.items()}
