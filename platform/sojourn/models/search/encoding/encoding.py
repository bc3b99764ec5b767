"""What is estimated: the formulas' columns, and the place of each coefficient in the optimiser's vector.

As in Berry, Levinsohn and Pakes, coefficients are of two kinds. The *linear* ones are those of mean utility, which a
regression finds once shares are inverted. The *nonlinear* ones make up the optimiser's vector, which is called `point`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from sojourn.modelling.design import BadValueError, Columns, Design
from sojourn.modelling.encoding import impute
from sojourn.modelling.formulas import parse
from sojourn.models.search.encoding.designs import covariates, design_columns
from sojourn.schemas.errors import InputError
from sojourn.schemas.search import SearchSpec
from sojourn.statistics.arrays import Floats

Source = Literal["options", "markets", "both"]  # individual searches, market shares, or both
Label = tuple[str, str]  # a coefficient's (parameter, term), as in estimates.csv
ColumnMeans = dict[str, dict[str, float]]  # by the formula's key, then by term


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
    outside_option: bool = True  # whether a customer can buy nothing
    absorbed: list[str] = field(default_factory=list)  # terms of utility whose mean coefficient is in fixed effects
    same_for_all_options: list[str] = field(default_factory=list)  # terms left out for lack of an outside option

    def full_information(self) -> Self:
        """The baseline in which everyone sees every firm."""
        return replace(self, cost=None, weight=0.0)

    def conditional_logit(self) -> Self:
        """The baseline that is a conditional logit on the firms that each customer searched."""
        return replace(self.full_information(), source="options", observed_sets=True)

    def with_exact_sums(self) -> Self:
        """The same model with exact sums over sets, since `spec.method` is for the fit alone."""
        return replace(self, spec=self.spec.model_copy(update={"method": "exact"}))

    def checkpoint(self, name: str) -> str:
        """The name of a checkpoint. The first release always fitted an outside option, and its optima do not apply."""
        return name if self.outside_option else f"{name} with no outside option"

    @property
    def nonempty(self) -> bool:
        """Whether every search in the options visits some firm."""
        return self.spec.at_least_one_search or not self.outside_option

    @property
    def designs(self) -> list[Design]:
        """The design of utility, and that of cost if there is one."""
        return [self.utility, self.cost] if self.cost else [self.utility]

    @cached_property
    def utility_terms(self) -> list[str]:
        """The terms of utility that have a mean coefficient."""
        left_out = {*self.absorbed, *self.same_for_all_options}
        return [term for term in self.utility.terms if term not in left_out]

    @cached_property
    def linear(self) -> list[str]:
        """The terms of mean utility δ_j. With options alone there are none."""
        shared = [term for term in self.utility_terms if term not in self.nonlinear_utility]
        return [term for term in shared if not (self.spec.absorb and term == "Intercept")]

    @cached_property
    def nonlinear_utility(self) -> list[str]:
        """The terms of utility that the optimiser fits: lognormal or with a demographic; with options alone, all."""
        if self.source == "options":
            return self.utility_terms
        demographics = set(self.spec.demographics)
        return [term for term in self.utility_terms if term == self.lognormal or self.utility.uses(term) & demographics]

    @cached_property
    def random_price_positions(self) -> list[int]:
        """Where the terms that use price are among those of utility with random coefficients."""
        return [number for number, term in enumerate(self.spec.random_utility) if "price" in self.utility.uses(term)]

    @cached_property
    def lognormal(self) -> str | None:
        """The term whose coefficient is lognormal, if there is one."""
        if self.spec.price_coefficient != "lognormal":
            return None
        return self.spec.random_utility[self.random_price_positions[0]]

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

    @cached_property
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
        in_utility = any("price" in self.utility.uses(term) for term in self.utility_terms)
        return in_utility and "price" in self.numeric_columns

    @cached_property
    def is_linear_in_price(self) -> bool:
        """Whether a change of price moves utility in proportion, and leaves search costs as they are."""
        factors = parse(self.utility.formula, self.utility.key).factors.values()
        is_plain = all(factor.text == "price" for factor in factors if "price" in factor.columns)
        return is_plain and not self.is_in_cost("price")

    def is_in_cost(self, column: str) -> bool:
        """Whether a term of cost uses the column."""
        return self.cost is not None and any(column in self.cost.uses(term) for term in self.cost.terms)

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


def power_of(weight: float) -> float:
    """The power a = w / (1 − w) of equation (7)."""
    return weight / (1 - weight)
