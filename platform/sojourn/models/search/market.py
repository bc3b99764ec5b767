"""One market's products and consumers, and the utilities and search costs that coefficients give them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from sojourn.modelling.design import BadValueError, Design, as_array
from sojourn.models.search.draws import normals, shifts_of, tickets_of
from sojourn.models.search.rows import NUMBER, Ints, Rows, node_columns, offsets_of, search_ids, weight_column
from sojourn.models.search.terms import Coefficients, Terms, matrix, unknown_level
from sojourn.schemas.errors import InputError
from sojourn.schemas.tables import FILE, LINE, place
from sojourn.statistics.arrays import Floats

MAX_WEIGHT = 2.0  # importance weights sum to about 1 or less; counts of people to far more


@dataclass(frozen=True)
class Market:
    """A market, or one search taken as a market whose consumers are the draws of its random coefficients."""

    terms: Terms
    kind: str  # "market" or "search", which is also the column of its name
    columns: dict[str, Any]  # (products,) each, sorted by firm
    people: dict[str, Any]  # (consumers, 1) or (consumers, products) each
    weights: Floats  # (consumers,)
    nodes: Floats  # (consumers, dimensions)

    @property
    def name(self) -> str:
        return str(self.columns[self.kind][0])

    def __len__(self) -> int:
        return len(self.columns["product"])

    def __str__(self) -> str:
        return f'{self.kind} "{self.name}"'

    def with_columns(self, changed: Mapping[str, Any]) -> Self:
        people = {name: values for name, values in changed.items() if name in self.people}
        own = {name: values for name, values in changed.items() if name not in people}
        return replace(self, columns=self.columns | own, people=self.people | people)

    @cached_property
    def offsets(self) -> Ints:
        return offsets_of(self.columns["firm"])

    @cached_property
    def firm(self) -> Ints:
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @cached_property
    def linear_terms(self) -> Floats:
        """(products, terms)."""
        return self._values(self.terms.utility, self.terms.linear)[0, :]

    @cached_property
    def utility_terms(self) -> Floats:
        """(consumers or 1, products, terms), as are the next two."""
        return self._values(self.terms.utility, self.terms.free_utility)

    @cached_property
    def random_terms(self) -> Floats:
        return self._values(self.terms.utility, self.terms.spec.random_utility)

    def cost_rows(self) -> Floats:
        return self._values(self.terms.cost, self.terms.free["cost"])

    @cached_property
    def cost_terms(self) -> Floats:
        """(consumers or 1, firms, terms): the mean over each firm's products."""
        means: Floats = np.add.reduceat(self.cost_rows(), self.offsets[:-1], axis=1) / np.diff(self.offsets)[:, None]
        return means

    def personal_utility(self, at: Coefficients) -> Floats:
        """(consumers, products): all but the mean utility."""
        tastes = self.nodes[:, : len(at.utility_sd)] * at.utility_sd
        return np.asarray(_weigh(self.random_terms, tastes) + self.utility_terms @ at.utility)

    def cost_coefficients(self, at: Coefficients) -> Floats:
        """(consumers, terms)."""
        coefficients = np.tile(at.cost, (len(self.weights), 1))
        coefficients[:, self.terms.random_costs] += (
            self.nodes[:, len(at.utility_sd) :][:, : len(at.cost_sd)] * at.cost_sd
        )
        return coefficients

    def costs(self, at: Coefficients) -> tuple[Floats, Floats]:
        """(consumers, firms): κ and κ′."""
        return self.terms.cost_of(_weigh(self.cost_terms, self.cost_coefficients(at)))

    def grid(self, names: Iterable[str]) -> dict[str, Any]:
        """These columns, with a row for each consumer and product."""
        shape, known = (len(self.weights), len(self)), self.columns | self.people
        return {name: np.broadcast_to(known[name], shape).ravel() for name in names}

    def _values(self, design: Design | None, names: list[str]) -> Floats:
        used = {column for name in names for column in design.uses(name)} if design else set()
        is_personal = bool(used & set(self.people))
        consumers = len(self.weights) if is_personal else 1
        try:
            values = matrix(design, names, self.grid(used) if is_personal else self.columns, consumers * len(self))
        except BadValueError as error:
            raise InputError(f"{self._place(error.row)}: {error}") from None
        if np.isnan(values).any():
            row, column = np.argwhere(np.isnan(values))[0]
            raise unknown_level(self._place(row), names[column])
        return values.reshape(consumers, len(self), len(names))

    def _place(self, row: int) -> str:
        return f'{self}, product "{self.columns["product"][row % len(self)]}"'


