"""What a fit implies for its own data: its mean elasticities, markups and surplus, and the table of products."""

from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from sojourn.modelling.shards import Shards
from sojourn.models.search.fitted import Economics, FittedModel
from sojourn.models.search.inputs.rows import Rows, search_ids
from sojourn.models.search.predict.answers import margins, product_labels, stacked
from sojourn.models.search.predict.economics import MarketDemand, market_demands
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import add_up
from sojourn.statistics.streams import hash_uniform

PRODUCT_COLUMNS = ["share", "searched", "mean_utility", "unobserved"]
PRICE_COLUMNS = ["price", "markup", "marginal_cost", "elasticity", "elasticity_fixed_sets"]
MAX_SEARCHES = 1000  # about how many the economics of a fit to options alone are averaged over


class _Sums(NamedTuple):
    """Three denominators, and the sums that each of them divides."""

    products: int
    markets: int
    share: float
    by_product: dict[str, float]
    by_market: dict[str, float]
    by_sale: dict[str, float]
    by_sale_and_term: dict[str, Floats]


def average_economics(model: FittedModel, rows: Shards[Rows], searches: int, save_as: str | None = None) -> Economics:
    """The `Economics` of the fitted rows, which hold so many `searches`.

    A fit to markets also saves a row for each product in each market, as the table `save_as`.
    """
    encoding = model.encoding
    if encoding.source == "options":
        if not (encoding.has_price or encoding.cost):
            return {}
        rows = rows.derive(partial(_sample, MAX_SEARCHES / searches, encoding.seed))
    with rows.derive(partial(_table_and_sums, model)).kept() as results:
        sums: _Sums | None = results.total(itemgetter(1))
        if save_as and encoding.source != "options":
            results.save(save_as, itemgetter(0))
    if sums is None:
        return {}

    means = {name: total / sums.products for name, total in sums.by_product.items()}
    means |= {f"weighted_{name}": total / sums.share for name, total in sums.by_sale.items()}
    means |= {name: total / sums.markets for name, total in sums.by_market.items()}
    economics: dict[str, object] = {name: float(mean) if np.isfinite(mean) else None for name, mean in means.items()}
    for name, totals in sums.by_sale_and_term.items():
        if np.isfinite(totals).all():
            economics[name] = dict(zip(encoding.nonlinear["cost"], (totals / sums.share).tolist(), strict=True))
    return TypeAdapter(Economics).validate_python(economics)


def _sample(fraction: float, seed: int, rows: Rows) -> Rows:
    options = rows.tables["options"]
    return rows.with_options(options[hash_uniform(search_ids(options), seed, "economics") < fraction])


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
    gross_surplus, net_surplus = demand.surplus()
    by_product = {name: values.sum() for name, values in results.items()}
    if encoding.has_price:
        by_product["negative_cost"] = (results["marginal_cost"] < 0).sum()
    by_term = {}
    if encoding.cost:
        by_term["cost_effects"] = demand.cost_effects().sum(axis=0)
    if encoding.cost and encoding.has_price:
        firm_shares = np.add.reduceat(share, demand.market.offsets[:-1])
        by_term["search_costs"] = firm_shares @ demand.search_costs()
    return _Sums(
        products=len(share),
        markets=1,
        share=share.sum(),
        by_product=by_product,
        by_market={"gross_surplus": gross_surplus, "surplus": net_surplus},
        by_sale={name: float(share @ values) for name, values in results.items() if name.startswith("elasticity")},
        by_sale_and_term=by_term,
    )
