"""One market's products and consumers, and the utilities and search costs that coefficients give them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd

from sojourn.modelling.design import Design, as_array
from sojourn.models.search.data.draws import digital_shifts, hashes_of, sobol_normals
from sojourn.models.search.encoding.encoding import Coefficients, Encoding
from sojourn.models.search.inputs.rows import (
    SEARCH_NUMBER,
    Rows,
    has_consumer_weights,
    node_columns,
    offsets_of,
    search_ids,
)
from sojourn.schemas.errors import InputError
from sojourn.schemas.tables import FILE, LINE, place
from sojourn.statistics.arrays import Array, Arrays, Floats, Integers

MAX_TOTAL_WEIGHT = 2.0  # importance weights sum to about 1 or less; counts of people to far more

Kind = Literal["market", "search"]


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
        tastes = self.nodes[:, : len(coefficients.utility_sd)] * coefficients.utility_sd
        return np.asarray(_linear_index(self.random_terms, tastes) + self.utility_terms @ coefficients.utility)

    def cost_coefficients(self, coefficients: Coefficients) -> Floats:
        """Each consumer's cost coefficients γ_i, with shape (consumers, terms)."""
        first = len(coefficients.utility_sd)
        nodes = self.nodes[:, first : first + len(coefficients.cost_sd)]
        individual = np.tile(coefficients.cost, (len(self.weights), 1))
        individual[:, self.encoding.random_cost_positions] += nodes * coefficients.cost_sd
        return individual

    def costs(self, coefficients: Coefficients) -> tuple[Floats, Floats]:
        """The search costs κ and their derivatives κ′, each with shape (consumers, firms)."""
        return self.encoding.cost_function(_linear_index(self.cost_terms, self.cost_coefficients(coefficients)))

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


def markets_of(encoding: Encoding, rows: Rows) -> Iterator[Market]:
    """The markets of a shard; or, for a fit to options alone, each search as a market."""
    if encoding.source == "options":
        options = rows.tables["options"]
        if encoding.observed_sets:
            options = options[options["searched"]]
        for market, _ in _split(encoding, "search", options):
            yield market
        return

    consumers = rows.tables.get("consumers")
    consumer_rows = {} if consumers is None else consumers.groupby("market").indices
    for market, shift in _split(encoding, "market", rows.tables["markets"]):
        if consumers is None:
            yield market
        elif market.name in consumer_rows:
            yield _with_consumers(market, consumers.iloc[consumer_rows[market.name]], shift)
        else:
            raise InputError(f"input.consumers has no row for {market}. Add its consumers.")


def _split(encoding: Encoding, kind: Kind, frame: pd.DataFrame) -> Iterator[tuple[Market, Integers]]:
    """Each market in the rows, with quasi-random draws as its consumers, and the digital shift of those draws."""
    if kind == "search":
        bounds = offsets_of(frame[SEARCH_NUMBER])
        ids = search_ids(frame)
        draws = encoding.spec.draws
    else:
        bounds = offsets_of(frame["market"])
        ids = frame["market"]
        draws = encoding.spec.market_draws
    if not encoding.random_dimensions:
        draws = 1
    arrays = {name: as_array(frame[name]) for name in frame.columns if name not in (FILE, LINE)}
    shifts = digital_shifts(hashes_of(ids.iloc[bounds[:-1]], encoding.seed), encoding.random_dimensions)
    for first, end, shift in zip(bounds[:-1], bounds[1:], shifts, strict=True):
        columns = {name: values[first:end] for name, values in arrays.items()}
        yield Market(encoding, kind, columns, {}, np.full(draws, 1 / draws), _nodes(shift, draws)), shift


def _nodes(shift: Integers, count: int) -> Floats:
    return sobol_normals(shift, count) if len(shift) else np.empty((count, 0))


def _with_consumers(market: Market, consumers: pd.DataFrame, shift: Integers) -> Market:
    """The market with the user's consumers: their demographics, weights and nodes."""
    spec = market.encoding.spec
    rows = _rows_by_firm(market, consumers) if "firm" in consumers else np.arange(len(consumers))[:, None]
    demographics = {name: as_array(consumers[name])[rows] for name in spec.demographics}
    distinct = consumers.iloc[rows[:, 0]] if "firm" in consumers else consumers  # a row for each consumer
    weights = _consumer_weights(market, distinct)

    names = node_columns(spec)
    lacking = [name for name in names if name not in distinct]
    if not lacking:
        nodes = distinct[names].to_numpy(float)
    elif lacking == names:
        nodes = _nodes(shift, len(distinct))
    else:
        raise InputError(f'input.consumers lacks "{lacking[0]}". Give nodes for every random coefficient, or none.')
    return replace(market, demographics=demographics, weights=weights, nodes=nodes)


def _consumer_weights(market: Market, consumers: pd.DataFrame) -> Floats:
    if "weight" in consumers and has_consumer_weights(market.encoding.spec):
        weights = consumers["weight"].to_numpy(float)
    else:
        weights = np.full(len(consumers), 1 / len(consumers))
    if (weights < 0).any():
        raise InputError(f'{place(consumers, int(weights.argmin()))}: "weight" is negative. Mend it.')
    inside_share = market.columns["share"].sum() if "share" in market.columns else 0.0
    if not inside_share < weights.sum() < MAX_TOTAL_WEIGHT:
        raise InputError(
            f"input.consumers: the weights of {market} sum to {weights.sum():.6g}, and its shares to "
            f"{inside_share:.6g}. Divide the weights by their sum."
        )
    return weights


def _rows_by_firm(market: Market, consumers: pd.DataFrame) -> Integers:
    """The row that describes each consumer at each product's firm, with shape (consumers, products)."""
    if "consumer" not in consumers:
        raise InputError('input.consumers has a "firm" column, so it needs a "consumer" column too. Add it.')
    if (repeated := consumers.duplicated(["consumer", "firm"]).to_numpy()).any():
        raise InputError(
            f"{place(consumers, int(repeated.argmax()))}: this consumer and firm already have a row. Keep one."
        )
    consumer, consumer_names = pd.factorize(consumers["consumer"])
    firm = pd.Index(market.firm_names).get_indexer(pd.Index(consumers["firm"]))
    in_market = firm >= 0
    rows = np.full((len(consumer_names), len(market.firm_names)), -1)
    rows[consumer[in_market], firm[in_market]] = np.flatnonzero(in_market)
    if (rows < 0).any():
        lacking_consumer, lacking_firm = np.argwhere(rows < 0)[0]
        raise InputError(
            f'input.consumers has no row for consumer "{consumer_names[lacking_consumer]}" at firm '
            f'"{market.firm_names[lacking_firm]}" in {market}. Add it.'
        )
    return rows[:, market.firm]


def _linear_index(terms: Floats, coefficients: Floats) -> Floats:
    """Terms of shape (consumers or 1, items, k), times each consumer's own k coefficients."""
    index: Floats = coefficients @ terms[0].T if len(terms) == 1 else np.einsum("ijk,ik->ij", terms, coefficients)
    return index
