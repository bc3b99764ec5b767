"""The sums of one shard for the question `what_if_totals`. Each total is a mean over markets, or over products."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from sojourn.modelling.totals import stacked, sums_of
from sojourn.models.search.predict.economics import MarketDemand
from sojourn.models.search.predict.linearisation import Linearisation
from sojourn.models.search.predict.what_if import MARGINAL_COST, Comparison, Counterfactual
from sojourn.statistics.arrays import Array, Floats

ANSWERED = "markets_answered"
BY_PRODUCT = ["share", "price", "revenue", "profit"]  # without a price, only the first
BY_MARKET = ["firms_searched", "gross_surplus", "surplus", "gross_surplus_change", "surplus_change"]
ONLY_WITH_SEARCH = {"firms_searched", "gross_surplus", "gross_surplus_change"}


class _MarketTotals(NamedTuple):
    """The first axis is the estimate and its neighbours, and the last is before and after."""

    owners: Array  # (products,) before the change
    by_product: Floats  # (models, products, `BY_PRODUCT`, 2)
    by_market: Floats  # (models, `BY_MARKET`, 2)


def total_sums(counterfactual: Counterfactual, plane: Linearisation, demands: Iterable[MarketDemand]) -> pd.DataFrame:
    """The sums for `modelling.totals`. A market with no equilibrium is left out, both before and after."""
    found = []
    has_search = False
    for demand in demands:
        has_search = demand.has_search
        found.append(_market_totals(counterfactual, plane, demand))
    answered = [totals for totals in found if totals is not None]
    constant = np.ones(1 + len(plane.loadings))
    counts = sums_of(ANSWERED, len(found) * constant, len(answered) * constant)
    if not answered:
        return stacked([counts])

    market_sums = plane.draws(np.sum([totals.by_market for totals in answered], axis=0))
    by_market = [
        _mean(quantity, market_sums[:, number], "", len(answered))
        for number, quantity in enumerate(BY_MARKET)
        if has_search or quantity not in ONLY_WITH_SEARCH
    ]
    everyone, *by_owner = _product_means(plane, answered)
    return stacked([counts, *everyone, *by_market, *(part for parts in by_owner for part in parts)])


def _market_totals(counterfactual: Counterfactual, plane: Linearisation, old: MarketDemand) -> _MarketTotals | None:
    changed = counterfactual.changed(old.market)
    comparisons = [counterfactual.compare(old, changed)]
    if not comparisons[0].is_answered:
        return None
    comparisons += [counterfactual.compare(old.under(model), changed) for model in plane.neighbours]
    return _MarketTotals(
        owners=old.market.columns["owner"],
        by_product=np.array([_by_product(comparison) for comparison in comparisons]),
        by_market=np.array([_by_market(comparison, old.market.offsets[:-1]) for comparison in comparisons]),
    )


def _by_product(comparison: Comparison) -> Floats:
    sides = []
    for outcomes in (comparison.before, comparison.after):
        share = outcomes["share"]
        values = [share]
        if "price" in outcomes:
            price = outcomes["price"]
            values += [price, share * price, share * (price - outcomes[MARGINAL_COST])]
        sides.append(values)
    return np.array(sides).T


def _by_market(comparison: Comparison, firm_rows: Array) -> Floats:
    change = comparison.surplus_change
    sides = []
    for outcomes, changes in ((comparison.before, (0.0, 0.0)), (comparison.after, (change.gross, change.net))):
        firms_searched = np.asarray(outcomes["searched"])[firm_rows].sum()
        sides.append([firms_searched, outcomes["gross_surplus"], outcomes["surplus"], *changes])
    return np.array(sides).T


def _product_means(plane: Linearisation, markets: list[_MarketTotals]) -> Iterator[list[pd.DataFrame]]:
    """The sums of all products, and then those of each owner over the markets in which it sells."""
    values = np.concatenate([totals.by_product for totals in markets], axis=1)
    owners = pd.Series(np.concatenate([totals.owners for totals in markets]))
    market = np.repeat(np.arange(len(markets)), [len(totals.owners) for totals in markets])
    for group, rows in [("", np.arange(len(owners))), *owners.groupby(owners).indices.items()]:
        sums = plane.draws(values[:, rows].sum(axis=1))
        present = len(np.unique(market[rows]))
        yield [
            _mean(quantity, sums[:, number], str(group), len(rows) if quantity == "price" else present)
            for number, quantity in enumerate(BY_PRODUCT[: sums.shape[1]])
        ]


def _mean(quantity: str, sums: Floats, group: str, count: int) -> pd.DataFrame:
    return sums_of(quantity, sums[:, 0], sums[:, 1], group, weights=(count, count))
