"""The absorbed fixed effects that each cell of a block has."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from sojourn.models.demand.encoding.absorbed import AbsorbedTerm
from sojourn.statistics.arrays import Floats, Integers


@dataclass(frozen=True)
class CellLevels:
    """Each cell's level of each absorbed term. With no such term, every array is empty."""

    indicators: sparse.csr_array  # (cells, effects)
    unseen: Floats  # (cells, terms) 1 where the fit never saw the level
    averaging: sparse.csr_array  # (terms, effects) gives each term's mean over the fitted rows
    present: Integers  # the effects that some cell has
    local: Integers  # (cells, terms) positions in `present`; it means nothing for an unseen level

    @classmethod
    def of(cls, terms: Sequence[AbsorbedTerm], cells: pd.DataFrame) -> Self:
        """The levels of a table that has a row for each cell."""
        firsts = np.cumsum([0, *(len(term.levels) for term in terms)])
        codes = np.empty((len(cells), len(terms)), np.int64)
        weights = np.zeros((len(terms), firsts[-1]))
        for number, term in enumerate(terms):
            codes[:, number] = term.codes(cells)
            weights[number, firsts[number] : firsts[number + 1]] = np.divide(term.rows, sum(term.rows))
        is_seen = codes >= 0
        effects = firsts[:-1] + np.maximum(codes, 0)
        entries = (np.nonzero(is_seen)[0], effects[is_seen])
        indicators = sparse.csr_array((np.ones(is_seen.sum()), entries), (len(cells), int(firsts[-1])))
        present, local = np.unique(effects, return_inverse=True)
        return cls(indicators, 1.0 - is_seen, sparse.csr_array(weights), present, local.reshape(codes.shape))

    @property
    def width(self) -> int:
        """The number of effects in the whole fit."""
        return int(self.indicators.shape[1])

    def offset(self, effects: Floats) -> Floats:
        """The sum of each cell's effects, with shape (cells,). An unseen level counts as its term's mean."""
        offset: Floats = self.indicators @ effects + self.unseen @ (self.averaging @ effects)
        return offset

    def gram(self, weights: Floats) -> sparse.csr_array:
        """Z'WZ, for the indicators Z and a weight for each cell."""
        return sparse.csr_array(self.indicators.T @ (sparse.diags_array(weights) @ self.indicators))

    def scattered(self, values: Floats) -> sparse.csr_array:
        """A matrix with a row for each effect, from one with a row for each that is `present`."""
        width = values.shape[1]
        lengths = np.zeros(self.width + 1, np.int64)
        lengths[self.present + 1] = width
        columns = np.tile(np.arange(width), len(values))
        return sparse.csr_array((values.ravel(), columns, lengths.cumsum()), (self.width, width))
