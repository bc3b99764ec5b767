"""The mean of each design column in the fitted rows, which stands in for a missing value or a new level."""

from functools import partial

import numpy as np

from sojourn.modelling.shards import Shards
from sojourn.models.search.data.market import markets_of
from sojourn.models.search.encoding.designs import COST, UTILITY, design_columns
from sojourn.models.search.encoding.encoding import ColumnMeans, Encoding
from sojourn.models.search.inputs.rows import Rows
from sojourn.statistics.arrays import Floats


def column_means(encoding: Encoding, rows: Shards[Rows]) -> ColumnMeans:
    """The means over the options; or with markets, over their products and, by their weights, their consumers."""
    sums, count = rows.total(partial(_option_sums if encoding.source == "options" else _market_sums, encoding))
    terms = {UTILITY: encoding.linear + encoding.nonlinear_utility, COST: encoding.nonlinear["cost"]}
    return {key: dict(zip(terms[key], (total / count).tolist(), strict=True)) for key, total in sums.items()}


def _option_sums(encoding: Encoding, rows: Rows) -> tuple[dict[str, Floats], int]:
    options = rows.tables["options"]
    sums = {}
    for design in encoding.designs:
        sums[design.key] = design_columns(design, design.terms, options, len(options)).sum(axis=0)
    return sums, len(options)


def _market_sums(encoding: Encoding, rows: Rows) -> tuple[dict[str, Floats], int]:
    utility = np.zeros(len(encoding.linear + encoding.nonlinear_utility))
    cost = np.zeros(len(encoding.nonlinear["cost"]))
    for market in markets_of(encoding, rows):
        utility += np.append(market.linear_terms.sum(axis=0), _per_consumer(market.utility_terms, market.weights))
        cost += _per_consumer(market.product_cost_terms(), market.weights)
    return {UTILITY: utility, COST: cost}, len(rows.tables["markets"])


def _per_consumer(terms: Floats, weights: Floats) -> Floats:
    """Terms of shape (consumers or 1, products, terms), summed over the products and averaged over the consumers."""
    sums = terms.sum(axis=1)
    return np.asarray(sums[0] if len(sums) == 1 else weights @ sums / weights.sum())
