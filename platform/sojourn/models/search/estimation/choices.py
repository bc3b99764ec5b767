"""Purchase probabilities in one market, and the derivatives of its shares.

Arrays have the shape (consumers, products) unless noted. A Jacobian has a row for each product's share, and a column
for the product that changes. A directional derivative has an entry for each product's share.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sojourn.kernels.search.layout import PairMeans, SetMeans
from sojourn.kernels.search.products import expand_to_products, inclusive_values
from sojourn.models.search.estimation.consideration import Summation
from sojourn.statistics.arrays import Floats, Integers


@dataclass(frozen=True)
class LogitChoices:
    """Choices under full information; or at the weight ½, where costs only lower utility (equation 10)."""

    weights: Floats  # (consumers,)
    bought: Floats  # the purchase probabilities s_ij
    log_value: Floats  # (consumers,) log X

    @classmethod
    def of(cls, weights: Floats, utility: Floats) -> Self:
        """The choices of consumers with these utilities, whose outside option has the utility 0."""
        largest = np.maximum(utility.max(axis=1), 0)
        exp_utility = utility - largest[:, None]
        np.exp(exp_utility, out=exp_utility)
        total = np.exp(-largest) + exp_utility.sum(axis=1)
        exp_utility /= total[:, None]
        return cls(weights, exp_utility, largest + np.log(total))

    def utility_jacobian(self, chain: Floats | None = None, fixed_sets: bool = False) -> Floats:
        """The Jacobian of the shares in utility, or in z if `chain` is ∂ utility / ∂ z. There are no sets to fix."""
        if chain is None:  # a matrix times its own transpose takes half the time
            scaled = self.bought * np.sqrt(self.weights)[:, None]
            return np.asarray(np.diag(self.weights @ self.bought) - scaled.T @ scaled)
        weighted = self.bought * chain
        return np.asarray(np.diag(self.weights @ weighted) - (self.bought.T * self.weights) @ weighted)

    def along_utility(self, direction: Floats) -> Floats:
        """The derivative of the shares as the utilities move in this direction."""
        weighted = self.bought * direction
        derivative: Floats = self.weights @ weighted - (self.weights * weighted.sum(axis=1)) @ self.bought
        return derivative

    def along_tastes(self, terms: Floats, tastes: Floats) -> Floats:
        """`along_utility` for each of k directions tastes_ik · terms_jk, with shape (k, products)."""
        weighted = tastes.T * self.weights
        derivatives: Floats = terms.T * (weighted @ self.bought) - (weighted * (self.bought @ terms).T) @ self.bought
        return derivatives


@dataclass(frozen=True)
class SearchChoices:
    """Choices with search, at any weight (equation 8)."""

    weights: Floats  # (consumers,)
    offsets: Integers  # (firms + 1,) into products
    within_firm: Floats  # each product's probability, given that its firm sells
    power: float
    means: SetMeans
    pairs: PairMeans

    @classmethod
    def of(
        cls,
        weights: Floats,
        offsets: Integers,
        utility: Floats,
        cost: Floats,
        power: float,
        summation: Summation,
        nonempty: bool,
    ) -> Self:
        """The choices of consumers with these utilities, and with these costs of shape (consumers, firms)."""
        consumers, products = utility.shape
        flat_offsets = np.append(np.arange(consumers)[:, None] * products + offsets[:-1], utility.size)
        value, within_firm = inclusive_values(flat_offsets, utility.ravel())
        means, pairs = summation.pairs(value.reshape(cost.shape), cost, power, nonempty)
        return cls(weights, offsets, within_firm.reshape(utility.shape), power, means, pairs)

    @cached_property
    def firm(self) -> Integers:
        """The number of each product's firm."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @cached_property
    def bought(self) -> Floats:
        """The purchase probabilities s_ij."""
        bought: Floats = self.pairs.shares[:, self.firm] * self.within_firm
        return bought

    @property
    def log_value(self) -> Floats:
        """Each consumer's mean of log X over the sets, which is the expected utility of the purchase."""
        return self.means.log_value

    def utility_jacobian(self, chain: Floats | None = None, fixed_sets: bool = False) -> Floats:
        """The Jacobian of the shares in utility, or in z if `chain` is ∂ utility / ∂ z.

        With `fixed_sets`, consumers search as if nothing had changed (equation A31).
        """
        if chain is None:
            chain = np.ones(self.within_firm.shape)
        by_firm = -self.pairs.bought_bought if fixed_sets else self._firm_value_jacobian
        own = np.diag(self.weights @ (self.bought * chain))
        return np.asarray(own + self._product_jacobian(by_firm, self.within_firm * chain))

    def cost_jacobian(self, chain: Floats) -> Floats:
        """The Jacobian of the shares in z, where `chain` is ∂ (the cost of k's firm) / ∂ z_k."""
        return self._product_jacobian(self._firm_cost_jacobian, np.broadcast_to(chain, self.within_firm.shape).copy())

    def along_utility(self, direction: Floats) -> Floats:
        """The derivative of the shares as the utilities move in this direction."""
        by_firm = np.add.reduceat(self.within_firm * direction, self.offsets[:-1], axis=1)
        through_firms = self._to_shares(np.einsum("ifg,ig->if", self._firm_value_jacobian, by_firm))
        return np.asarray(self.weights @ (self.bought * direction) + through_firms)

    def along_cost(self, direction: Floats) -> Floats:
        """The derivative of the shares as the costs move in this direction, of shape (consumers, firms)."""
        return self._to_shares(np.einsum("ifg,ig->if", self._firm_cost_jacobian, direction))

    def along_power(self) -> Floats:
        """The derivative of the shares in the power a."""
        return self._to_shares(self.pairs.bought_value - self.pairs.shares * self.means.log_value[:, None])

    @cached_property
    def _firm_value_jacobian(self) -> Floats:
        """∂ P(firm f sells) / ∂ log e_g for each consumer, less the diagonal term that a firm's own size gives."""
        outer = self.pairs.shares[:, :, None] * self.means.bought[:, None, :]
        return np.asarray((self.power - 1) * self.pairs.bought_bought - self.power * outer)

    @cached_property
    def _firm_cost_jacobian(self) -> Floats:
        """∂ P(firm f sells) / ∂ c_g for each consumer."""
        outer: Floats = self.pairs.shares[:, :, None] * self.means.searched[:, None, :]
        return outer - self.pairs.bought_searched

    def _product_jacobian(self, firm_jacobian: Floats, chain: Floats) -> Floats:
        return expand_to_products(self.within_firm * self.weights[:, None], firm_jacobian, chain, self.firm)

    def _to_shares(self, by_firm: Floats) -> Floats:
        """Values of shape (consumers, firms), divided among each firm's products and summed over the consumers."""
        shares: Floats = self.weights @ (by_firm[:, self.firm] * self.within_firm)
        return shares


Choices = LogitChoices | SearchChoices
