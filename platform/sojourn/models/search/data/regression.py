"""The arrays of the regression of mean utility on its terms (equation 25), with instruments and absorbed effects."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from sojourn.modelling.shards import Shards
from sojourn.models.search.data.draws import Hashes, bootstrap_weights, hashes_of
from sojourn.models.search.encoding.designs import design_columns
from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.estimation.least_squares import fixed_effects
from sojourn.models.search.inputs.rows import Rows
from sojourn.schemas.tables import place
from sojourn.statistics.arrays import Floats
from sojourn.statistics.moments import Moments

AbsorbedLevels = dict[str, list[str | float]]  # each absorbed column's values, in order


class CrossProducts(NamedTuple):
    """Cross-products of the instruments Z. Those of shards add up."""

    instruments: Floats  # Z'Z
    terms: Floats  # Z'X
    rows: int


@dataclass(frozen=True)
class Regression:
    """The regression's arrays in one shard, with a row for each product, market after market."""

    terms: Floats  # X
    instruments: Floats  # Z: the exogenous terms, then the excluded instruments
    dummies: sparse.csr_array  # D, of the absorbed effects
    offset: Floats  # the part of mean utility that those effects take, once it is known
    clusters: Hashes  # what the bootstrap resamples: `spec.cluster`, or else markets

    @classmethod
    def of(cls, encoding: Encoding, absorbed: AbsorbedLevels, markets: pd.DataFrame) -> Self:
        """The arrays of the markets in `Rows`, before any effect is taken out."""
        count = len(markets)
        dummies = [sparse.csr_array((count, 0))]
        for name, levels in absorbed.items():
            codes = pd.Index(levels).get_indexer(pd.Index(markets[name]))
            dummies.append(sparse.csr_array((np.ones(count), (np.arange(count), codes)), shape=(count, len(levels))))
        return cls(
            terms=encoding.matrix(encoding.utility, encoding.linear, markets, count, partial(place, markets)),
            instruments=instrument_matrix(encoding, markets),
            dummies=sparse.hstack(dummies, format="csr"),
            offset=np.zeros(count),
            clusters=hashes_of(markets[encoding.spec.cluster or "market"], encoding.seed),
        )

    @property
    def columns(self) -> Floats:
        """The terms and the instruments side by side, [X Z]."""
        return np.hstack([self.terms, self.instruments])

    def demeaned(self, effects: Floats) -> Self:
        """The same with fixed effects, of shape (absorbed levels, `columns`), taken out of every column."""
        terms, instruments = np.hsplit(self.columns - self.dummies @ effects, [self.terms.shape[1]])
        return replace(self, terms=terms, instruments=instruments)

    def weighted_instruments(self, replicate: int) -> Floats:
        """Z', with a bootstrap replicate's weights."""
        weighted: Floats = self.instruments.T * bootstrap_weights(self.clusters, replicate)
        return weighted

    def cross_products(self, replicate: int) -> CrossProducts:
        """Z'Z and Z'X, with a bootstrap replicate's weights."""
        weighted = self.weighted_instruments(replicate)
        return CrossProducts(weighted @ self.instruments, weighted @ self.terms, len(self.terms))


class AbsorbedEffects(NamedTuple):
    """The fixed effects of `spec.absorb` in the regression's columns [X Z], over all shards."""

    levels: AbsorbedLevels
    gram: sparse.csr_array  # D'D
    of_columns: Floats  # (levels, columns)
    raw_moments: Moments  # of the columns before the effects are taken out

    @classmethod
    def of(cls, encoding: Encoding, rows: Shards[Rows]) -> Self | None:
        """The effects, or None for a model that absorbs none."""
        if not encoding.spec.absorb or encoding.source == "options":
            return None
        found = rows.total(partial(_absorbed_levels, encoding.spec.absorb))
        levels = {name: sorted(values) for name, values in found.items()}
        gram, sums_by_level, raw_moments = rows.total(partial(_absorbed_sums, encoding, levels))
        return cls(levels, gram, fixed_effects(gram, sums_by_level), raw_moments)


def instrument_matrix(encoding: Encoding, markets: pd.DataFrame) -> Floats:
    """The instruments Z, with shape (products, exogenous terms + excluded instruments)."""
    exogenous = design_columns(encoding.utility, encoding.exogenous, markets, len(markets))
    excluded = design_columns(encoding.instruments, encoding.excluded, markets, len(markets))
    return np.hstack([exogenous, excluded])


def _absorbed_levels(names: list[str], rows: Rows) -> dict[str, set[str | float]]:
    return {name: set(pd.unique(rows.tables["markets"][name])) for name in names}


def _absorbed_sums(
    encoding: Encoding, absorbed: AbsorbedLevels, rows: Rows
) -> tuple[sparse.csr_array, Floats, Moments]:
    """D'D, D'[X Z], and the moments of [X Z] before anything is absorbed."""
    regression = Regression.of(encoding, absorbed, rows.tables["markets"])
    dummies = regression.dummies
    return dummies.T @ dummies, dummies.T @ regression.columns, Moments.of(regression.columns)
