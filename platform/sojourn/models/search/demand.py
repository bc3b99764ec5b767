"""One market at known coefficients: price derivatives, markups, welfare and equilibrium."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from sojourn.models.search.choices import Logit, Searching
from sojourn.models.search.inversion import invert
from sojourn.models.search.market import Market
from sojourn.models.search.sets import Summation
from sojourn.models.search.terms import Coefficients
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Floats

STEP = 1e-5  # relative, to differentiate a formula; the result is exact for one that is linear or quadratic
MAX_PRICE_STEPS = 1000


@dataclass(frozen=True)
class Demand:
    """Matrices of derivatives have a row for each product's share and a column for the product that changes."""

    market: Market
    at: Coefficients
    linear: Floats
    unobserved: Floats  # (products,) ξ, with any absorbed effects
    cost_factor: float = 1.0
    informed: bool = False  # everyone sees every firm, whatever the model says

    @classmethod
    def matching_shares(cls, market: Market, at: Coefficients, linear: Floats) -> Self:
        with np.errstate(all="ignore"):
            mean = invert(market.terms.exactly(), market, at).mean
        if not np.isfinite(mean).all():
            raise InputError(f"No mean utilities give the shares of {market} at these search costs. Check its shares.")
        return cls(market, at, linear, mean - market.linear_terms @ linear)

    def with_columns(self, changed: Mapping[str, Any]) -> Self:
        return replace(self, market=self.market.with_columns(changed))

    @property
    def mean(self) -> Floats:
        return np.asarray(self.market.linear_terms @ self.linear + self.unobserved)

    @property
    def utility(self) -> Floats:
        return np.asarray(self.mean + self.market.personal_utility(self.at))

    @cached_property
    def choices(self) -> Logit | Searching:
        market = self.market
        if self.informed or not market.terms.cost:
            return Logit.of(market.weights, self.utility)
        cost = market.costs(self.at)[0] * self.cost_factor
        nonempty = market.kind == "search" and market.terms.spec.at_least_one_search
        return Searching.of(market.weights, market.offsets, self.utility, cost, self.at.power, Summation(), nonempty)

    @property
    def shares(self) -> Floats:
        return self.market.weights @ self.choices.bought

    @property
    def searched(self) -> Floats:
        """The share of consumers who search each product's firm."""
        if isinstance(self.choices, Logit):
            return np.ones(len(self.market))
        by_firm: Floats = np.average(self.choices.means.searched, 0, self.market.weights)
        return by_firm[self.market.firm]

    def derivatives(self, column: str | None, fixed_sets: bool) -> Floats:
        """Of the shares in a product's column, or in its utility. With `fixed_sets`, search does not respond."""
        if column is None:
            return self.choices.by_utility(None, fixed_sets)
        total = self.choices.by_utility(self._utility_slope(column), fixed_sets)
        cost = self.market.terms.cost
        if (
            isinstance(self.choices, Searching)
            and not fixed_sets
            and cost
            and any(column in cost.uses(t) for t in cost.terms)
        ):
            up, down, step = self._nudged(column)
            rows = (up.market.cost_rows() - down.market.cost_rows()) / step[:, None]
            total += self.choices.by_cost(
                (rows * self.market.cost_coefficients(self.at)[:, None]).sum(axis=2) * self._pass_on
            )
        return total

    def markups(self) -> Floats:
        """Price less marginal cost, if owners set prices that customers see only once they have searched."""
        try:
            return np.linalg.solve(-self._same_owner * self.derivatives("price", fixed_sets=True).T, self.shares)
        except np.linalg.LinAlgError:
            return np.full(len(self.market), np.nan)

    def equilibrium(self, marginal_costs: Floats) -> Self:
        """The same market at prices from which no owner gains by departing unseen."""
        there, stride, last = self, 1.0, None
        unit = np.abs(self.market.columns["price"]).mean() or 1.0
        for _ in range(MAX_PRICE_STEPS):
            with np.errstate(all="ignore"):
                step = there._price_step(marginal_costs)
            if not np.isfinite(step).all() or (there._utility_slope("price").mean(axis=0) >= 0).any():
                break
            if np.abs(step).max() < 1e-9 * unit:
                return there
            if last is not None:  # Barzilai and Borwein's length, within what is safe
                fall = last - step
                stride = float(np.clip(stride * (last @ fall) / (fall @ fall + 1e-300), 0.25, 4.0))
            stride = min(stride, max(1.0, 0.1 * unit / np.abs(step).max()))
            there, last = there.with_columns({"price": there.market.columns["price"] + stride * step}), step
        raise InputError(
            f"No equilibrium prices were found for {self.market}. Check that demand falls as price rises, "
            "or keep prices as they are with equilibrium=false."
        )

    def surplus(self) -> tuple[float, float]:
        """Per consumer, from what is bought, and net of search costs. In money if there is a price, else in utility.

        At the weight 0, costs are on no common scale with utility, and the net surplus is NaN.
        """
        choices, weights = self.choices, self.market.weights
        if self.market.terms.has_price:
            weights = weights / -np.average(self._utility_slope("price"), 1, choices.bought + 1e-300)
        gross = float(weights @ choices.log_value)
        if isinstance(choices, Logit):
            return gross, gross
        return gross, float(weights @ choices.means.log_total) / self.at.power if self.at.power else np.nan

    def cost_effects(self) -> Floats:
        """(firms, cost terms): the derivative of a firm's share in its own value of the term."""
        assert isinstance(self.choices, Searching)
        slopes = [self._pass_on * term[:, None] for term in self.market.cost_coefficients(self.at).T]
        return np.column_stack([self._own(self.choices.by_cost(slope)) for slope in slopes])

    def search_costs(self) -> Floats:
        """(firms, cost terms): the cut in all of a firm's prices that makes up for one more unit of the term."""
        return np.asarray(self.cost_effects() / self._own(self.derivatives("price", fixed_sets=False))[:, None])

    def _own(self, derivatives: Floats) -> Floats:
        """(firms,): the change of each firm's share as all its own products change."""
        starts = self.market.offsets[:-1]
        return np.diag(np.add.reduceat(np.add.reduceat(derivatives, starts), starts, axis=1))

    def _price_step(self, marginal_costs: Floats) -> Floats:
        """The first-order conditions, scaled into the fixed-point step of Morrow and Skerlos."""
        slope, margins = self._utility_slope("price"), self.market.columns["price"] - marginal_costs
        gains = self.shares + (self._same_owner * self.choices.by_utility(slope, fixed_sets=True).T) @ margins
        return np.asarray(-gains / (self.market.weights @ (self.choices.bought * slope)))

    @property
    def _same_owner(self) -> Floats:
        owner = pd.factorize(self.market.columns["owner"])[0]
        return np.asarray(owner[:, None] == owner, float)

    @property
    def _pass_on(self) -> Floats:
        """(consumers, products): the slope of a firm's cost in the cost formula's value for one of its products."""
        by_firm: Floats = self.market.costs(self.at)[1] * self.cost_factor / np.diff(self.market.offsets)
        return by_firm[:, self.market.firm]

    @cached_property
    def _slopes(self) -> dict[str, Floats]:
        return {}

    def _utility_slope(self, column: str) -> Floats:
        if column not in self._slopes:
            up, down, step = self._nudged(column)
            self._slopes[column] = (up.utility - down.utility) / step
        return self._slopes[column]

    def _nudged(self, column: str) -> tuple[Self, Self, Floats]:
        values = self.market.columns[column]
        step = STEP * np.where(values == 0, np.abs(values).max() or 1.0, np.abs(values))
        return self.with_columns({column: values + step}), self.with_columns({column: values - step}), 2 * step
