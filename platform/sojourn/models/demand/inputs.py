"""The columns that the demand model reads, and the faults that show in single rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import pandas as pd

from sojourn.modelling.additive import Additive, parse_additive
from sojourn.modelling.design import BadValueError, level_name, require_moderate
from sojourn.modelling.formulas import parse
from sojourn.schemas.demand import DemandJob, DemandSpec
from sojourn.schemas.errors import InputError
from sojourn.schemas.tables import Column, Kind, Table
from sojourn.statistics.arrays import Floats

INSTRUMENT = "spec.instrument"
LARGEST_COUNT = 10**9
_STRICTEST_FIRST: list[Kind] = ["number", "auto", "text"]


@dataclass(frozen=True)
class Formulas:
    baseline: Additive
    mix: Additive
    instrument: Additive | None

    @classmethod
    def of(cls, spec: DemandSpec) -> Self:
        mix = spec.mix if max(spec.segments) > 1 else "1"
        instrument = None
        if spec.instrument is not None:
            if not parse(spec.instrument, INSTRUMENT).factors:
                raise InputError(f"{INSTRUMENT} uses no column. Name one, or leave the key out.")
            instrument = _checked(spec.instrument, INSTRUMENT)
        return cls(_checked(spec.baseline, "spec.baseline"), _checked(mix, "spec.mix"), instrument)

    @property
    def controls(self) -> Additive:
        """What the price is regressed on, apart from the instrument."""
        return self.baseline.joined(self.mix)

    @property
    def cell_columns(self) -> list[str]:
        return list(self.baseline.columns() | self.mix.columns())


def _checked(text: str, key: str) -> Additive:
    formula = parse_additive(text, key)
    if formula.terms[:1] != ("1",):
        raise InputError(f'{key} must keep its intercept. Remove the "0 +" or "- 1".')
    for name, why in {"price": "Each segment has its own price effect", "bookings": "It is what is explained"}.items():
        if name in formula.columns():
            raise InputError(f'{key} cannot use "{name}". {why}, so remove it.')
    return formula


def tables(job: DemandJob) -> dict[str, Table]:
    spec, dependence, instrument = job.spec, job.dependence, Formulas.of(job.spec).instrument
    asked = [("flight", Column("text")), ("bookings", Column("number")), *_asked_to_predict(spec)]
    asked += [(spec.cluster, Column("text", asked_by="spec.cluster"))]
    asked += instrument.columns().items() if instrument else []
    for key in ("departure", "slot", "days", "kind") if dependence else ():
        if name := getattr(dependence, key):
            asked.append((name, Column("number" if key == "days" else "text", asked_by=f"dependence.{key}")))
    return {"bookings": Table(_merged(asked), split_by=dependence.departure if dependence else spec.cluster)}


def tables_to_predict(job: DemandJob) -> dict[str, Table]:
    fitted = tables(job)["bookings"].columns
    columns = {name: fitted[name] for name, _ in _asked_to_predict(job.spec)}
    return {"bookings": Table({"flight": Column("text", optional=True, outcome=True)} | columns)}


def _asked_to_predict(spec: DemandSpec) -> list[tuple[str, Column]]:
    formulas = Formulas.of(spec)
    asked = [("price", Column("number")), *formulas.baseline.columns().items(), *formulas.mix.columns().items()]
    asked += [(name, Column("text", asked_by="spec.by")) for name in spec.by]
    for key, name in (("spec.exposure", spec.exposure), ("spec.cost", spec.cost)):
        asked += [(name, Column("number", asked_by=key))] if isinstance(name, str) else []
    return asked


def _merged(asked: list[tuple[str, Column]]) -> dict[str, Column]:
    """A row that lacks any of the values is set aside."""
    columns: dict[str, Column] = {}
    for name, column in asked:
        first = columns.get(name, column)
        columns[name] = replace(first, kind=min(first.kind, column.kind, key=_STRICTEST_FIRST.index), filled=True)
    return columns


def check_values(spec: DemandSpec, rows: pd.DataFrame, observed: bool = True) -> None:
    refuse = partial(_refuse, rows)
    for name in ("price", spec.exposure, spec.cost):
        if isinstance(name, str):
            require_moderate(rows[name].to_numpy(float), f'"{name}"')
    if observed:
        counts = rows["bookings"].to_numpy(float)
        refuse("bookings", counts < 0, "which is negative. Count the bookings made, with no cancellations taken off")
        refuse("bookings", counts > LARGEST_COUNT, f"and the limit is {LARGEST_COUNT:,}. Check that it is a count")
        refuse("bookings", counts % 1 != 0, "which is not a whole number. Give counts, and for rates use spec.exposure")
    remedy = "Give the price that was on offer, or leave out the rows of days with nothing on sale"
    refuse("price", rows["price"].to_numpy(float) <= 0, f"and it must be above zero. {remedy}")
    if spec.exposure:
        remedy = "Leave out the rows of days with nothing on sale"
        refuse(spec.exposure, rows[spec.exposure].to_numpy(float) <= 0, f"and it must be above zero. {remedy}")


def _refuse(rows: pd.DataFrame, name: str, bad: Floats, fault: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise BadValueError(f'"{name}" is {level_name(rows[name].iloc[row])}, {fault}.', row)
