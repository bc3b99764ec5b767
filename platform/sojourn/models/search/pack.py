"""A shard as the estimator holds it, and the sums that it asks of each."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from sojourn.modelling.shards import Shards
from sojourn.models.search.identification import first_stage, require_independent, require_left_over
from sojourn.models.search.inversion import Inverse, invert
from sojourn.models.search.market import Market, markets_of
from sojourn.models.search.regression import Effects, Products, Regression, fixed_effects
from sojourn.models.search.rows import Rows
from sojourn.models.search.searches import Searches
from sojourn.models.search.terms import COST, INSTRUMENTS, UTILITY, Terms
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import add_up
from sojourn.statistics.moments import Moments


@dataclass(frozen=True)
class Pack:
    """Searches, markets with their regression, or both."""

    searches: Searches | None
    markets: list[Market]
    regression: Regression | None

    @classmethod
    def of(cls, terms: Terms, effects: Effects, absorbed: Floats | None, rows: Rows) -> Self:
        searches = None if terms.source == "markets" else Searches.of(terms, rows.tables["options"])
        if terms.source == "options":
            return cls(searches, [], None)
        regression = Regression.of(terms, effects, rows.tables["markets"])
        return cls(
            searches, list(markets_of(terms, rows)), regression if absorbed is None else regression.less(absorbed)
        )

    def invert(self, terms: Terms, point: Floats) -> Inverse:
        """Of all the shard's markets."""
        with np.errstate(all="ignore"):  # a point that overflows gives NaN, which the optimiser refuses
            parts = [invert(terms, market, terms.coefficients(point)) for market in self.markets]
        return Inverse(*map(np.concatenate, zip(Inverse(np.empty(0), np.empty((0, len(point)))), *parts, strict=True)))

    def scores(self, terms: Terms, point: Floats) -> tuple[Floats, Floats]:
        """Each search's log likelihood and gradient."""
        assert self.searches is not None
        inverse = self.invert(terms, point) if self.regression else (None, None)
        with np.errstate(all="ignore"):
            return self.searches.scores(terms, terms.coefficients(point), *inverse)

    def with_offset(self, effects: Floats) -> Self:
        assert self.regression
        return replace(self, regression=replace(self.regression, offset=self.regression.dummies @ effects))


class Survey(NamedTuple):
    """What is known of the packed data before any fit."""

    size: dict[tuple[str, str], tuple[float, float]]  # (parameter, term) -> the mean and spread of its column
    search_rate: float
    gram: Any  # D'D of the absorbed effects
    first_stage: dict[str, float]


@contextmanager
def packed(terms: Terms, rows: Shards[Rows]) -> Iterator[tuple[Shards[Pack], Survey]]:
    """The shards, kept on the workers, once their terms are known to be independent."""
    effects: Effects = {}
    gram = absorbed = before = None
    if terms.spec.absorb and terms.source != "options":
        effects = {name: sorted(levels) for name, levels in rows.total(partial(_levels, terms.spec.absorb)).items()}
        gram, by_level, before = rows.total(partial(_effect_sums, terms, effects))
        absorbed = fixed_effects(gram, by_level)
    with rows.derive(partial(Pack.of, terms, effects, absorbed)).kept() as packs:
        sums = packs.total(_survey)
        strength = {}
        if terms.source != "options":
            strength = _check_regression(terms, sums, before, sum(map(len, effects.values())))
        size: dict[tuple[str, str], tuple[float, float]] = {}
        for parameter, key in (("utility", UTILITY), ("utility_sd", None), ("cost", COST)):
            names, moments = terms.free[parameter], sums[parameter]
            if key:
                require_independent(terms, key, names, moments)
            size |= {
                (parameter, name): (mean, sd) for name, mean, sd in zip(names, moments.mean, moments.sd, strict=True)
            }
        searched, firms = sums.get("searched", (1, 2))
        yield packs, Survey(size, searched / max(firms, 1), gram, strength)


def _levels(names: list[str], rows: Rows) -> dict[str, set[Any]]:
    return {name: set(pd.unique(rows.tables["markets"][name])) for name in names}


def _effect_sums(terms: Terms, effects: Effects, rows: Rows) -> tuple[Any, Floats, Moments]:
    regression = Regression.of(terms, effects, rows.tables["markets"])
    dummies, columns = regression.dummies, regression.columns
    return dummies.T @ dummies, dummies.T @ columns, Moments.of(columns)


def _survey(pack: Pack) -> dict[str, Any]:
    sums: dict[str, Any] = {}
    if pack.regression:
        regression = pack.regression
        sums |= {"terms": Moments.of(regression.terms), "instruments": Moments.of(regression.instruments)}
        sums |= {"columns": Moments.of(regression.columns), "products": regression.products(0)}
    if pack.searches is not None:
        sums["searched"] = int(pack.searches.searched.sum()), len(pack.searches.searched)
    parts: list[Any] = pack.markets if pack.searches is None else [pack.searches]
    for parameter, name in (("utility", "utility_terms"), ("utility_sd", "random_terms"), ("cost", "cost_terms")):
        if blocks := [getattr(part, name) for part in parts]:
            sums[parameter] = add_up(Moments.of(np.concatenate(one) if one.ndim == 3 else one) for one in blocks)
    return sums


def _check_regression(terms: Terms, sums: dict[str, Any], before: Moments | None, absorbed: int) -> dict[str, float]:
    instruments = terms.exogenous + terms.excluded
    if before:
        require_left_over(terms, terms.linear + instruments, before, sums["columns"])
    require_independent(terms, UTILITY, terms.linear, sums["terms"])
    require_independent(terms, INSTRUMENTS, instruments, sums["instruments"])
    products: Products = sums["products"]
    squares = np.diag(sums["terms"].about(np.zeros(len(terms.linear))).products)
    return first_stage(terms, products, squares, absorbed)
