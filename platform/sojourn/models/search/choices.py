"""Purchase chances in one market, and their derivatives. Arrays are (consumers, products) unless noted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from sojourn.kernels.search.layout import Means, Pairs
from sojourn.kernels.search.products import pool, spread
from sojourn.models.search.rows import Ints
from sojourn.models.search.sets import Summation
from sojourn.statistics.arrays import Floats


@dataclass(frozen=True)
class Logit:
    """Full information; or the weight ½, where a cost c only takes log(1 + exp(c)) from the utility of its products."""

    weights: Floats  # (consumers,)
    bought: Floats
    log_value: Floats  # (consumers,)

    @classmethod
    def of(cls, weights: Floats, utility: Floats) -> Self:
        top = np.maximum(utility.max(axis=1), 0)
        worth = np.exp(utility - top[:, None])
        total = np.exp(-top) + worth.sum(axis=1)
        worth /= total[:, None]
        return cls(weights, worth, top + np.log(total))

    def by_utility(self, slope: Floats | None = None, fixed_sets: bool = False) -> Floats:
        """∂ share_j / ∂ z_k, where `slope` is ∂ utility_k / ∂ z_k."""
        moved = self.bought if slope is None else self.bought * slope
        return np.asarray(np.diag(self.weights @ moved) - (self.bought.T * self.weights) @ moved)

    def along(self, change: Floats) -> Floats:
        """The change of the shares, of the shape (products,), for this change of the utilities."""
        moved = self.bought * change
        shares: Floats = self.weights @ moved - (self.weights * moved.sum(axis=1)) @ self.bought
        return shares


@dataclass(frozen=True)
class Searching:
    """Any weight."""

    weights: Floats
    offsets: Ints  # (firms + 1,) into products
    within: Floats  # each product's chance, given that its firm sells
    power: float
    means: Means
    pairs: Pairs

    @classmethod
    def of(
        cls, weights: Floats, offsets: Ints, utility: Floats, cost: Floats, power: float, how: Summation, nonempty: bool
    ) -> Self:
        """`cost` has the shape (consumers, firms)."""
        consumers, products = utility.shape
        groups = np.append(np.arange(consumers)[:, None] * products + offsets[:-1], utility.size)
        value, within = pool(groups, utility.ravel())
        means, pairs = how.pairs(value.reshape(cost.shape), cost, power, nonempty)
        return cls(weights, offsets, within.reshape(utility.shape), power, means, pairs)

    @cached_property
    def firm(self) -> Ints:
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @cached_property
    def bought(self) -> Floats:
        bought: Floats = self.pairs.shares[:, self.firm] * self.within
        return bought

    @property
    def log_value(self) -> Floats:
        return self.means.log_value

    def by_utility(self, slope: Floats | None = None, fixed_sets: bool = False) -> Floats:
        """As `Logit.by_utility`. With `fixed_sets`, consumers search as if z had not changed."""
        slope = np.ones(self.within.shape) if slope is None else slope
        cross = -self.pairs.bought_bought if fixed_sets else self._by_value
        return np.asarray(np.diag(self.weights @ (self.bought * slope)) + self._spread(cross, self.within * slope))

    def by_cost(self, slope: Floats) -> Floats:
        """∂ share_j / ∂ z_k, where `slope` is ∂ (the cost of k's firm) / ∂ z_k."""
        return self._spread(self._by_cost, np.broadcast_to(slope, self.within.shape).copy())

    def along(self, change: Floats) -> Floats:
        by_firm = np.add.reduceat(self.within * change, self.offsets[:-1], axis=1)
        cross = self._gather(np.einsum("ifg,ig->if", self._by_value, by_firm))
        return np.asarray(self.weights @ (self.bought * change) + cross)

    def along_cost(self, change: Floats) -> Floats:
        """The same for a change of the costs, of the shape (consumers, firms)."""
        return self._gather(np.einsum("ifg,ig->if", self._by_cost, change))

    def along_power(self) -> Floats:
        return self._gather(self.pairs.bought_value - self.pairs.shares * self.means.log_value[:, None])

    @cached_property
    def _by_value(self) -> Floats:
        """∂ (firm f sells) / ∂ log e_g, less the diagonal term that a firm's own size gives."""
        outer = self.pairs.shares[:, :, None] * self.means.bought[:, None, :]
        return np.asarray((self.power - 1) * self.pairs.bought_bought - self.power * outer)

    @cached_property
    def _by_cost(self) -> Floats:
        outer: Floats = self.pairs.shares[:, :, None] * self.means.searched[:, None, :]
        return outer - self.pairs.bought_searched

    def _spread(self, by_firm: Floats, right: Floats) -> Floats:
        return spread(self.within * self.weights[:, None], by_firm, right, self.firm)

    def _gather(self, by_firm: Floats) -> Floats:
        shares: Floats = self.weights @ (by_firm[:, self.firm] * self.within)
        return shares


def handicap(cost: Floats) -> Floats:
    """log(1 + exp(c)): minus the log of the chance that a firm of no value is searched."""
    values: Floats = -special.log_expit(-cost)
    return values
