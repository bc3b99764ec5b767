"""What a fit implies for its own data, as sums over the shards: searches, holdout scores, and the economics."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from sojourn.modelling.holdout import with_intervals
from sojourn.modelling.shards import Shards
from sojourn.models.search.demand import Demand
from sojourn.models.search.questions import Answer, Estimated, labels, margins, stacked
from sojourn.models.search.rows import NUMBER, Rows, customers, search_ids
from sojourn.models.search.searches import Searches
from sojourn.models.search.terms import Terms, matrix
from sojourn.statistics import metrics
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import add_up
from sojourn.statistics.streams import hash_uniform

SIZES = ["0", "1", "2", "3 or more"]
PRODUCT_COLUMNS = ["share", "searched", "mean_utility", "unobserved"]
PRICE_COLUMNS = ["price", "markup", "marginal_cost", "elasticity", "elasticity_fixed_sets"]
MAX_SEARCHES = 1000  # about how many the economics of a fit to individual data alone are averaged over


def search_counts(fit: Estimated, rows: Shards[Rows]) -> dict[str, list[float]]:
    """The observed and predicted share of searches of each of `SIZES`, and then the mean number of firms searched."""
    observed, predicted, count = rows.total(partial(_size_sums, fit))
    return {"observed": (observed / count).tolist(), "predicted": (predicted / count).tolist()}


def with_known_levels(terms: Terms, rows: Rows) -> Rows:
    """Without the searches that meet a level which the fit has not seen."""
    options = rows.tables["options"]
    designs = [design for design in (terms.utility, terms.cost) if design]
    unknown = np.isnan(np.hstack([matrix(one, one.terms, options, len(options)) for one in designs])).any(axis=1)
    return replace(rows, tables=rows.tables | {"options": options[~options[NUMBER].isin(options[NUMBER][unknown])]})


def holdout_scores(fit: Estimated, rows: Shards[Rows]) -> dict[str, Any]:
    """`log_loss` and `auc` are of whether each option is bought."""
    sums = rows.total(partial(_score_sums, fit))
    scores = {name: values for name, values in sums["bought"].replicated().items() if not name.endswith("_rate")}
    if "searched" in sums:
        searched = sums["searched"].replicated()
        scores |= {"search_log_loss": searched["log_loss"], "search_auc": searched["auc"]}
        scores["joint_log_loss"] = sums["joint"].replicated()
    return with_intervals(scores)


def economics(fit: Estimated, rows: Shards[Rows], searches: int, table: str | None = None) -> dict[str, Any]:
    """Means over products, and over markets for the surplus. A fit to markets saves its products as `table`."""
    if fit.terms.source == "options":
        if not (fit.terms.has_price or fit.terms.cost):
            return {}
        rows, table = rows.derive(partial(_sample, MAX_SEARCHES / searches, fit.terms.seed)), None
    with rows.derive(partial(_implied, fit)).kept() as implied:
        sums = implied.total(itemgetter(1))
        if table:
            implied.save(table, itemgetter(0))
    if not sums:
        return {}
    means = {name: total / sums["products"] for name, total in sums["by_product"].items()}
    means |= {f"weighted_{name}": total / sums["share"] for name, total in sums["by_sale"].items()}
    means |= {name: total / sums["markets"] for name, total in sums["by_market"].items()}
    found: dict[str, Any] = {name: float(value) if np.isfinite(value) else None for name, value in means.items()}
    for name, totals in sums["by_term"].items():
        if np.isfinite(totals).all():
            found[name] = dict(zip(fit.terms.free["cost"], (totals / sums["share"]).tolist(), strict=True))
    return found


def _implied(fit: Estimated, rows: Rows) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A row for each product in each market, and the sums that `economics` needs."""
    tables: list[Answer] = []
    sums: list[dict[str, Any]] = [{}]
    with np.errstate(all="ignore"):
        for demand in fit.demands(rows):
            table = _by_product(demand)
            tables.append(labels(demand) | {"owner": demand.market.columns["owner"]} | table)
            sums.append(_market_sums(demand, table))
    if tables or "markets" not in rows.tables:
        return stacked(tables), add_up(sums)
    numbers = PRODUCT_COLUMNS + (PRICE_COLUMNS if fit.terms.has_price else [])
    return rows.tables["markets"][["market", "product", "firm", "owner"]].assign(**dict.fromkeys(numbers, 0.0)), {}


