"""What is estimated: the formulas' columns, and the place of each coefficient in the optimiser's vector.

As in Berry, Levinsohn and Pakes, coefficients are of two kinds. The *linear* ones are those of mean utility, which a
regression finds once shares are inverted. The *nonlinear* ones make up the optimiser's vector, which is called `point`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from sojourn.modelling.design import BadValueError, Columns, Design, Levels, find_levels
from sojourn.modelling.encoding import impute
from sojourn.modelling.formulas import Formula, parse
from sojourn.models.search.encoding.designs import COST, INSTRUMENTS, UTILITY, covariates, design_columns, formulas
from sojourn.schemas.errors import InputError, quoted, suggest
from sojourn.schemas.search import SearchJob, SearchSpec
from sojourn.statistics.arrays import Floats

MIN_INDEX = 1e-10  # log(exp(z) − 1) falls without end as z nears 0, where a firm is searched for certain

R = TypeVar("R")
Source = Literal["options", "markets", "both"]  # individual searches, market shares, or both
Label = tuple[str, str]  # a coefficient's (parameter, term), as in estimates.csv
ColumnMeans = dict[str, dict[str, float]]  # by the formula's key, then by term


class TableTotal(Protocol):
    """A way to sum a function over the batches, or the shards, of one table."""

    def __call__(self, table: str, function: Callable[[pd.DataFrame], R], /) -> R:
        """The sum of the function over the rows of that table."""


class Coefficients(NamedTuple):
    """The nonlinear coefficients, by parameter. Each array has an entry for each of its terms."""

    utility: Floats
    utility_sd: Floats
    cost: Floats
    cost_sd: Floats
    power: float  # a = w / (1 − w)


@dataclass(frozen=True)
class Encoding:
    """One model to fit: its designs, the kind of its data, and its weight. The fields are stored in model.json."""

    spec: SearchSpec
    seed: int
    source: Source
    utility: Design
    cost: Design | None
    instruments: Design | None
    weight: float | None  # None if it is estimated
    observed_sets: bool = False  # with no cost: the choice is among the firms searched, not among all
    means: ColumnMeans | None = None  # of the fitted rows; None during the fit, and in a run of format 1

    def full_information(self) -> Self:
        """The baseline in which everyone sees every firm."""
        return replace(self, cost=None, weight=0.0)

    def conditional_logit(self) -> Self:
        """The baseline that is a conditional logit on the firms that each customer searched."""
        return replace(self.full_information(), source="options", observed_sets=True)

    def with_exact_sums(self) -> Self:
        """The same model with exact sums over sets, since `spec.method` is for the fit alone."""
        return replace(self, spec=self.spec.model_copy(update={"method": "exact"}))

    @property
    def designs(self) -> list[Design]:
        """The design of utility, and that of cost if there is one."""
        return [self.utility, self.cost] if self.cost else [self.utility]

    @cached_property
    def linear(self) -> list[str]:
        """The terms of mean utility δ_j. With options alone there are none."""
        shared = [term for term in self.utility.terms if term not in self.nonlinear_utility]
        return [term for term in shared if not (self.spec.absorb and term == "Intercept")]

    @cached_property
    def nonlinear_utility(self) -> list[str]:
        """The terms of utility that the optimiser fits: those with a demographic, or with options alone, all."""
        if self.source == "options":
            return self.utility.terms
        return [term for term in self.utility.terms if self.utility.uses(term) & set(self.spec.demographics)]

    @cached_property
    def endogenous(self) -> list[str]:
        """The linear terms that instruments stand in for."""
        columns = set(self.spec.endogenous if self.instruments else ())
        return [term for term in self.linear if self.utility.uses(term) & columns]

    @property
    def exogenous(self) -> list[str]:
        """The linear terms that are their own instruments."""
        return [term for term in self.linear if term not in self.endogenous]

    @property
    def excluded(self) -> list[str]:
        """The instruments that are no terms of utility."""
        instruments = self.instruments.terms if self.instruments else []
        return [term for term in instruments if term not in self.exogenous]

    @cached_property
    def nonlinear(self) -> dict[str, list[str]]:
        """The layout of the optimiser's vector: each parameter's terms. The weight is there as −log(1 − w)."""
        return {
            "utility": self.nonlinear_utility,
            "utility_sd": self.spec.random_utility,
            "cost": self.cost.terms if self.cost else [],
            "cost_sd": self.spec.random_cost if self.cost else [],
            "weight": ["weight"] if self.weight is None else [],
        }

    @property
    def labels(self) -> list[Label]:
        """The label of each entry of the optimiser's vector."""
        return [(parameter, term) for parameter, terms in self.nonlinear.items() for term in terms]

    @property
    def all_labels(self) -> list[Label]:
        """The labels of the linear coefficients, and then those of the optimiser's vector."""
        return [("utility", term) for term in self.linear] + self.labels

    @property
    def random_cost_positions(self) -> list[int]:
        """Where the terms with random coefficients are among the terms of cost."""
        return [self.nonlinear["cost"].index(term) for term in self.nonlinear["cost_sd"]]

    @property
    def random_dimensions(self) -> int:
        """The number of random coefficients. In a draw of them, those of utility come first."""
        return len(self.spec.random_utility) + len(self.spec.random_cost)

    @cached_property
    def has_price(self) -> bool:
        """Whether utility has a numeric column "price", which elasticities and amounts of money need."""
        in_utility = any("price" in self.utility.uses(term) for term in self.utility.terms)
        return in_utility and "price" in self.numeric_columns

    @cached_property
    def numeric_columns(self) -> set[str]:
        """The columns that utility and cost read only as numbers."""
        numeric: set[str] = set()
        categorical: set[str] = set()
        for design in self.designs:
            for factor in parse(design.formula, design.key).factors.values():
                for name, kind in factor.columns.items():
                    if factor.text in design.levels or kind == "text":
                        categorical.add(name)
                    else:
                        numeric.add(name)
        return numeric - categorical

    @property
    def attribute_columns(self) -> set[str]:
        """The columns of utility and cost that describe a product or a customer, and are not identifiers."""
        identifiers = {"product", "firm", "owner", "search" if self.source == "options" else "market"}
        return set(covariates(self.spec)) - identifiers

    def matrix(
        self, design: Design | None, terms: list[str], data: Columns, rows: int, place: Callable[[int], str]
    ) -> Floats:
        """Some columns of a design matrix, with shape (rows, terms) and no NaN. `place` names a row in an error.

        A missing value or a new level counts as the column's fitted mean. With no `means`, it is refused.
        """
        try:
            values = design_columns(design, terms, data, rows)
        except BadValueError as error:
            raise InputError(f"{place(error.row)}: {error}") from None
        if design is None or not np.isnan(values).any():
            return values
        if self.means is None:
            row, column = np.argwhere(np.isnan(values))[0]
            raise InputError(
                f'{place(row)}: the term "{terms[column]}" meets a level that the fit has not seen. '
                "Remove the row, or refit."
            )
        return impute(values, [self.means[design.key][term] for term in terms])

    def coefficients(self, point: Floats) -> Coefficients:
        """The optimiser's vector, split by parameter."""
        ends = np.cumsum([len(terms) for terms in self.nonlinear.values()])
        utility, utility_sd, cost, cost_sd, weight = np.split(point, ends[:-1])
        power = math.expm1(weight[0]) if self.weight is None else power_of(self.weight)
        return Coefficients(utility, utility_sd, cost, cost_sd, power)

    def cost_function(self, index: Floats) -> tuple[Floats, Floats]:
        """The search cost κ(z) of equation (3) and its derivative, at the cost formula's value z."""
        if self.spec.cost_function == "linear":
            return index, np.ones(index.shape)
        if self.spec.cost_function == "exp":
            return np.exp(index), np.exp(index)
        floored = np.maximum(index, MIN_INDEX)
        factor = -np.expm1(-floored)  # exp(z) − 1 = exp(z) · factor
        return floored + np.log(factor), (index > MIN_INDEX) / factor

    def cost_index_at(self, search_rate: float) -> float:
        """About the cost formula's value at which this share of firms is searched, as a starting value."""
        cost = -float(special.logit(np.clip(search_rate, 1e-6, 0.99)))
        inverse = {"linear": cost, "exp": math.log(max(cost, 0.1)), "log_expm1": float(np.logaddexp(0, cost))}
        return inverse[self.spec.cost_function]


