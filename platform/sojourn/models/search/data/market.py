"""One market's products and consumers, and the utilities and search costs that coefficients give them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from sojourn.modelling.design import Design
from sojourn.models.search.encoding.costs import cost_and_derivative
from sojourn.models.search.encoding.encoding import Coefficients, Encoding
from sojourn.models.search.encoding.tastes import Tastes
from sojourn.models.search.inputs.rows import (
    offsets_of,
)
from sojourn.statistics.arrays import Array, Arrays, Floats, Integers

DIFFERENCE_STEP = 1e-5  # relative, to differentiate a formula; the result is exact for one that is linear or quadratic

Kind = Literal["market", "search"]


class Slopes(NamedTuple):
    """The derivatives of a market's terms in one column of the products. Each has the shape of those terms."""

    linear: Floats
    utility: Floats
    random: Floats
    product_cost: Floats


@dataclass(frozen=True)
class Market:
    """A market, or one search taken as a market whose consumers are the draws of its random coefficients."""

    encoding: Encoding
    kind: Kind  # also the column that holds its name
    columns: Arrays  # (products,) each, sorted by firm
    demographics: Arrays  # (consumers, 1) or (consumers, products) each
    weights: Floats  # (consumers,) for the integral of equation (9)
    nodes: Floats  # (consumers, random coefficients) standard normal draws

    @property
    def name(self) -> str:
        """The identifier of the market or search."""
        return str(self.columns[self.kind][0])

    def __len__(self) -> int:
        return len(self.columns["product"])

    def __str__(self) -> str:
        return f'{self.kind} "{self.name}"'

    def with_columns(self, changed: Mapping[str, Array]) -> Self:
        """The same market with new values in some columns, of the products or of the consumers."""
        demographics = {name: values for name, values in changed.items() if name in self.demographics}
        columns = {name: values for name, values in changed.items() if name not in demographics}
        return replace(self, columns=self.columns | columns, demographics=self.demographics | demographics)

    @cached_property
    def offsets(self) -> Integers:
        """The bounds of each firm among the products, with shape (firms + 1,)."""
        return offsets_of(self.columns["firm"])

    @cached_property
    def firm(self) -> Integers:
        """The number of each product's firm."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @property
    def firm_names(self) -> Array:
        """The identifier of each firm."""
        names: Array = self.columns["firm"][self.offsets[:-1]]
        return names

    @cached_property
    def linear_terms(self) -> Floats:
        """The terms of mean utility, with shape (products, terms)."""
        return self.design_values(self.encoding.utility, self.encoding.linear)[0, :]

    @cached_property
    def utility_terms(self) -> Floats:
        """The nonlinear terms of utility, with shape (consumers or 1, products, terms)."""
        return self.design_values(self.encoding.utility, self.encoding.nonlinear_utility)

    @cached_property
    def random_terms(self) -> Floats:
        """The terms of utility that have random coefficients, with shape (consumers or 1, products, terms)."""
        return self.design_values(self.encoding.utility, self.encoding.spec.random_utility)

    def product_cost_terms(self) -> Floats:
        """The terms of cost for each product, with shape (consumers or 1, products, terms)."""
        return self.design_values(self.encoding.cost, self.encoding.nonlinear["cost"])

    @cached_property
    def cost_terms(self) -> Floats:
        """The terms of cost as means over each firm's products, with shape (consumers or 1, firms, terms)."""
        sums = np.add.reduceat(self.product_cost_terms(), self.offsets[:-1], axis=1)
        means: Floats = sums / np.diff(self.offsets)[:, None]
        return means

    def individual_utility(self, coefficients: Coefficients) -> Floats:
        """Utility δ_ij less the mean utility δ_j, with shape (consumers, products)."""
        tastes = Tastes.of(self.encoding, coefficients, self.nodes).deviations
        return np.asarray(
            linear_index(self.random_terms, tastes) + shared_index(self.utility_terms, coefficients.utility)
        )

    def cost_coefficients(self, coefficients: Coefficients) -> Floats:
        """Each consumer's cost coefficients γ_i, with shape (consumers, terms)."""
        first = len(coefficients.utility_sd)
        nodes = self.nodes[:, first : first + len(coefficients.cost_sd)]
        individual = np.tile(coefficients.cost, (len(self.weights), 1))
        individual[:, self.encoding.random_cost_positions] += nodes * coefficients.cost_sd
        return individual

    def costs(self, coefficients: Coefficients) -> tuple[Floats, Floats]:
        """The search costs κ and their derivatives κ′, each with shape (consumers, firms)."""
        index = linear_index(self.cost_terms, self.cost_coefficients(coefficients))
        return cost_and_derivative(self.encoding.spec.cost_function, index)

    def slopes(self, column: str) -> Slopes:
        """The derivatives of the terms in a column, by a central difference."""
        if column not in self._slopes:
            values = self.columns[column]
            step = DIFFERENCE_STEP * np.where(values == 0, np.abs(values).max() or 1.0, np.abs(values))
            up = self.with_columns({column: values + step})
            down = self.with_columns({column: values - step})
            distance = 2 * step[:, None]
            in_cost = up.product_cost_terms() - down.product_cost_terms() if self.encoding.is_in_cost(column) else 0.0
            self._slopes[column] = Slopes(
                linear=(up.linear_terms - down.linear_terms) / distance,
                utility=(up.utility_terms - down.utility_terms) / distance,
                random=(up.random_terms - down.random_terms) / distance,
                product_cost=in_cost / distance,
            )
        return self._slopes[column]

    @cached_property
    def _slopes(self) -> dict[str, Slopes]:
        """The cache of `slopes`, which a copy with other columns does not share."""
        return {}

    def long_columns(self, names: Iterable[str]) -> Arrays:
        """These columns, with a row for each consumer and product."""
        shape = (len(self.weights), len(self))
        available = self.columns | self.demographics
        return {name: np.broadcast_to(available[name], shape).ravel() for name in names}

    def design_values(self, design: Design | None, terms: list[str]) -> Floats:
        """Some columns of a design, with shape (consumers, products, terms); with no demographic, for 1 consumer."""
        used = {column for term in terms for column in design.uses(term)} if design else set()
        has_demographics = bool(used & set(self.demographics))
        consumers = len(self.weights) if has_demographics else 1
        data = self.long_columns(used) if has_demographics else self.columns
        values = self.encoding.matrix(design, terms, data, consumers * len(self), self._place)
        return values.reshape(consumers, len(self), len(terms))

    def _place(self, row: int) -> str:
        return f'{self}, product "{self.columns["product"][row % len(self)]}"'


def shared_index(terms: Floats, coefficients: Floats) -> Floats:
    """Terms of shape (consumers or 1, items, k), times k coefficients. As one matrix they multiply much faster."""
    consumers, items, count = terms.shape
    index: Floats = np.dot(terms.reshape(consumers * items, count), coefficients)
    return index.reshape(consumers, items)


def linear_index(terms: Floats, coefficients: Floats) -> Floats:
    """Terms of shape (consumers or 1, items, k), times each consumer's own k coefficients."""
    index: Floats = coefficients @ terms[0].T if len(terms) == 1 else np.einsum("ijk,ik->ij", terms, coefficients)
    return index
