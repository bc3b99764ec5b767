"""The levels of the terms of `spec.absorb`, each of which has a fixed effect on the log booking rate."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from pydantic import BaseModel

from sojourn.modelling.design import as_array, level_name
from sojourn.statistics.arrays import Floats, Integers

LevelSums = dict[str, tuple[float, float]]  # the rows and bookings of each level; those of shards add up


class AbsorbedTerm(BaseModel, frozen=True):
    """One column, or an interaction of several, and its levels in the fitted rows."""

    columns: list[str]
    levels: list[str]  # see `named_levels`
    column_levels: dict[str, list[str]]  # of each column alone
    rows: list[int]  # at each level; 0 at one with no bookings, whose effect has no finite estimate

    @classmethod
    def fix(cls, columns: Sequence[str], sums: LevelSums, values: dict[str, set[str]]) -> Self:
        """The term with these levels, whose columns have these values."""
        levels = sorted(sums)
        rows = [int(count) if bookings else 0 for count, bookings in map(sums.__getitem__, levels)]
        column_levels = {name: sorted(found) for name, found in values.items()}
        return cls(columns=list(columns), levels=levels, column_levels=column_levels, rows=rows)

    @property
    def name(self) -> str:
        """What a message calls it."""
        return ":".join(self.columns)

    def codes(self, rows: pd.DataFrame) -> Integers:
        """Each row's position among the levels, or −1."""
        codes, names = named_levels(rows, self.columns)
        return np.array([self._positions.get(name, -1) for name in names], np.int64)[codes]

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {level: position for position, level in enumerate(self.levels)}


def named_levels(rows: pd.DataFrame, columns: Sequence[str]) -> tuple[Integers, list[str]]:
    """A number for each row's combination of the columns, and each combination's name, such as "AUS_BOS, 30"."""
    codes = np.asarray(rows.groupby(list(columns), sort=False, observed=True, dropna=False).ngroup(), np.int64)
    firsts = np.unique(codes, return_index=True)[1]
    values = [as_array(rows[name].iloc[firsts]) for name in columns]
    return codes, [", ".join(map(level_name, level)) for level in zip(*values, strict=True)]


def level_sums(columns: Sequence[str], cells: pd.DataFrame, rows: Floats, bookings: Floats) -> LevelSums:
    """The sums by level, from those by cell."""
    codes, names = named_levels(cells, columns)
    sums = zip(np.bincount(codes, rows).tolist(), np.bincount(codes, bookings).tolist(), strict=True)
    return dict(zip(names, sums, strict=True))
