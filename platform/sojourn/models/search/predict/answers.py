"""The columns of one market's answer, and the table that those of many markets make."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from sojourn.models.search.predict.economics import MarketDemand
from sojourn.statistics.arrays import Array, Arrays

Answer = Mapping[str, Array | float | str]  # one market's columns; a single value stands for all its rows

CAPTIVES = "With no outside option, some customers must buy from one owner at any price, so no price is best."


def product_labels(demand: MarketDemand) -> Arrays:
    """The columns that identify each product: its market or search, itself, and its firm."""
    return {name: demand.market.columns[name] for name in (demand.market.kind, "product", "firm")}


def margins(demand: MarketDemand) -> Arrays:
    """Each product's price, and its parts `markup` and `marginal_cost` under Bertrand pricing."""
    price = demand.price
    markup = demand.markups()
    return {"price": price, "markup": markup, "marginal_cost": price - markup}


def note(sentences: Iterable[str]) -> Array:
    """The column `note`: each of the sentences once, or nothing."""
    return np.array(" ".join(dict.fromkeys(sentences)), object)


def stacked(answers: Iterable[Answer]) -> pd.DataFrame:
    """One table from the answers of several markets."""
    parts = [dict(zip(answer, np.broadcast_arrays(*answer.values()), strict=True)) for answer in answers]
    names = list(parts[0]) if parts else []
    return pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in names})
