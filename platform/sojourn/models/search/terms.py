"""What is estimated: the formulas' columns, and the place of each coefficient in the optimiser's vector."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from sojourn.modelling.design import BadValueError, Design, Levels, find_levels
from sojourn.modelling.formulas import Formula, parse
from sojourn.models.search.sets import Summation, power_of
from sojourn.schemas.errors import InputError, quoted, suggest
from sojourn.schemas.search import SearchJob, SearchSpec
from sojourn.schemas.tables import place
from sojourn.statistics.arrays import Floats

UTILITY, COST, INSTRUMENTS = "spec.utility", "spec.cost", "spec.instruments"
MIN_INDEX = 1e-10  # log(exp(z) − 1) falls without end as z nears 0, where a firm is searched for certain

Source = Literal["options", "markets", "both"]
Total = Callable[[str, Callable[[pd.DataFrame], Any]], Any]  # (table, function) -> its sum over the table's rows


class Coefficients(NamedTuple):
    """All but the linear part of mean utility, which shares determine."""

    utility: Floats
    utility_sd: Floats
    cost: Floats
    cost_sd: Floats
    power: float  # a = w / (1 − w)


@dataclass(frozen=True)
class Terms:
    """One model to fit. The simpler ones that it is compared with are made by `replace`."""

    spec: SearchSpec
    seed: int
    source: Source
    utility: Design
    cost: Design | None
    instruments: Design | None
    weight: float | None  # None if it is estimated
    observed_sets: bool = False  # with no cost: the choice is among the firms searched, not among all

    @classmethod
    def fix(cls, job: SearchJob, total: Total) -> Self:
        spec, source = job.spec, source_of(job)
        seen: dict[str, Levels] = {key: {} for key in formulas(spec)}
        for table in job.input:
            for key, levels in total(table, partial(_levels, spec, table)).items():
                seen[key] = {name: seen[key].get(name, set()) | found for name, found in (seen[key] | levels).items()}
        cost = instruments = None
        if spec.cost is not None:
            cost = Design.fix(spec.cost, COST, seen[COST], intercept=source != "markets")
        if spec.instruments is not None:
            instruments = Design.fix(spec.instruments, INSTRUMENTS, seen[INSTRUMENTS], intercept=False)
        weight = 0.5 if spec.weight is None and source == "markets" else spec.weight
        fixed = 0.0 if cost is None else None if weight is None or isinstance(weight, str) else weight
        terms = cls(spec, job.seed, source, Design.fix(spec.utility, UTILITY, seen[UTILITY]), cost, instruments, fixed)
        terms._check()
        return terms

    def full_information(self) -> Self:
        return replace(self, cost=None, weight=0.0)

    def given_the_sets(self) -> Self:
        """A conditional logit on the firms that each customer searched."""
        return replace(self.full_information(), source="options", observed_sets=True)

    def exactly(self) -> Self:
        """`spec.method` is for the fit alone."""
        return replace(self, spec=self.spec.model_copy(update={"method": "exact"}))

    @cached_property
    def linear(self) -> list[str]:
        """The terms of mean utility, which a regression finds once shares are inverted."""
        shared = [term for term in self.utility.terms if term not in self.free_utility]
        return [term for term in shared if not (self.spec.absorb and term == "Intercept")]

    @cached_property
    def free_utility(self) -> list[str]:
        personal = set(self.spec.demographics)
        return [term for term in self.utility.terms if self.source == "options" or self.utility.uses(term) & personal]

    @cached_property
    def endogenous(self) -> list[str]:
        suspect = set(self.spec.endogenous if self.instruments else ())
        return [term for term in self.linear if self.utility.uses(term) & suspect]

    @property
    def exogenous(self) -> list[str]:
        return [term for term in self.linear if term not in self.endogenous]

    @property
    def excluded(self) -> list[str]:
        return [term for term in (self.instruments.terms if self.instruments else []) if term not in self.exogenous]

    @cached_property
    def free(self) -> dict[str, list[str]]:
        """The optimiser's vector: each `parameter` with its terms. The weight is there as log(1 + a)."""
        return {
            "utility": self.free_utility,
            "utility_sd": self.spec.random_utility,
            "cost": self.cost.terms if self.cost else [],
            "cost_sd": self.spec.random_cost if self.cost else [],
            "weight": ["weight"] if self.weight is None else [],
        }

    @property
    def labels(self) -> list[tuple[str, str]]:
        return [(parameter, term) for parameter, terms in self.free.items() for term in terms]

    @property
    def all_labels(self) -> list[tuple[str, str]]:
        return [("utility", term) for term in self.linear] + self.labels

    @property
    def random_costs(self) -> list[int]:
        return [self.free["cost"].index(term) for term in self.free["cost_sd"]]

    @property
    def dimensions(self) -> int:
        """Of a customer's random draw: utility's coefficients first."""
        return len(self.spec.random_utility) + len(self.spec.random_cost)

    @cached_property
    def has_price(self) -> bool:
        return "price" in self.numeric_columns and any(
            "price" in self.utility.uses(term) for term in self.utility.terms
        )

    @cached_property
    def numeric_columns(self) -> set[str]:
        """The columns that utility and cost read only as numbers."""
        numbers, levels = set[str](), set[str]()
        for design in filter(None, (self.utility, self.cost)):
            for factor in parse(design.formula, design.key).factors.values():
                for name, kind in factor.columns.items():
                    (levels if factor.text in design.levels or kind == "text" else numbers).add(name)
        return numbers - levels

    @property
    def summation(self) -> Summation:
        return Summation(self.spec.method, self.spec.simulation_draws, self.spec.bandwidth, self.seed)

    def coefficients(self, point: Floats) -> Coefficients:
        utility, utility_sd, cost, cost_sd, weight = np.split(point, np.cumsum([*map(len, self.free.values())])[:-1])
        power = math.expm1(weight[0]) if self.weight is None else power_of(self.weight)
        return Coefficients(utility, utility_sd, cost, cost_sd, power)

    def cost_of(self, index: Floats) -> tuple[Floats, Floats]:
        """κ and its derivative, at the cost formula's value."""
        if self.spec.cost_function == "linear":
            return index, np.ones(index.shape)
        if self.spec.cost_function == "exp":
            return np.exp(index), np.exp(index)
        rest = -np.expm1(-np.maximum(index, MIN_INDEX))
        return np.maximum(index, MIN_INDEX) + np.log(rest), (index > MIN_INDEX) / rest

    def index_for(self, rate: float) -> float:
        """About the cost formula's value at which this share of firms is searched."""
        cost = -float(special.logit(np.clip(rate, 1e-6, 0.99)))
        inverse = {"linear": cost, "exp": math.log(max(cost, 0.1)), "log_expm1": float(np.logaddexp(0, cost))}
        return inverse[self.spec.cost_function]

    def _check(self) -> None:
        if not self.linear + self.free_utility:
            raise InputError(f"{UTILITY} has no term to estimate. Add one.")
        if self.cost and not self.cost.terms:
            raise InputError(f"{COST} has no term to estimate; shares alone cannot tell its intercept. Add a shifter.")
        for key, known in (("random_utility", self.utility.terms), ("random_cost", self.free["cost"])):
            names = getattr(self.spec, key)
            for name in names:
                if name not in known:
                    raise InputError(
                        f'spec.{key} names "{name}", which is no term of its formula. {suggest(name, known)}'
                    )
                if names.count(name) > 1:
                    raise InputError(f'spec.{key} names "{name}" twice. Remove one.')
        if self.source == "options":
            return
        if self.instruments:
            for term in self.excluded:
                if suspect := self.instruments.uses(term) & set(self.spec.endogenous):
                    raise InputError(f'{INSTRUMENTS}: "{term}" uses {quoted(suspect)}, which is endogenous. Remove it.')
        needy = self.endogenous + [f"{parameter} {term}" for parameter, term in self.labels if self.source == "markets"]
        if len(self.excluded) < len(needy):
            raise InputError(
                f"{INSTRUMENTS} has too few instruments: {len(self.excluded)} beyond the terms of {UTILITY}, where "
                f"{quoted(needy)} need {len(needy)}. Add instruments, or estimate less."
            )


