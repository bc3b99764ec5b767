"""Individual searches as flat arrays: their likelihood, its scores, and the chances that the model gives them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from sojourn.kernels.search.enumeration import smallest_sets
from sojourn.kernels.search.layout import Firms
from sojourn.kernels.search.products import pool
from sojourn.models.search.draws import Tickets, normals, shifts_of, tickets_of
from sojourn.models.search.rows import NUMBER, POSITION, Ints, Mask, offsets_of, search_ids
from sojourn.models.search.sets import Summation
from sojourn.models.search.terms import Coefficients, Terms, known_matrix
from sojourn.statistics.arrays import Floats


class Draw(NamedTuple):
    """All searches, at one draw of their random coefficients."""

    firms: Firms
    utility: Floats  # (options,)
    within: Floats  # (options,) the chance of each, given that its firm sells
    cost_slope: Floats  # (firms,) κ′
    nodes: Floats  # (searches, dimensions)


class Chances(NamedTuple):
    searched: Floats  # (options,)
    bought: Floats  # (options,)
    sizes: Floats  # (searches, 3) of searching no firm, one and two; zero unless asked for


@dataclass(frozen=True)
class Searches:
    """A search lists firms, and a firm lists options."""

    firm_offsets: Ints  # (searches + 1,) into firms
    option_offsets: Ints  # (firms + 1,) into options
    utility_terms: Floats  # (options, free terms)
    random_terms: Floats  # (options, random terms)
    cost_terms: Floats  # (firms, terms): the mean over the firm's options
    searched: Mask  # (firms,)
    bought: Mask  # (options,)
    product: Ints  # (options,) rows of the shard's markets; empty if it has none
    shifts: Ints  # (searches, dimensions) of each one's quasi-random draws
    clusters: Tickets  # (searches,)

    @classmethod
    def of(cls, terms: Terms, options: pd.DataFrame) -> Self:
        rows, firms = offsets_of(options[NUMBER]), offsets_of(options[NUMBER], options["firm"])
        tickets = clusters = tickets_of(search_ids(options.iloc[rows[:-1]]), terms.seed)
        if terms.spec.cluster in options and POSITION not in options:
            clusters = tickets_of(options[terms.spec.cluster].iloc[rows[:-1]], terms.seed)
        costs = known_matrix(terms.cost, terms.free["cost"], options)
        searched, bought = (
            options[name].to_numpy(bool) if name in options else np.zeros(len(options), bool)
            for name in ("searched", "bought")
        )
        return cls(
            firm_offsets=np.searchsorted(firms, rows),
            option_offsets=firms,
            utility_terms=known_matrix(terms.utility, terms.free_utility, options),
            random_terms=known_matrix(terms.utility, terms.spec.random_utility, options),
            cost_terms=np.add.reduceat(costs, firms[:-1]) / np.diff(firms)[:, None],
            searched=searched[firms[:-1]],
            bought=bought,
            product=options[POSITION].to_numpy(np.int64) if POSITION in options else np.empty(0, np.int64),
            shifts=shifts_of(tickets, terms.dimensions),
            clusters=clusters,
        )

    def __len__(self) -> int:
        return len(self.clusters)

    @property
    def row_offsets(self) -> Ints:
        return self.option_offsets[self.firm_offsets]

    def scores(
        self, terms: Terms, at: Coefficients, mean: Floats | None = None, mean_slopes: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Each search's log likelihood, and its gradient in the optimiser's vector.

        With markets, `mean` is the mean utility of each of their products, and `mean_slopes` its gradient.
        """
        total, scores, count = np.full(len(self), -np.inf), np.zeros((len(self), len(terms.labels))), 0
        slopes = None if mean_slopes is None else mean_slopes[self.product]
        for draw in self._draws(terms, at, mean):
            value, gradient = self._given(terms, at.power, draw, slopes)
            total, count = np.logaddexp(total, value), count + 1
            scores += np.exp(value - total)[:, None] * (gradient - scores)  # a running mean, weighted by likelihood
        return total - np.log(count), scores

    def chances(self, terms: Terms, at: Coefficients, mean: Floats | None = None, sizes: bool = False) -> Chances:
        """Before anything about the search is known but its options. Always exact."""
        searched, bought, small, count = (
            np.zeros(len(self.bought)),
            np.zeros(len(self.bought)),
            np.zeros((len(self), 2)),
            0,
        )
        none, nonempty = np.zeros(len(self)), terms.spec.at_least_one_search
        for draw in self._draws(terms, at, mean):
            count += 1
            if terms.cost:
                means = Summation().means(draw.firms, at.power, nonempty)
                seen, sells = means.searched, means.bought
                if sizes:
                    smallest_sets(draw.firms, at.power, means.log_total, small)
                    none += 0 if nonempty else np.exp(-means.log_total)
            else:
                seen = np.ones(len(self.searched))
                sells = self._logit(draw.firms.value, seen)[1]
            searched += self._to_options(seen)
            bought += self._to_options(sells) * draw.within
        return Chances(searched / count, bought / count, np.column_stack([none, small]) / count)

    def _draws(self, terms: Terms, at: Coefficients, mean: Floats | None) -> Iterator[Draw]:
        base = self.utility_terms @ at.utility + (0 if mean is None else mean[self.product])
        base_index, random_costs = self.cost_terms @ at.cost, self.cost_terms[:, terms.random_costs]
        tastes, random = len(at.utility_sd), len(at.utility_sd) + len(at.cost_sd)
        for number in range(terms.spec.draws if random else 1):
            utility, index, nodes = base, base_index, np.empty((len(self), 0))
            if random:
                nodes = normals(self.shifts, terms.spec.draws, number)[:, :random]
                by_option = np.repeat(nodes[:, :tastes] * at.utility_sd, np.diff(self.row_offsets), axis=0)
                by_firm = np.repeat(nodes[:, tastes:] * at.cost_sd, np.diff(self.firm_offsets), axis=0)
                utility = base + np.einsum("jk,jk->j", self.random_terms, by_option)
                index = base_index + np.einsum("fk,fk->f", random_costs, by_firm)
            value, within = pool(self.option_offsets, utility)
            cost, cost_slope = terms.cost_of(index)
            yield Draw(Firms(self.firm_offsets, value, cost), utility, within, cost_slope, nodes)

    def _given(self, terms: Terms, power: float, draw: Draw, mean_slopes: Floats | None) -> tuple[Floats, Floats]:
        """log P(set, purchase) = u_bought + (a − 1) log X − Σ c_searched − log(the sum over sets)."""
        firms, rows, tastes = draw.firms, self.row_offsets, self.random_terms.shape[1]
        seen = self.searched if terms.cost or terms.observed_sets else np.ones(len(self.searched))
        log_value, sells = self._logit(firms.value, seen)
        value = np.add.reduceat(draw.utility * self.bought, rows[:-1]) + (power - 1) * log_value
        by_value, search_part = (power - 1) * sells, []
        if terms.cost:
            means = terms.summation.normaliser(firms, power, terms.spec.at_least_one_search, terms.weight is not None)
            value -= np.add.reduceat(firms.cost * seen, self.firm_offsets[:-1]) + means.log_total
            by_value -= power * means.bought
            by_cost = _summing((means.searched - seen) * draw.cost_slope, self.firm_offsets) @ self.cost_terms
            search_part = [by_cost, by_cost[:, terms.random_costs] * draw.nodes[:, tastes:]]
            if terms.weight is None:
                search_part.append((log_value - means.log_value) * (1 + power))
        by_utility = _summing(self.bought + draw.within * self._to_options(by_value), rows)
        gradient = np.column_stack(
            [by_utility @ self.utility_terms, by_utility @ self.random_terms * draw.nodes[:, :tastes], *search_part]
        )
        return value, gradient if mean_slopes is None else gradient + by_utility @ mean_slopes

    def _logit(self, value: Floats, seen: Floats) -> tuple[Floats, Floats]:
        """log X of the firms seen in each search, and each firm's chance of selling."""
        worth = np.exp(value) * seen
        total = np.add.reduceat(worth, self.firm_offsets[:-1])
        return np.log1p(total), worth / np.repeat(1 + total, np.diff(self.firm_offsets))

    def _to_options(self, by_firm: Floats) -> Floats:
        return np.repeat(by_firm, np.diff(self.option_offsets))


def _summing(weights: Floats, offsets: Ints) -> Any:
    """The matrix that takes a weighted sum of rows within each group."""
    return sparse.csr_array((weights, np.arange(len(weights)), offsets), shape=(len(offsets) - 1, len(weights)))
