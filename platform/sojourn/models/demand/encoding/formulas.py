"""The formulas of a demand job, checked and taken apart into ordinary and smooth terms."""

from dataclasses import dataclass
from typing import Self

from sojourn.modelling.additive import Additive, parse_additive
from sojourn.modelling.formulas import parse
from sojourn.schemas.demand import DemandSpec
from sojourn.schemas.errors import InputError

_INSTRUMENT = "spec.instrument"
_RESERVED = {"price": "Each segment has its own price effect", "bookings": "It is what is explained"}  # and why


@dataclass(frozen=True)
class Formulas:
    """The formulas of the log booking rate, of the segments' log odds, and of the instrument."""

    baseline: Additive
    mix: Additive
    instrument: Additive | None

    @classmethod
    def of(cls, spec: DemandSpec) -> Self:
        """The job's formulas. The mix is not read if there is only one segment."""
        mix = spec.mix if max(spec.segments) > 1 else "1"
        instrument = None
        if spec.instrument is not None:
            if not parse(spec.instrument, _INSTRUMENT).factors:
                raise InputError(f"{_INSTRUMENT} uses no column. Name one, or leave the key out.")
            instrument = _checked(spec.instrument, _INSTRUMENT)
        return cls(_checked(spec.baseline, "spec.baseline"), _checked(mix, "spec.mix"), instrument)

    @property
    def controls(self) -> Additive:
        """The first stage's exogenous regressors: the terms of the baseline and of the mix."""
        return self.baseline.joined(self.mix)

    @property
    def cell_columns(self) -> list[str]:
        """The columns of the baseline and the mix. Rows that agree in all of them form a cell."""
        return list(self.baseline.columns() | self.mix.columns())

    def by_name(self) -> dict[str, Additive]:
        """The formulas that need a basis of their own, under the names of their fields in `Encoding`."""
        named = {"baseline": self.baseline, "mix": self.mix}
        if self.controls != self.baseline:
            named["controls"] = self.controls
        if self.instrument:
            named["instrument"] = self.instrument
        return named


def _checked(text: str, key: str) -> Additive:
    formula = parse_additive(text, key)
    if formula.terms[:1] != ("1",):
        raise InputError(f'{key} must keep its intercept. Remove the "0 +" or "- 1".')
    for name, why in _RESERVED.items():
        if name in formula.columns():
            raise InputError(f'{key} cannot use "{name}". {why}, so remove it.')
    return formula
