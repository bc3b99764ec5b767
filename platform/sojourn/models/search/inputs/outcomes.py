"""Refuse shares and purchases that contradict the model."""

import numpy as np
import pandas as pd

from sojourn.schemas.errors import InputError
from sojourn.schemas.tables import place
from sojourn.statistics.arrays import Flags, Floats


def flags_as_floats(column: pd.Series) -> Floats:
    """A column of flags as 0, 1, or NaN where it has no value."""
    return column.to_numpy(float, na_value=np.nan)


def check_shares(markets: pd.DataFrame) -> int:
    """Refuse a share that is not positive, or a market with no outside share. Return the number of rows."""
    shares = markets["share"].to_numpy(float)
    if (bad := np.flatnonzero(~(shares > 0))).size:
        position = int(bad[0])
        row = markets.iloc[position]
        value = "no share" if np.isnan(shares[position]) else f"a share of {shares[position]:g}"
        raise InputError(
            f'{place(markets, position)}: product "{row["product"]}" has {value} in market "{row["market"]}". '
            "Every share must be above zero: remove the row, or pool the product with another."
        )
    totals = markets.groupby("market")["share"].sum()
    full = totals[totals >= 1 - 1e-12]
    if len(full):
        raise InputError(
            f'input.markets: the shares of market "{full.index[0]}" sum to {full.iloc[0]:.6g}, which leaves nobody who '
            "buys nothing. Divide sales by the number of potential buyers, so that they sum to less than 1."
        )
    return len(markets)


def check_purchases(options: pd.DataFrame, searched: Flags) -> None:
    """Refuse a purchase from a firm that was not searched."""
    if (bad := np.flatnonzero((flags_as_floats(options["bought"]) == 1) & ~searched)).size:
        row = options.iloc[bad[0]]
        raise InputError(
            f'{place(options, int(bad[0]))}: product "{row["product"]}" was bought but not searched in search '
            f'"{row["search"]}". Mark it as searched, or remove that search.'
        )
