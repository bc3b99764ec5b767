"""The markets in a shard's rows, each with its consumers: the user's, or else quasi-random draws."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from sojourn.modelling.design import as_array
from sojourn.models.search.data.draws import digital_shifts, hashes_of, sobol_normals
from sojourn.models.search.data.market import Kind, Market
from sojourn.models.search.encoding.encoding import Encoding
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
from sojourn.statistics.arrays import Floats, Integers

MAX_TOTAL_WEIGHT = 2.0  # importance weights sum to about 1 or less; counts of people to far more


def markets_of(encoding: Encoding, rows: Rows) -> Iterator[Market]:
    """The markets of a shard; or, for a fit to options alone, each search as a market."""
    if encoding.source == "options":
        options = rows.tables["options"]
        if encoding.observed_sets:
            options = options[options["searched"]]
        for market, _ in _split(encoding, "search", options):
            yield market
        return

    markets = _split(encoding, "market", rows.tables["markets"])
    if "consumers" not in rows.tables:
        yield from (market for market, _ in markets)
        return
    consumers = _Consumers(rows.tables["consumers"])
    for market, shift in markets:
        yield consumers.joined_to(market, shift)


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


class _Consumers:
    """The consumers' table as arrays, from which each market takes its rows."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self._columns = {name: as_array(frame[name]) for name in frame.columns if name not in (FILE, LINE)}
        self._rows = frame.groupby("market").indices

    def joined_to(self, market: Market, shift: Integers) -> Market:
        """The market with the user's consumers: their demographics, weights and nodes."""
        if market.name not in self._rows:
            raise InputError(f"input.consumers has no row for {market}. Add its consumers.")
        spec = market.encoding.spec
        own = np.asarray(self._rows[market.name])
        rows = self._rows_by_firm(market, own) if "firm" in self._columns else own[:, None]
        demographics = {name: self._columns[name][rows] for name in spec.demographics}
        distinct = rows[:, 0]  # a row for each consumer
        weights = self._weights(market, distinct)

        names = node_columns(spec)
        lacking = [name for name in names if name not in self._columns]
        if lacking == names:
            nodes = _nodes(shift, len(distinct))
        elif not lacking:
            nodes = np.column_stack([self._columns[name][distinct] for name in names])
        else:
            raise InputError(f'input.consumers lacks "{lacking[0]}". Give nodes for every random coefficient, or none.')
        return replace(market, demographics=demographics, weights=weights, nodes=nodes)

    def _weights(self, market: Market, rows: Integers) -> Floats:
        weights: Floats = np.full(len(rows), 1 / len(rows))
        if "weight" in self._columns and has_consumer_weights(market.encoding.spec):
            weights = self._columns["weight"][rows]
        if (weights < 0).any():
            raise InputError(f'{place(self._frame, int(rows[weights.argmin()]))}: "weight" is negative. Mend it.')
        inside_share = market.columns["share"].sum() if "share" in market.columns else 0.0
        if not inside_share < weights.sum() < MAX_TOTAL_WEIGHT:
            raise InputError(
                f"input.consumers: the weights of {market} sum to {weights.sum():.6g}, and its shares to "
                f"{inside_share:.6g}. Divide the weights by their sum."
            )
        return weights

    def _rows_by_firm(self, market: Market, own: Integers) -> Integers:
        """Of the market's `own` rows, the one for each consumer at each product's firm: (consumers, products)."""
        if "consumer" not in self._columns:
            raise InputError('input.consumers has a "firm" column, so it needs a "consumer" column too. Add it.')
        consumer, consumer_names = pd.factorize(self._columns["consumer"][own])
        listed_firm, listed_names = pd.factorize(self._columns["firm"][own])
        _, firsts = np.unique(consumer * len(listed_names) + listed_firm, return_index=True)
        if len(firsts) < len(own):
            repeated = int(np.delete(own, firsts)[0])
            raise InputError(f"{place(self._frame, repeated)}: this consumer and firm already have a row. Keep one.")

        numbers = {name: number for number, name in enumerate(market.firm_names)}
        firm = np.array([numbers.get(name, -1) for name in listed_names])[listed_firm]
        in_market = firm >= 0
        rows = np.full((len(consumer_names), len(numbers)), -1)
        rows[consumer[in_market], firm[in_market]] = own[in_market]
        if (rows < 0).any():
            lacking_consumer, lacking_firm = np.argwhere(rows < 0)[0]
            raise InputError(
                f'input.consumers has no row for consumer "{consumer_names[lacking_consumer]}" at firm '
                f'"{market.firm_names[lacking_firm]}" in {market}. Add it.'
            )
        return rows[:, market.firm]
