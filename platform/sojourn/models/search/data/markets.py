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