def source_of(job: SearchJob) -> Source:
    if not {"options", "markets"} & set(job.input):
        raise InputError("add [input.options] with individual searches, [input.markets] with shares, or both.")
    return "options" if "markets" not in job.input else "both" if "options" in job.input else "markets"


def formulas(spec: SearchSpec) -> dict[str, Formula]:
    texts = {UTILITY: spec.utility, COST: spec.cost, INSTRUMENTS: spec.instruments}
    return {key: parse(text, key) for key, text in texts.items() if text is not None}


def matrix(design: Design | None, terms: list[str], columns: Mapping[str, Any] | pd.DataFrame, rows: int) -> Floats:
    """Some columns of a design. Those that need a column which is not given are NaN."""
    if design is None or not terms:
        return np.empty((rows, 0))
    needed = parse(design.formula, design.key).columns()
    data: dict[str, Any] = {name: columns[name] if name in columns else np.full(rows, np.nan) for name in needed}
    part = design.model_copy(update={"columns": {term: design.columns[term] for term in terms}})
    return np.ascontiguousarray(part.matrix(data, rows))


def known_matrix(design: Design | None, terms: list[str], frame: pd.DataFrame) -> Floats:
    """The same for rows that must have every value, and no level that the design lacks."""
    try:
        values = matrix(design, terms, frame, len(frame))
    except BadValueError as error:
        raise InputError(f"{place(frame, error.row)}: {error}") from None
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values))[0]
        raise unknown_level(place(frame, row), terms[column])
    return values


def unknown_level(where: str, term: str) -> InputError:
    return InputError(f'{where}: the term "{term}" meets a level that the fit has not seen. Remove the row, or refit.')


def _levels(spec: SearchSpec, table: str, frame: pd.DataFrame) -> dict[str, Levels]:
    # A consumer's "weight" is not a product's, so formulas read only the demographics there.
    found, supplied = {}, set(spec.demographics if table == "consumers" else frame)
    for key, formula in formulas(spec).items():
        factors = [(factor,) for factor in formula.factors.values() if set(factor.columns) <= supplied]
        found[key] = find_levels(Formula(key, tuple(factors)), frame)
    return found
