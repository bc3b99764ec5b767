"""Stage I's data: the history columns and covariates of one shard's customers."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sojourn.models.messages.estimation.families import HistoryColumn
from sojourn.statistics.arrays import Floats, Integers


@dataclass(frozen=True)
class Histories:
    """One shard's customers. Those with equal covariates share a pattern, whose densities are worked out once."""

    columns: list[HistoryColumn]
    values: Floats  # z: (columns, customers); NaN where missing
    statistics: Floats  # t(z) of `estimation.families`; 0 where missing
    pattern: Integers  # (customers,): the row of `design`
    design: Floats  # (patterns, 1 + covariates), the segment-specific ones first
    given: Integers | None = None  # each customer's segment in another fit, to start from

    @classmethod
    def of(cls, columns: list[HistoryColumn], values: Floats, covariates: Floats) -> Self:
        """From encoded values of shape (columns, customers), and covariates of shape (customers, covariates)."""
        with_intercept = np.column_stack([np.ones(len(covariates)), covariates])
        design, pattern = np.unique(with_intercept, axis=0, return_inverse=True)
        statistics = [np.nan_to_num(column.statistic(z)) for column, z in zip(columns, values, strict=True)]
        return cls(columns, values, np.reshape(statistics, values.shape), pattern, design)
