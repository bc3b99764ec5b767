"""The formulas of a demand job, checked and taken apart into ordinary and smooth terms."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

from sojourn.modelling.additive import Additive, parse_additive
from sojourn.modelling.formulas import parse
from sojourn.schemas.demand import DemandSpec
from sojourn.schemas.errors import InputError

ABSORB = "spec.absorb"
_INSTRUMENT = "spec.instrument"
_RESERVED = {"price": "Each segment has its own price effect", "bookings": "It is what is explained"}  # and why


@dataclass(frozen=True)
class Formulas:
    """The formulas of the log booking rate, of the segments' log odds, and of the instrument; and what is absorbed."""

    baseline: Additive
    mix: Additive
    instrument: Additive | None
    absorb: tuple[tuple[str, ...], ...]  # the columns of each absorbed term

    @classmethod
    def of(cls, spec: DemandSpec) -> Self:
        """The job's formulas. The mix is not read if there is only one segment."""
        mix = spec.mix if max(spec.segments) > 1 else "1"
        instrument = None
        if spec.instrument is not None:
            if not parse(spec.instrument, _INSTRUMENT).factors:
                raise InputError(f"{_INSTRUMENT} uses no column. Name one, or leave the key out.")
            instrument = _checked(spec.instrument, _INSTRUMENT)
        return cls(_checked(spec.baseline, "spec.baseline"), _checked(mix, "spec.mix"), instrument, _absorbed(spec))

    @property
    def controls(self) -> Additive:
        """The first stage's exogenous regressors: the terms of the baseline and of the mix."""
        return self.baseline.joined(self.mix)

    @property
    def absorbed_columns(self) -> list[str]:
        """The columns of all absorbed terms."""
        return list(dict.fromkeys(name for term in self.absorb for name in term))

    @property
    def cell_columns(self) -> list[str]:
        """The columns of the baseline, the mix and the absorbed terms. Rows that agree in all of them form a cell."""
        return list(dict.fromkeys([*self.baseline.columns(), *self.mix.columns(), *self.absorbed_columns]))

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
    _refuse_reserved(formula.columns(), key)
    return formula


def _absorbed(spec: DemandSpec) -> tuple[tuple[str, ...], ...]:
    terms = [(term,) if isinstance(term, str) else tuple(dict.fromkeys(term)) for term in spec.absorb or []]
    for term in terms:
        _refuse_reserved(term, ABSORB)
    return tuple(dict.fromkeys(terms))


def _refuse_reserved(columns: Collection[str], key: str) -> None:
    for name, why in _RESERVED.items():
        if name in columns:
            raise InputError(f'{key} cannot use "{name}". {why}, so remove it.')
