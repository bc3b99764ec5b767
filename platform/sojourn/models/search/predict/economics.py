"""One market at known coefficients: its shares, their derivatives, and markups (the paper's appendix D)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from sojourn.models.search.data.market import Market, linear_index, shared_index
from sojourn.models.search.encoding.encoding import Coefficients
from sojourn.models.search.encoding.tastes import Tastes
from sojourn.models.search.estimation.choices import Choices, LogitChoices, SearchChoices
from sojourn.models.search.estimation.consideration import Summation
from sojourn.models.search.estimation.forced_choice import lift
from sojourn.models.search.estimation.inversion import invert
from sojourn.models.search.fitted import FittedModel
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Array, Floats


@dataclass(frozen=True)
class MarketDemand:
    """Demand in one market. A Jacobian has a row for each share, and a column for the product that changes."""

    market: Market
    coefficients: Coefficients
    linear: Floats
    unobserved: Floats  # (products,) ξ, with any absorbed effects
    cost_factor: float = 1.0  # multiplies every search cost
    full_information: bool = False  # everyone sees every firm, whatever the model says
    price_shift: Floats | None = None  # (products,) added to the market's prices, if utility is linear in them

    @classmethod
    def matching_shares(
        cls, market: Market, coefficients: Coefficients, linear: Floats, shares: Floats | None = None
    ) -> Self:
        """The demand whose ξ gives the market these shares, by default the observed ones (equations 24 and 25)."""
        encoding = market.encoding
        if encoding.spec.method != "exact":
            encoding = encoding.with_exact_sums()
        with np.errstate(all="ignore"):
            mean_utility = invert(encoding, market, coefficients, shares).mean_utility
        if not np.isfinite(mean_utility).all():
            raise InputError(f"No mean utilities give the shares of {market} at these search costs. Check its shares.")
        return cls(market, coefficients, linear, mean_utility - market.linear_terms @ linear)

    def under(self, model: FittedModel) -> Self:
        """The demand at other coefficients. A market keeps its shares, by another ξ; a search has no ξ."""
        linear = np.array(model.linear)
        if self.market.kind == "market":
            return self.matching_shares(self.market, model.coefficients, linear, self.shares)
        return replace(self, coefficients=model.coefficients, linear=linear)

    def with_columns(self, changed: Mapping[str, Array]) -> Self:
        """The demand with new values in some columns, and the same ξ."""
        price_shift = None if "price" in changed else self.price_shift
        return replace(self, market=self.market.with_columns(changed), price_shift=price_shift)

    def at_prices(self, price: Floats) -> Self:
        """The demand at other prices. If utility is linear in them, the formulas need not be worked out again."""
        if self.market.encoding.is_linear_in_price:
            return replace(self, price_shift=price - self.market.columns["price"])
        return self.with_columns({"price": price})

    @property
    def price(self) -> Floats:
        """Each product's price."""
        price: Floats = self.market.columns["price"]
        return price if self.price_shift is None else price + self.price_shift

    @property
    def mean_utility(self) -> Floats:
        """Each product's δ_j, at the market's own prices."""
        return np.asarray(self.market.linear_terms @ self.linear + self.unobserved)

    @cached_property
    def utility(self) -> Floats:
        """The utilities δ_ij, with shape (consumers, products)."""
        utility = self.mean_utility + self.market.individual_utility(self.coefficients)
        if self.price_shift is not None:
            utility = utility + self.marginal_utility("price") * self.price_shift
        return np.asarray(utility)

    @cached_property
    def lift(self) -> Floats:
        """What `choices` adds to each consumer's utilities, so that with no outside option nobody takes it."""
        if self.market.encoding.outside_option:
            return np.zeros(len(self.utility))
        return lift(self.utility.min(axis=1), self.utility.max(axis=1))

    @property
    def has_search(self) -> bool:
        """Whether consumers have to search."""
        return self.market.encoding.cost is not None and not self.full_information

    @cached_property
    def costs(self) -> Floats:
        """The search costs, with shape (consumers, firms)."""
        return self.market.costs(self.coefficients)[0] * self.cost_factor

    @cached_property
    def choices(self) -> Choices:
        """The consumers' purchase probabilities, by exact sums."""
        market = self.market
        utility = self.utility + self.lift[:, None]
        if not self.has_search:
            return LogitChoices.of(market.weights, utility)
        nonempty = market.kind == "search" and market.encoding.nonempty
        power = self.coefficients.power
        return SearchChoices.of(market.weights, market.offsets, utility, self.costs, power, Summation(), nonempty)

    @cached_property
    def shares(self) -> Floats:
        """Each product's market share (equation 9)."""
        return self.market.weights @ self.choices.bought

    @property
    def searched(self) -> Floats:
        """The share of consumers who search each product's firm."""
        if isinstance(self.choices, LogitChoices):
            return np.ones(len(self.market))
        weights = self.market.weights
        by_firm: Floats = weights @ self.choices.means.searched / weights.sum()
        return by_firm[self.market.firm]

    def marginal_utility(self, column: str) -> Floats:
        """The derivative of the utilities in a column, with shape (consumers, products)."""
        if column not in self._marginal_utilities:
            tastes = Tastes.of(self.market.encoding, self.coefficients, self.market.nodes).deviations
            random = linear_index(self.market.slopes(column).random, tastes)
            self._marginal_utilities[column] = self.marginal_utility_at_mean_tastes(column) + random
        return self._marginal_utilities[column]

    def marginal_utility_at_mean_tastes(self, column: str) -> Floats:
        """The same with each random coefficient at its mean, with shape (consumers or 1, products)."""
        slopes = self.market.slopes(column)
        return np.asarray(slopes.linear @ self.linear + shared_index(slopes.utility, self.coefficients.utility))

    def jacobian(self, column: str | None, fixed_sets: bool) -> Floats:
        """The Jacobian of the shares in a column of the products, or with None in their utilities.

        With `fixed_sets`, search does not respond (equation A31).
        """
        if column is None:
            return self.choices.utility_jacobian(None, fixed_sets)
        key = (column, fixed_sets or not self.has_search)
        if key not in self._jacobians:
            self._jacobians[key] = self._column_jacobian(*key)
        return self._jacobians[key]

    def _column_jacobian(self, column: str, fixed_sets: bool) -> Floats:
        jacobian = self.choices.utility_jacobian(self.marginal_utility(column), fixed_sets)
        if not fixed_sets and isinstance(self.choices, SearchChoices) and self.market.encoding.is_in_cost(column):
            by_term = self.market.slopes(column).product_cost
            index_derivative = (by_term * self.market.cost_coefficients(self.coefficients)[:, None]).sum(axis=2)
            jacobian += self.choices.cost_jacobian(index_derivative * self._cost_by_index)
        return jacobian

    @property
    def ownership(self) -> Floats:
        """The matrix that is 1 where two products have the same owner."""
        owner = pd.factorize(self.market.columns["owner"])[0]
        return np.asarray(owner[:, None] == owner, float)

    @property
    def has_captives(self) -> bool:
        """Whether some consumers must buy from one owner at any price, so that no price maximises its profit."""
        return not self.market.encoding.outside_option and (self.has_search or bool(self.ownership.all()))

    def markups(self) -> Floats:
        """Price less marginal cost, if owners set prices that customers see only once they have searched."""
        undefined = np.full(len(self.market), np.nan)
        if self.has_captives:
            return undefined
        try:
            return np.linalg.solve(-self.ownership * self.jacobian("price", fixed_sets=True).T, self.shares)
        except np.linalg.LinAlgError:
            return undefined

    @cached_property
    def cost_effects(self) -> Floats:
        """The derivative of each firm's share in its own value of each term of cost, with shape (firms, terms)."""
        assert isinstance(self.choices, SearchChoices)
        effects = []
        for coefficient in self.market.cost_coefficients(self.coefficients).T:
            jacobian = self.choices.cost_jacobian(self._cost_by_index * coefficient[:, None])
            effects.append(self._own_firm_effects(jacobian))
        return np.column_stack(effects)

    def search_costs(self) -> Floats:
        """The cut in all of a firm's prices that makes up for one more unit of a term, with shape (firms, terms)."""
        price_effects = self._own_firm_effects(self.jacobian("price", fixed_sets=False))
        return np.asarray(self.cost_effects / price_effects[:, None])

    def _own_firm_effects(self, jacobian: Floats) -> Floats:
        """The change of each firm's share as all its own products change."""
        starts = self.market.offsets[:-1]
        return np.diag(np.add.reduceat(np.add.reduceat(jacobian, starts), starts, axis=1))

    @cached_property
    def _cost_by_index(self) -> Floats:
        """The derivative of a firm's cost in the cost formula's value for one product: (consumers, products)."""
        cost_derivative = self.market.costs(self.coefficients)[1]
        by_firm: Floats = cost_derivative * self.cost_factor / np.diff(self.market.offsets)
        return by_firm[:, self.market.firm]

    @cached_property
    def _marginal_utilities(self) -> dict[str, Floats]:
        """The cache of `marginal_utility`, which a copy with other columns does not share."""
        return {}

    @cached_property
    def _jacobians(self) -> dict[tuple[str, bool], Floats]:
        """The same for `jacobian`."""
        return {}
