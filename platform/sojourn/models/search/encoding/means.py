"""The mean of each design column in the fitted rows, which stands in for a missing value or a new level."""

from functools import partial

import numpy as np

from sojourn.modelling.shards import Shards
from sojourn.models.search.data.shard import Shard
from sojourn.models.search.encoding.designs import COST, UTILITY, design_columns
from sojourn.models.search.encoding.encoding import ColumnMeans, Encoding
from sojourn.models.search.inputs.rows import Rows
from sojourn.statistics.arrays import Floats


def column_means(encoding: Encoding, rows: Shards[Rows], shards: Shards[Shard]) -> ColumnMeans:
    """The means over the options; or with markets, over their products and, by their weights, their consumers."""
    if encoding.source == "options":
        sums, count = rows.total(partial(_option_sums, encoding))
    else:  # the shards' markets already hold their terms
        sums, count = shards.total(partial(_market_sums, encoding))
    terms = {UTILITY: _utility_terms(encoding), COST: encoding.nonlinear["cost"]}
    return {key: dict(zip(terms[key], (total / count).tolist(), strict=True)) for key, total in sums.items()}


def _utility_terms(encoding: Encoding) -> list[str]:
    if encoding.source == "options":
        return encoding.utility.terms
    return encoding.linear + encoding.nonlinear_utility + encoding.spec.random_utility


def _option_sums(encoding: Encoding, rows: Rows) -> tuple[dict[str, Floats], int]:
    options = rows.tables["options"]
    sums = {}
    for design in encoding.designs:
        sums[design.key] = design_columns(design, design.terms, options, len(options)).sum(axis=0)
    return sums, len(options)


def _market_sums(encoding: Encoding, shard: Shard) -> tuple[dict[str, Floats], int]:
    utility = np.zeros(len(_utility_terms(encoding)))
    cost = np.zeros(len(encoding.nonlinear["cost"]))
    for market in shard.markets:
        individual = [_per_consumer(terms, market.weights) for terms in (market.utility_terms, market.random_terms)]
        utility += np.concatenate([market.linear_terms.sum(axis=0), *individual])
        cost += _per_consumer(market.product_cost_terms(), market.weights)
    return {UTILITY: utility, COST: cost}, sum(map(len, shard.markets))


def _per_consumer(terms: Floats, weights: Floats) -> Floats:
    """Terms of shape (consumers or 1, products, terms), summed over the products and averaged over the consumers."""
    sums = terms.sum(axis=1)
    return np.asarray(sums[0] if len(sums) == 1 else weights @ sums / weights.sum())