def _by_product(demand: Demand) -> Answer:
    table = dict(zip(PRODUCT_COLUMNS, (demand.shares, demand.searched, demand.mean, demand.unobserved), strict=True))
    if demand.market.terms.has_price:
        table |= margins(demand)
        for name, fixed in (("elasticity", False), ("elasticity_fixed_sets", True)):
            table[name] = np.diag(demand.derivatives("price", fixed)) * table["price"] / table["share"]
    return table


def _market_sums(demand: Demand, table: Answer) -> dict[str, Any]:
    share, (gross, net) = table["share"], demand.surplus()
    sums: dict[str, Any] = {"products": len(share), "markets": 1, "share": share.sum()}
    sums["by_product"] = {name: values.sum() for name, values in table.items()}
    sums["by_sale"] = {name: share @ values for name, values in table.items() if name.startswith("elasticity")}
    sums["by_market"] = {"gross_surplus": gross, "surplus": net}
    sums["by_term"] = {"cost_effects": demand.cost_effects().sum(axis=0)} if demand.market.terms.cost else {}
    if demand.market.terms.has_price:
        sums["by_product"]["negative_cost"] = (table["marginal_cost"] < 0).sum()
        if demand.market.terms.cost:
            by_firm = np.add.reduceat(share, demand.market.offsets[:-1])
            sums["by_term"]["search_costs"] = by_firm @ demand.search_costs()
    return sums


def _sample(fraction: float, seed: int, rows: Rows) -> Rows:
    options = rows.tables["options"]
    return replace(rows, tables={"options": options[hash_uniform(search_ids(options), seed, "economics") < fraction]})


def _searches(fit: Estimated, rows: Rows) -> tuple[Searches, Floats | None]:
    means = None if fit.terms.source == "options" else [np.empty(0), *(one.mean for one in fit.demands(rows))]
    return Searches.of(fit.terms, rows.tables["options"]), None if means is None else np.concatenate(means)


def _size_sums(fit: Estimated, rows: Rows) -> tuple[Floats, Floats, int]:
    searches, mean = _searches(fit, rows)
    chances = searches.chances(fit.terms, fit.at, mean, sizes=True)
    sizes = np.add.reduceat(searches.searched.astype(int), searches.firm_offsets[:-1])
    small, expected = chances.sizes.sum(axis=0), chances.searched[searches.option_offsets[:-1]].sum()
    observed = np.append(np.bincount(np.minimum(sizes, len(SIZES) - 1), minlength=len(SIZES)), sizes.sum())
    return observed, np.append(small, [max(len(searches) - small.sum(), 0), expected]), len(searches)


def _score_sums(fit: Estimated, rows: Rows) -> dict[str, Any]:
    terms = fit.terms.exactly()
    searches, mean = _searches(fit, rows)
    chances, groups = searches.chances(terms, fit.at, mean), metrics.groups_of(customers(rows.tables["options"]))
    sums: dict[str, Any] = {"bought": metrics.BinaryScores.of(chances.bought, searches.bought, groups)}
    if terms.cost:
        firms = searches.option_offsets[:-1]
        sums["searched"] = metrics.BinaryScores.of(chances.searched[firms], searches.searched, groups[firms])
        sums["joint"] = metrics.Mean.of(-searches.scores(terms, fit.at, mean)[0], groups[searches.row_offsets[:-1]])
    return sums
