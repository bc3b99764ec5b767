"""The totals of a what-if, with 95% intervals: the question `what_if_totals`.

Each shard sums each quantity at the fitted parameters, and again at each of some draws of them. The draws are the same
in all shards, so the sums add up, and their spread is the uncertainty of the total that comes from the parameters.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sojourn.modelling.questions import Options, Question
from sojourn.modelling.shards import Partition
from sojourn.statistics import intervals
from sojourn.statistics.arrays import Floats

OptionsT = TypeVar("OptionsT", bound=Options)

QUESTION = "what_if_totals"
MIN_USABLE = 0.9  # the share of the draws at which a total must be defined to have an interval
_KEYS = ["quantity", "group"]
_SUMS = ["before", "after", "weight_before", "weight_after"]
_SPREADS = [f"{name}_{end}" for name in ("after", "change", "percent") for end in ("lower", "upper")]
COLUMNS = [*_KEYS, "before", "after", "change", "percent", "change_se", *_SPREADS]


def totals_question(
    options: type[OptionsT], shard_sums: Callable[[Partition, OptionsT], pd.DataFrame]
) -> Question[OptionsT]:
    """The question whose answer for one shard is `shard_sums`: the `stacked` rows of `sums_of` for each quantity."""
    return Question(options, shard_sums, combine=summarise)


def sums_of(
    quantity: str,
    before: Floats,
    after: Floats,
    group: str = "",
    weights: tuple[ArrayLike, ArrayLike] | None = None,
) -> pd.DataFrame:
    """One shard's part of one total.

    Args:
        quantity: What is summed, such as "revenue".
        before: Shape (1 + draws,): the sum at the fitted parameters, and then at each draw. NaN where it is undefined.
        after: The same after the change.
        group: Whose total it is, such as a product's; "" for everyone's.
        weights: For a mean, what the sums before and after are divided by, once both are added over the shards.
    """
    weight_before, weight_after = weights or (np.nan, np.nan)
    columns = {"quantity": quantity, "group": group, "draw": np.arange(len(before)), "is_mean": weights is not None}
    return pd.DataFrame(columns | dict(zip(_SUMS, (before, after, weight_before, weight_after), strict=True)))


def stacked(parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The rows of several `sums_of` as one table, which has its columns even if there are none."""
    nothing = sums_of("", np.empty(0), np.empty(0))
    return pd.concat([nothing, *parts], ignore_index=True)


def summarise(sums: pd.DataFrame) -> pd.DataFrame:
    """A row for each total, from the sums of all shards. `percent` is the change as a percentage of `before`."""
    rows = []
    for (quantity, group), parts in sums.groupby(_KEYS, sort=False):
        by_draw = parts.groupby("draw")[_SUMS].sum(skipna=False)
        before, after, weight_before, weight_after = by_draw.to_numpy(float).T
        with np.errstate(divide="ignore", invalid="ignore"):
            if parts["is_mean"].any():
                before, after = before / weight_before, after / weight_after
            values = {"after": after, "change": after - before, "percent": 100 * (after - before) / np.abs(before)}
        row = {"quantity": quantity, "group": group, "before": before[0]}
        for name, draws in values.items():
            estimate, se, lower, upper = _interval(draws)
            row |= {name: estimate, f"{name}_se": se, f"{name}_lower": lower, f"{name}_upper": upper}
        rows.append(row)
    table = pd.DataFrame(rows).reindex(columns=COLUMNS)
    return table.astype(dict.fromkeys(_KEYS, "str"))


def _interval(values: Floats) -> tuple[float, ...]:
    estimate, draws = values[0], values[1:]
    if not np.isfinite(estimate):
        return (np.nan,) * 4
    usable = draws[np.isfinite(draws)]
    if len(usable) < max(2, MIN_USABLE * len(draws)):
        return estimate, np.nan, np.nan, np.nan
    return tuple(map(float, intervals.bootstrap(estimate, usable)))