def markets_of(terms: Terms, rows: Rows) -> Iterator[Market]:
    """The markets; or, for a fit to individual data alone, each search as one."""
    if terms.source == "options":
        frame = rows.tables["options"]
        frame = frame[frame["searched"]] if terms.observed_sets else frame
        kind, bounds, ids = "search", offsets_of(frame[NUMBER]), search_ids(frame)
    else:
        frame = rows.tables["markets"]
        kind, bounds, ids = "market", offsets_of(frame["market"]), frame["market"]
    arrays = {name: as_array(frame[name]) for name in frame.columns if name not in (FILE, LINE)}
    shifts = shifts_of(tickets_of(ids.iloc[bounds[:-1]], terms.seed), terms.dimensions)
    consumers = rows.tables.get("consumers") if kind == "market" else None
    count = 1 if not terms.dimensions else terms.spec.draws if kind == "search" else terms.spec.market_draws
    groups = {} if consumers is None else consumers.groupby("market").indices
    for first, end, shift in zip(bounds[:-1], bounds[1:], shifts, strict=True):
        columns = {name: values[first:end] for name, values in arrays.items()}
        market = Market(terms, kind, columns, {}, np.full(count, 1 / count), _nodes(shift, count))
        if consumers is not None:
            if market.name not in groups:
                raise InputError(f"input.consumers has no row for {market}. Add its consumers.")
            market = _peopled(market, consumers.iloc[groups[market.name]], shift)
        yield market


def _nodes(shift: Ints, count: int) -> Floats:
    return normals(shift, count) if len(shift) else np.empty((count, 0))


def _peopled(market: Market, consumers: pd.DataFrame, shift: Ints) -> Market:
    rows = _rows_by_firm(market, consumers) if "firm" in consumers else np.arange(len(consumers))[:, None]
    people = {name: as_array(consumers[name])[rows] for name in market.terms.spec.demographics}
    first = consumers.iloc[rows[:, 0]] if "firm" in consumers else consumers
    is_weighted = "weight" in first and weight_column(market.terms.spec)
    weights = first["weight"].to_numpy(float) if is_weighted else np.full(len(first), 1 / len(first))
    if (weights < 0).any():
        raise InputError(f'{place(first, int(weights.argmin()))}: "weight" is negative. Mend it.')
    inside = market.columns["share"].sum() if "share" in market.columns else 0.0
    if not inside < weights.sum() < MAX_WEIGHT:
        raise InputError(
            f"input.consumers: the weights of {market} sum to {weights.sum():.6g}, and its shares to {inside:.6g}. "
            "Divide the weights by their sum."
        )
    names = node_columns(market.terms.spec)
    if lacking := [name for name in names if name not in first]:
        if lacking != names:
            raise InputError(f'input.consumers lacks "{lacking[0]}". Give nodes for every random coefficient, or none.')
        return replace(market, people=people, weights=weights, nodes=_nodes(shift, len(first)))
    return replace(market, people=people, weights=weights, nodes=first[names].to_numpy(float))


def _rows_by_firm(market: Market, consumers: pd.DataFrame) -> Ints:
    """(consumers, products): the row that describes each consumer at the product's firm."""
    if "consumer" not in consumers:
        raise InputError('input.consumers has a "firm" column, so it needs a "consumer" column too. Add it.')
    if (again := consumers.duplicated(["consumer", "firm"]).to_numpy()).any():
        raise InputError(
            f"{place(consumers, int(again.argmax()))}: this consumer and firm already have a row. Keep one."
        )
    consumer, names = pd.factorize(consumers["consumer"])
    firms = market.columns["firm"][market.offsets[:-1]]
    firm = pd.Index(firms).get_indexer(pd.Index(consumers["firm"]))
    rows = np.full((len(names), len(firms)), -1)
    rows[consumer[firm >= 0], firm[firm >= 0]] = np.flatnonzero(firm >= 0)
    for who, where in np.argwhere(rows < 0)[:1]:
        raise InputError(
            f'input.consumers has no row for consumer "{names[who]}" at firm "{firms[where]}" in {market}. Add it.'
        )
    return rows[:, market.firm]


def _weigh(terms: Floats, coefficients: Floats) -> Floats:
    """Terms of the shape (consumers or 1, items, k), times each consumer's own coefficients."""
    total: Floats = coefficients @ terms[0].T if len(terms) == 1 else np.einsum("ijk,ik->ij", terms, coefficients)
    return total