def fix_encoding(job: SearchJob, total: TableTotal) -> Encoding:
    """The encoding of a job, with the levels that its tables have. A model that cannot be estimated is refused."""
    spec = job.spec
    source = source_of(job)
    levels: dict[str, Levels] = {key: {} for key in formulas(spec)}
    for table in job.input:
        for key, by_factor in total(table, partial(_levels, spec, table)).items():
            for factor, found in by_factor.items():
                levels[key].setdefault(factor, set()).update(found)

    cost = instruments = None
    if spec.cost is not None:
        cost = Design.fix(spec.cost, COST, levels[COST], intercept=source != "markets")
    if spec.instruments is not None:
        instruments = Design.fix(spec.instruments, INSTRUMENTS, levels[INSTRUMENTS], intercept=False)
    utility = Design.fix(spec.utility, UTILITY, levels[UTILITY])
    encoding = Encoding(spec, job.seed, source, utility, cost, instruments, fixed_weight(spec, source))
    _require_terms(encoding)
    if source != "options":
        _require_instruments(encoding)
    return encoding


def source_of(job: SearchJob) -> Source:
    """The kind of data that a job has."""
    if "markets" in job.input:
        return "both" if "options" in job.input else "markets"
    if "options" in job.input:
        return "options"
    raise InputError("add [input.options] with individual searches, [input.markets] with shares, or both.")


