"""One market at known coefficients: price derivatives, markups, surplus and equilibrium (the paper's appendix D)."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from sojourn.models.search.data.market import Market, markets_of
from sojourn.models.search.encoding.encoding import Coefficients
from sojourn.models.search.estimation.choices import Choices, LogitChoices, SearchChoices
from sojourn.models.search.estimation.consideration import Summation
from sojourn.models.search.estimation.inversion import invert
from sojourn.models.search.fitted import FittedModel
from sojourn.models.search.inputs.rows import Rows
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Array, Floats

DIFFERENCE_STEP = 1e-5  # relative, to differentiate a formula; the result is exact for one that is linear or quadratic
MAX_PRICE_STEPS = 1000


@dataclass(frozen=True)
class MarketDemand:
    """Demand in one market. A Jacobian has a row for each share, and a column for the product that changes."""

    market: Market
    coefficients: Coefficients
    linear: Floats
    unobserved: Floats  # (products,) ξ, with any absorbed effects
    cost_factor: float = 1.0  # multiplies every search cost
    full_information: bool = False  # everyone sees every firm, whatever the model says

    @classmethod
    def matching_shares(cls, market: Market, coefficients: Coefficients, linear: Floats) -> Self:
        """The demand whose ξ gives the market its observed shares (equations 24 and 25)."""
        with np.errstate(all="ignore"):
            mean_utility = invert(market.encoding.with_exact_sums(), market, coefficients).mean_utility
        if not np.isfinite(mean_utility).all():
            raise InputError(f"No mean utilities give the shares of {market} at these search costs. Check its shares.")
        return cls(market, coefficients, linear, mean_utility - market.linear_terms @ linear)

    def with_columns(self, changed: Mapping[str, Array]) -> Self:
        """The demand with new values in some columns, and the same ξ."""
        return replace(self, market=self.market.with_columns(changed))

    @property
    def mean_utility(self) -> Floats:
        """Each product's δ_j."""
        return np.asarray(self.market.linear_terms @ self.linear + self.unobserved)

    @property
    def utility(self) -> Floats:
        """The utilities δ_ij, with shape (consumers, products)."""
        return np.asarray(self.mean_utility + self.market.individual_utility(self.coefficients))

    @cached_property
    def choices(self) -> Choices:
        """The consumers' purchase probabilities, by exact sums."""
        market = self.market
        if self.full_information or not market.encoding.cost:
            return LogitChoices.of(market.weights, self.utility)
        cost = market.costs(self.coefficients)[0] * self.cost_factor
        nonempty = market.kind == "search" and market.encoding.spec.at_least_one_search
        power = self.coefficients.power
        return SearchChoices.of(market.weights, market.offsets, self.utility, cost, power, Summation(), nonempty)

    @property
    def shares(self) -> Floats:
        """Each product's market share (equation 9)."""
        return self.market.weights @ self.choices.bought

    @property
    def searched(self) -> Floats:
        """The share of consumers who search each product's firm."""
        if isinstance(self.choices, LogitChoices):
            return np.ones(len(self.market))
        by_firm: Floats = np.average(self.choices.means.searched, axis=0, weights=self.market.weights)
        return by_firm[self.market.firm]

    def jacobian(self, column: str | None, fixed_sets: bool) -> Floats:
        """The Jacobian of the shares in a column of the products, or with None in their utilities.

        With `fixed_sets`, search does not respond (equation A31).
        """
        if column is None:
            return self.choices.utility_jacobian(None, fixed_sets)
        jacobian = self.choices.utility_jacobian(self._marginal_utility(column), fixed_sets)
        cost = self.market.encoding.cost
        is_in_cost = cost is not None and any(column in cost.uses(term) for term in cost.terms)
        if is_in_cost and not fixed_sets and isinstance(self.choices, SearchChoices):
            up, down, distance = self._perturbed(column)
            by_term = (up.market.product_cost_terms() - down.market.product_cost_terms()) / distance[:, None]
            index_derivative = (by_term * self.market.cost_coefficients(self.coefficients)[:, None]).sum(axis=2)
            jacobian += self.choices.cost_jacobian(index_derivative * self._cost_by_index)
        return jacobian

    def markups(self) -> Floats:
        """Price less marginal cost, if owners set prices that customers see only once they have searched."""
        try:
            return np.linalg.solve(-self._ownership * self.jacobian("price", fixed_sets=True).T, self.shares)
        except np.linalg.LinAlgError:
            return np.full(len(self.market), np.nan)

    def equilibrium(self, marginal_costs: Floats) -> Self:
        """The same market at the Bertrand-Nash prices, from which no owner gains by departing unseen."""
        demand = self
        step_size = 1.0
        last_step = None
        typical_price = np.abs(self.market.columns["price"]).mean() or 1.0
        for _ in range(MAX_PRICE_STEPS):
            with np.errstate(all="ignore"):
                step = demand._price_step(marginal_costs)
            if not np.isfinite(step).all() or (demand._marginal_utility("price").mean(axis=0) >= 0).any():
                break
            if np.abs(step).max() < 1e-9 * typical_price:
                return demand
            if last_step is not None:  # Barzilai and Borwein's step size, within what is safe
                fall = last_step - step
                step_size = float(np.clip(step_size * (last_step @ fall) / (fall @ fall + 1e-300), 0.25, 4.0))
            step_size = min(step_size, max(1.0, 0.1 * typical_price / np.abs(step).max()))
            demand = demand.with_columns({"price": demand.market.columns["price"] + step_size * step})
            last_step = step
        raise InputError(
            f"No equilibrium prices were found for {self.market}. Check that demand falls as price rises, "
            "or keep prices as they are with equilibrium=false."
        )

    def surplus(self) -> tuple[float, float]:
        """Consumer surplus per consumer: from what is bought, and net of search costs.

        It is in money if there is a price, and else in utility. At the weight 0, costs are on no common scale with
        utility, and the net surplus is NaN.
        """
        choices = self.choices
        weights = self.market.weights
        if self.market.encoding.has_price:
            weights = weights / -np.average(self._marginal_utility("price"), axis=1, weights=choices.bought + 1e-300)
        gross = float(weights @ choices.log_value)
        if isinstance(choices, LogitChoices):
            return gross, gross
        if not self.coefficients.power:
            return gross, np.nan
        return gross, float(weights @ choices.means.log_total) / self.coefficients.power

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
        return np.asarray(self.cost_effects() / price_effects[:, None])

    def _own_firm_effects(self, jacobian: Floats) -> Floats:
        """The change of each firm's share as all its own products change."""
        starts = self.market.offsets[:-1]
        return np.diag(np.add.reduceat(np.add.reduceat(jacobian, starts), starts, axis=1))

    def _price_step(self, marginal_costs: Floats) -> Floats:
        """The first-order conditions, scaled into the fixed-point step of Morrow and Skerlos."""
        marginal_utility = self._marginal_utility("price")
        margins = self.market.columns["price"] - marginal_costs
        jacobian = self.choices.utility_jacobian(marginal_utility, fixed_sets=True)
        profit_gradient = self.shares + (self._ownership * jacobian.T) @ margins
        return np.asarray(-profit_gradient / (self.market.weights @ (self.choices.bought * marginal_utility)))

    @property
    def _ownership(self) -> Floats:
        """The matrix that is 1 where two products have the same owner."""
        owner = pd.factorize(self.market.columns["owner"])[0]
        return np.asarray(owner[:, None] == owner, float)

    @property
    def _cost_by_index(self) -> Floats:
        """The derivative of a firm's cost in the cost formula's value for one product: (consumers, products)."""
        cost_derivative = self.market.costs(self.coefficients)[1]
        by_firm: Floats = cost_derivative * self.cost_factor / np.diff(self.market.offsets)
        return by_firm[:, self.market.firm]

    @cached_property
    def _marginal_utilities(self) -> dict[str, Floats]:
        """The cache of `_marginal_utility`, which a copy with other columns does not share."""
        return {}

    def _marginal_utility(self, column: str) -> Floats:
        """The derivative of the utilities in a column, with shape (consumers, products)."""
        if column not in self._marginal_utilities:
            up, down, distance = self._perturbed(column)
            self._marginal_utilities[column] = (up.utility - down.utility) / distance
        return self._marginal_utilities[column]

    def _perturbed(self, column: str) -> tuple[Self, Self, Floats]:
        """For a central difference: the demand with a column a little higher, a little lower, and their distance."""
        values = self.market.columns[column]
        step = DIFFERENCE_STEP * np.where(values == 0, np.abs(values).max() or 1.0, np.abs(values))
        return self.with_columns({column: values + step}), self.with_columns({column: values - step}), 2 * step


UnobservedQuality = Callable[[Market], Floats]  # ξ of each product of a market that has no shares


def market_demands(
    model: FittedModel, rows: Rows, unobserved: UnobservedQuality | None = None
) -> Iterator[MarketDemand]:
    """The demand in each market of a shard. ξ matches a market's shares; with none, it is `unobserved`, or else 0."""
    linear = np.array(model.linear)
    for market in markets_of(model.encoding, rows):
        if market.kind == "market" and "share" in market.columns:
            yield MarketDemand.matching_shares(market, model.coefficients, linear)
        elif market.kind == "market" and unobserved:
            yield MarketDemand(market, model.coefficients, linear, unobserved(market))
        else:
            yield MarketDemand(market, model.coefficients, linear, np.zeros(len(market)))
