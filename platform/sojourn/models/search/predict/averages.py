"""What a fit implies for its own data: its mean elasticities, markups and surplus, and the table of products."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from sojourn.modelling.shards import Shards
from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.fitted import Economics, FittedModel, term_key
from sojourn.models.search.inputs.rows import Rows, search_ids
from sojourn.models.search.predict.answers import margins, product_labels, stacked
from sojourn.models.search.predict.demands import market_demands
from sojourn.models.search.predict.economics import MarketDemand
from sojourn.models.search.predict.linearisation import Linearisation
from sojourn.models.search.predict.surplus import share_liking_high_prices, surplus
from sojourn.statistics import intervals
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import add_up
from sojourn.statistics.streams import hash_uniform

PRODUCT_COLUMNS = ["share", "searched", "mean_utility", "unobserved"]
PRICE_COLUMNS = ["price", "markup", "marginal_cost", "elasticity", "elasticity_fixed_sets"]
MAX_SEARCHES = 1000  # about how many the economics of a fit to options alone are averaged over
WITH_INTERVALS = ("elasticity", "markup", "cost_effects", "search_costs")  # the beginnings of their names
INTERVAL_PRODUCTS = 150  # about how many the relative errors are measured on
INTERVAL_MARKETS = (2, 12)  # the least and the most markets that those come from


class _Sums(NamedTuple):
    """Four denominators, and the sums that each of them divides."""

    products: int
    with_markups: int  # products
    markets: int
    share: float
    by_product: dict[str, float]
    by_markup: dict[str, float]
    by_market: dict[str, float]
    by_sale: dict[str, float]
    by_sale_and_term: dict[str, Floats]


def average_economics(
    model: FittedModel,
    rows: Shards[Rows],
    searches: int,
    save_as: str | None = None,
    plane: Linearisation | None = None,
) -> Economics:
    """The `Economics` of the fitted rows, which hold so many `searches`.

    A fit to markets also saves a row for each product in each market, as the table `save_as`. With a `plane`, some
    means have intervals.
    """
    encoding = model.encoding
    if encoding.source == "options":
        if not (encoding.has_price or encoding.cost):
            return {}
        rows = rows.derive(partial(_sample, encoding, MAX_SEARCHES / searches))
    with rows.derive(partial(_table_and_sums, model)).kept() as results:
        sums: _Sums | None = results.total(itemgetter(1))
        if save_as and encoding.source != "options":
            results.save(save_as, itemgetter(0))
    if sums is None:
        return {}

    means = _means(encoding, sums)
    economics: dict[str, object] = {name: float(mean) if np.isfinite(mean) else None for name, mean in means.items()}
    for name in sums.by_sale_and_term:
        by_term = {term: economics.pop(term_key(name, term)) for term in encoding.nonlinear["cost"]}
        if None not in by_term.values():
            economics[name] = by_term
    if plane and plane.neighbours:
        economics["intervals"] = _intervals(model, plane, rows, means, sums.products / sums.markets)
    return TypeAdapter(Economics).validate_python(economics)


def _means(encoding: Encoding, sums: _Sums) -> dict[str, float]:
    means = {name: total / sums.products for name, total in sums.by_product.items()}
    means |= {name: total / (sums.with_markups or np.nan) for name, total in sums.by_markup.items()}
    means |= {f"weighted_{name}": total / sums.share for name, total in sums.by_sale.items()}
    means |= {name: total / sums.markets for name, total in sums.by_market.items()}
    for name, totals in sums.by_sale_and_term.items():
        for term, total in zip(encoding.nonlinear["cost"], totals, strict=True):
            means[term_key(name, term)] = total / sums.share
    return means


def _intervals(
    model: FittedModel, plane: Linearisation, rows: Shards[Rows], means: dict[str, float], market_size: float
) -> dict[str, list[float]]:
    """Intervals for the means that the findings quote. Their relative errors are those in a few of the markets."""
    encoding = model.encoding
    count = int(np.clip(INTERVAL_PRODUCTS / market_size, *INTERVAL_MARKETS))
    threshold = sorted(rows.total(partial(_least_hashes, encoding, count)))[:count][-1]
    sums = rows.total(partial(_neighbour_sums, model, plane, threshold))
    by_model = pd.DataFrame([_means(encoding, one) for one in sums or ()])
    found = {}
    for name in by_model:
        if str(name).startswith(WITH_INTERVALS):
            with np.errstate(all="ignore"):
                draws = plane.draws(by_model[name].to_numpy())
                interval = intervals.bootstrap(np.array(means[str(name)]), draws[1:] * means[str(name)] / draws[0])
            if np.isfinite([interval.lower, interval.upper]).all():
                found[str(name)] = [float(interval.lower), float(interval.upper)]
    return found


def _hashes(encoding: Encoding, rows: Rows) -> Floats:
    """A uniform number for each row of the table whose markets or searches are averaged over."""
    ids = search_ids(rows.tables["options"]) if encoding.source == "options" else rows.tables["markets"]["market"]
    return hash_uniform(ids, encoding.seed, "economics")


def _least_hashes(encoding: Encoding, count: int, rows: Rows) -> list[float]:
    return [float(number) for number in np.unique(_hashes(encoding, rows))[:count]]


def _neighbour_sums(model: FittedModel, plane: Linearisation, threshold: float, rows: Rows) -> tuple[_Sums, ...] | None:
    """The sums over the sampled markets, at the estimate and then at each of its neighbours."""
    by_market = []
    with np.errstate(all="ignore"):
        for demand in market_demands(model, _sample(model.encoding, threshold, rows)):
            demands = [demand, *map(demand.under, plane.neighbours)]
            by_market.append(tuple(_market_sums(one, _product_results(one)) for one in demands))
    return add_up(by_market)


def _sample(encoding: Encoding, fraction: float, rows: Rows) -> Rows:
    table = "options" if encoding.source == "options" else "markets"
    return replace(rows, tables=rows.tables | {table: rows.tables[table][_hashes(encoding, rows) <= fraction]})


def _table_and_sums(model: FittedModel, rows: Rows) -> tuple[pd.DataFrame, _Sums | None]:
    """A row for each product in each market of a shard, and their sums if there are any."""
    tables = []
    sums = []
    with np.errstate(all="ignore"):
        for demand in market_demands(model, rows):
            results = _product_results(demand)
            tables.append(product_labels(demand) | {"owner": demand.market.columns["owner"]} | results)
            sums.append(_market_sums(demand, results))
    if tables:
        return stacked(tables), add_up(sums)
    if "markets" not in rows.tables:
        return pd.DataFrame(), None
    # A shard with no market still writes its part of the table, with the columns and types of the others.
    numbers = PRODUCT_COLUMNS + PRICE_COLUMNS if model.encoding.has_price else PRODUCT_COLUMNS
    return rows.tables["markets"][["market", "product", "firm", "owner"]].assign(**dict.fromkeys(numbers, 0.0)), None


def _product_results(demand: MarketDemand) -> Arrays:
    results = {
        "share": demand.shares,
        "searched": demand.searched,
        "mean_utility": demand.mean_utility,
        "unobserved": demand.unobserved,
    }
    if demand.market.encoding.has_price:
        results |= margins(demand)
        for name, fixed_sets in (("elasticity", False), ("elasticity_fixed_sets", True)):
            results[name] = np.diag(demand.jacobian("price", fixed_sets)) * results["price"] / results["share"]
    return results


def _market_sums(demand: MarketDemand, results: Arrays) -> _Sums:
    encoding = demand.market.encoding
    share = results["share"]
    level = surplus(demand)
    by_product = {name: values.sum() for name, values in results.items()}
    by_market = {"gross_surplus": level.gross, "surplus": level.net}
    by_markup = {}
    with_markups = 0
    if encoding.has_price:
        by_product["negative_cost"] = (results["marginal_cost"] < 0).sum()
        by_market["like_high_prices"] = share_liking_high_prices(demand)
        by_markup = {name: by_product.pop(name) for name in ("markup", "marginal_cost")}
        with_markups = len(share)
        if demand.has_captives:
            by_markup = dict.fromkeys(by_markup, 0.0)
            with_markups = 0
    by_term = {}
    if encoding.cost:
        by_term["cost_effects"] = demand.cost_effects.sum(axis=0)
    if encoding.cost and encoding.has_price:
        firm_shares = np.add.reduceat(share, demand.market.offsets[:-1])
        by_term["search_costs"] = firm_shares @ demand.search_costs()
    return _Sums(
        products=len(share),
        with_markups=with_markups,
        markets=1,
        share=share.sum(),
        by_product=by_product,
        by_markup=by_markup,
        by_market=by_market,
        by_sale={name: float(share @ values) for name, values in results.items() if name.startswith("elasticity")},
        by_sale_and_term=by_term,
    )
