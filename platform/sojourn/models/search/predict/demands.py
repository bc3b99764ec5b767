"""The demand in each market of a shard, and where its unobserved quality ξ comes from."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from sojourn.models.search.data.markets import markets_of
from sojourn.models.search.fitted import FittedModel
from sojourn.models.search.inputs.rows import Rows
from sojourn.models.search.predict.economics import MarketDemand
from sojourn.statistics.arrays import Array, Floats

ROUNDING = 1e-3  # relative: shares this near to those of the fit in the same market are the same shares
COPY = 1e-7  # the same, for a market with another name


class FittedQuality:
    """ξ as the fit found it."""

    def __init__(self, products: pd.DataFrame, overall_mean: float) -> None:
        """`products` are rows of the run's table of products, which must include all those of a product asked about."""
        self._products = products
        self._overall_mean = overall_mean
        self._share = products["share"].to_numpy(float)
        self._unobserved = products["unobserved"].to_numpy(float)
        self._markets = products["market"].to_numpy(object)
        keys = zip(self._markets, products["product"], strict=True)
        self._row = {key: row for row, key in enumerate(keys)}

    def unknown(self, products: Iterable[str]) -> set[str]:
        """Those of the products that the fit never saw."""
        return {product for product in products if product not in self._product_means}

    def without_shares(self, market: str, products: Array) -> Floats:
        """ξ as it was in this market; else the product's mean over markets; else the mean of all."""
        rows = [self._row.get((market, product)) for product in products]
        means = [self._product_means.get(product, self._overall_mean) for product in products]
        return np.array([mean if row is None else self._unobserved[row] for row, mean in zip(rows, means, strict=True)])

    def behind_shares(self, market: str, products: Array, shares: Floats) -> Floats | None:
        """ξ of the fitted market that had these shares, or None if none had.

        Such shares were observed at the fit's prices, and say nothing of any others that now stand beside them.
        """
        if (rows := self._rows_with(market, products, shares, ROUNDING)) is not None:
            return self._unobserved[rows]
        if len(products) == 1 or products[0] not in self._rows_by_product:  # one share can agree by chance
            return None
        alike = self._rows_by_product[products[0]]
        for other in self._markets[alike[np.abs(self._share[alike] / shares[0] - 1) < COPY]]:
            if (rows := self._rows_with(other, products, shares, COPY)) is not None:
                return self._unobserved[rows]
        return None

    def _rows_with(self, market: str, products: Array, shares: Floats, tolerance: float) -> list[int] | None:
        rows = [self._row.get((market, product), -1) for product in products]
        is_same = min(rows) >= 0 and (np.abs(self._share[rows] / shares - 1) < tolerance).all()
        return rows if is_same else None

    @cached_property
    def _product_means(self) -> dict[object, float]:
        return dict(self._products.groupby("product")["unobserved"].mean().items())

    @cached_property
    def _rows_by_product(self) -> dict[object, Array]:
        return {product: np.asarray(rows) for product, rows in self._products.groupby("product").indices.items()}


def market_demands(model: FittedModel, rows: Rows, fitted: FittedQuality | None = None) -> Iterator[MarketDemand]:
    """The demand in each market of a shard. ξ is the `fitted` one, unless the market has new shares for it to match."""
    coefficients = model.coefficients
    linear = np.array(model.linear)
    for market in markets_of(model.encoding, rows):
        products = market.columns["product"]
        unobserved: Floats | None = np.zeros(len(market))
        if market.kind == "market" and "share" in market.columns:
            unobserved = fitted.behind_shares(market.name, products, market.columns["share"]) if fitted else None
        elif market.kind == "market" and fitted:
            unobserved = fitted.without_shares(market.name, products)

        if unobserved is None:
            yield MarketDemand.matching_shares(market, coefficients, linear)
        else:
            yield MarketDemand(market, coefficients, linear, unobserved)