def fixed_weight(spec: SearchSpec, source: Source) -> float | None:
    """The weight w if the job fixes it, or None if it is estimated."""
    if spec.cost is None:
        return 0.0
    if spec.weight is None and source == "markets":
        return 0.5
    return None if isinstance(spec.weight, str) else spec.weight


def power_of(weight: float) -> float:
    """The power a = w / (1 − w) of equation (7)."""
    return weight / (1 - weight)


def _levels(spec: SearchSpec, table: str, frame: pd.DataFrame) -> dict[str, Levels]:
    # A consumer's "weight" is not a product's, so formulas read only the demographics there.
    supplied = set(spec.demographics if table == "consumers" else frame)
    found = {}
    for key, formula in formulas(spec).items():
        factors = [(factor,) for factor in formula.factors.values() if set(factor.columns) <= supplied]
        found[key] = find_levels(Formula(key, tuple(factors)), frame)
    return found


def _require_terms(encoding: Encoding) -> None:
    if not encoding.linear + encoding.nonlinear_utility:
        raise InputError(f"{UTILITY} has no term to estimate. Add one.")
    if encoding.cost and not encoding.cost.terms:
        raise InputError(f"{COST} has no term to estimate; shares alone cannot tell its intercept. Add a shifter.")
    for key, names, known in (
        ("spec.random_utility", encoding.spec.random_utility, encoding.utility.terms),
        ("spec.random_cost", encoding.spec.random_cost, encoding.nonlinear["cost"]),
    ):
        for name in names:
            if name not in known:
                raise InputError(f'{key} names "{name}", which is no term of its formula. {suggest(name, known)}')
            if names.count(name) > 1:
                raise InputError(f'{key} names "{name}" twice. Remove one.')


def _require_instruments(encoding: Encoding) -> None:
    """The order condition: an excluded instrument for each endogenous term, and for each coefficient that GMM fits."""
    if encoding.instruments:
        for term in encoding.excluded:
            if endogenous := encoding.instruments.uses(term) & set(encoding.spec.endogenous):
                raise InputError(f'{INSTRUMENTS}: "{term}" uses {quoted(endogenous)}, which is endogenous. Remove it.')
    instrumented = list(encoding.endogenous)
    if encoding.source == "markets":
        instrumented += [f"{parameter} {term}" for parameter, term in encoding.labels]
    if len(encoding.excluded) < len(instrumented):
        raise InputError(
            f"{INSTRUMENTS} has too few instruments: {len(encoding.excluded)} beyond the terms of {UTILITY}, where "
            f"{quoted(instrumented)} need {len(instrumented)}. Add instruments, or estimate less."
        )
