"""A shard as the estimator holds it, and the statistics of its columns that checks and starting values need."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from sojourn.modelling.shards import Shards
from sojourn.models.search.data.market import Market
from sojourn.models.search.data.markets import markets_of
from sojourn.models.search.data.regression import AbsorbedEffects, CrossProducts, Regression
from sojourn.models.search.data.searches import Searches
from sojourn.models.search.encoding.designs import COST, INSTRUMENTS, UTILITY
from sojourn.models.search.encoding.encoding import Encoding, Label
from sojourn.models.search.estimation.identification import first_stage_f, require_independent, require_not_absorbed
from sojourn.models.search.inputs.rows import Rows
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import add_up
from sojourn.statistics.moments import Moments


@dataclass(frozen=True)
class Shard:
    """One shard's searches, its markets with their regression, or both."""

    searches: Searches | None
    markets: list[Market]
    regression: Regression | None
    last_inversion: dict[object, tuple[Floats, Floats]] = field(default_factory=dict)  # see `invert_shard`

    @classmethod
    def of(cls, encoding: Encoding, absorbed: AbsorbedEffects | None, rows: Rows) -> Self:
        """The arrays of these rows, with the `absorbed` effects taken out of the regression's columns."""
        searches = None if encoding.source == "markets" else Searches.of(encoding, rows.tables["options"])
        if encoding.source == "options":
            return cls(searches, [], None)
        regression = Regression.of(encoding, absorbed.levels if absorbed else {}, rows.tables["markets"])
        if absorbed:
            regression = regression.demeaned(absorbed.of_columns)
        return cls(searches, list(markets_of(encoding, rows)), regression)

    def with_offset(self, effects: Floats) -> Self:
        """The same shard, with the absorbed effects of mean utility held at these values."""
        assert self.regression
        return replace(self, regression=replace(self.regression, offset=self.regression.dummies @ effects))


class DataStatistics(NamedTuple):
    """What is known of all the shards before any fit."""

    mean_and_sd: dict[Label, tuple[float, float]]  # of the column of each nonlinear coefficient
    search_rate: float  # the share of firms on offer that were searched; ½ with shares alone
    absorbed_gram: sparse.csr_array | None  # D'D of the absorbed effects
    first_stage_f: dict[str, float]  # by endogenous term


class _RegressionSums(NamedTuple):
    terms: Moments
    instruments: Moments
    columns: Moments
    cross_products: CrossProducts


class _ShardSums(NamedTuple):
    nonlinear: dict[str, Moments]  # by parameter
    regression: _RegressionSums | None
    firms_searched: int
    firms_on_offer: int


@contextmanager
def kept_shards(encoding: Encoding, rows: Shards[Rows]) -> Iterator[tuple[Shards[Shard], DataStatistics]]:
    """The shards, kept on the workers, and their statistics. Collinear terms and instruments are refused."""
    absorbed = AbsorbedEffects.of(encoding, rows)
    with rows.derive(partial(Shard.of, encoding, absorbed)).kept() as shards:
        sums = shards.total(_shard_sums)
        first_stage = {}
        if sums.regression:
            _check_regression(encoding, sums.regression, absorbed.raw_moments if absorbed else None)
            squares = np.diag(sums.regression.terms.about(np.zeros(len(encoding.linear))).products)
            effects = len(absorbed.of_columns) if absorbed else 0
            first_stage = first_stage_f(encoding, sums.regression.cross_products, squares, effects)
        require_independent(encoding, UTILITY, encoding.nonlinear["utility"], sums.nonlinear["utility"])
        require_independent(encoding, COST, encoding.nonlinear["cost"], sums.nonlinear["cost"])

        mean_and_sd = {}
        for parameter, moments in sums.nonlinear.items():
            for term, mean, sd in zip(encoding.nonlinear[parameter], moments.mean, moments.sd, strict=True):
                mean_and_sd[parameter, term] = (mean, sd)
        search_rate = 0.5 if encoding.source == "markets" else sums.firms_searched / max(sums.firms_on_offer, 1)
        yield shards, DataStatistics(mean_and_sd, search_rate, absorbed.gram if absorbed else None, first_stage)


def _shard_sums(shard: Shard) -> _ShardSums:
    regression = None
    if shard.regression:
        regression = _RegressionSums(
            terms=Moments.of(shard.regression.terms),
            instruments=Moments.of(shard.regression.instruments),
            columns=Moments.of(shard.regression.columns),
            cross_products=shard.regression.cross_products(0),
        )
    if shard.searches is None:
        return _ShardSums(_nonlinear_moments(shard.markets), regression, 0, 0)
    searched = shard.searches.searched
    return _ShardSums(_nonlinear_moments([shard.searches]), regression, int(searched.sum()), len(searched))


def _nonlinear_moments(parts: Sequence[Market | Searches]) -> dict[str, Moments]:
    if not parts:
        return {}
    return {
        "utility": add_up(_moments(part.utility_terms) for part in parts),
        "utility_sd": add_up(_moments(part.random_terms) for part in parts),
        "cost": add_up(_moments(part.cost_terms) for part in parts),
    }


def _moments(terms: Floats) -> Moments:
    """The moments of the last axis. A market's terms have the consumers as a further, first axis."""
    return Moments.of(np.concatenate(terms) if terms.ndim == 3 else terms)


def _check_regression(encoding: Encoding, sums: _RegressionSums, raw_moments: Moments | None) -> None:
    instruments = encoding.exogenous + encoding.excluded
    if raw_moments:
        require_not_absorbed(encoding, encoding.linear + instruments, raw_moments, sums.columns)
    require_independent(encoding, UTILITY, encoding.linear, sums.terms)
    require_independent(encoding, INSTRUMENTS, instruments, sums.instruments)
