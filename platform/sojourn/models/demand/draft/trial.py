"""Quick Poisson regressions on a file's first rows, which say what terms and what family those rows call for."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse, stats

from sojourn.models.demand.data.cells import combination_codes
from sojourn.models.demand.estimation import poisson
from sojourn.statistics.arrays import Floats
from sojourn.statistics.splines import DEFAULT_SIZE, MIN_VALUES, Smooth, Spline, some_values

TEST_LEVEL = 1e-3
MIN_F = 1.5  # a term pays for its noise from 2 on in these rows, and most files have many more
MIN_BOOKINGS = 30  # for each level of an absorbed term, on average
MAX_LEVELS = 600  # of a term that is tried
MIN_UNEXPLAINED = 0.01  # the share of the log price's variance that the terms must leave
COLLINEAR = 1e-4  # the share of a term's variance that the earlier terms leave
MIN_EXCESS = 0.1  # of the variance over the mean
RIDGE = 1e-3
MAX_STEPS = 25
TOLERANCE = 0.05  # of the deviance


class Term(NamedTuple):
    """A spline of one column, or a factor of one or several."""

    columns: tuple[str, ...]
    is_smooth: bool = False


class _Fit(NamedTuple):
    rate: Floats
    deviance: float
    degrees_of_freedom: float


@dataclass(frozen=True)
class Trial:
    """Some rows with no missing value. Their price and bookings are apart from the columns of the terms."""

    rows: pd.DataFrame
    price: Floats
    bookings: Floats

    def estimable(self, terms: Sequence[Term], absorbed: Sequence[Term] = ()) -> list[Term]:
        """The terms, less each that repeats earlier or `absorbed` ones, or that with them would determine the price."""
        kept: list[Term] = []
        for term in terms:
            if self._adds_columns([*absorbed, *kept], term) and self._leaves_price([*absorbed, *kept, term]):
                kept.append(term)
        return kept

    def fixed_effects(self, terms: Sequence[Term], candidates: Sequence[str]) -> list[Term]:
        """The factors of one or two `candidates` that clearly improve on the terms, in the order of their trials.

        A column alone is tried only where it has a spline, which it beats if bookings jump at single values.
        """
        trials = [Term(term.columns) for term in terms if term.is_smooth and term.columns[0] in candidates]
        pairs = [Term(pair) for pair in itertools.combinations(candidates, 2)]
        trials += sorted(pairs, key=self._levels, reverse=True)
        most_levels = min(MAX_LEVELS, self.bookings.sum() / MIN_BOOKINGS)
        chosen: list[Term] = []
        current = self._fit(terms)
        for term in trials:
            extended = [*terms, *chosen, term]
            if self._levels(term) <= most_levels and self._leaves_price(extended):
                fit = self._fit(extended)
                if self._improves(fit, current):
                    chosen.append(term)
                    current = fit
        return chosen

    def is_overdispersed(self, terms: Sequence[Term]) -> bool:
        """Whether the counts clearly vary more than Poisson ones, by Dean and Lawless's score test."""
        rate = self._fit(terms).rate
        excess = ((self.bookings - rate) ** 2 - self.bookings).sum()
        score = excess / np.sqrt(2 * (rate**2).sum())
        return bool(score > stats.norm.isf(TEST_LEVEL) and excess > MIN_EXCESS * rate.sum())

    def _improves(self, larger: _Fit, smaller: _Fit) -> bool:
        """An F test, since the counts may be overdispersed."""
        added = larger.degrees_of_freedom - smaller.degrees_of_freedom
        left = len(self.price) - larger.degrees_of_freedom
        if min(added, left) < 0.5:
            return False
        dispersion = max(((self.bookings - larger.rate) ** 2 / larger.rate).sum() / left, 1.0)
        statistic = (smaller.deviance - larger.deviance) / added / dispersion
        return bool(statistic > max(MIN_F, stats.f.isf(TEST_LEVEL, added, left)))

    def _fit(self, terms: Sequence[Term]) -> _Fit:
        """By iteratively reweighted least squares. A curve in the log price stands in for the segments."""
        standardised = stats.zscore(np.log(self.price))
        design = sparse.hstack([self._design(terms), np.column_stack([standardised, standardised**2])], format="csr")
        rate = (self.bookings + self.bookings.mean()) / 2
        deviance = np.inf
        for _ in range(MAX_STEPS):
            information = (design.T @ (sparse.diags_array(rate) @ design)).toarray()
            ridge = RIDGE + 1e-10 * information[0, 0]
            factors = linalg.cho_factor(information + ridge * np.eye(len(information)))
            coefficients = linalg.cho_solve(factors, design.T @ (rate * np.log(rate) + self.bookings - rate))
            rate = np.exp(np.clip(design @ coefficients, -30, 30))
            previous, deviance = deviance, poisson.deviance(self.bookings, rate).sum()
            if abs(previous - deviance) < TOLERANCE:
                break
        return _Fit(rate, deviance, float(np.trace(linalg.cho_solve(factors, information))))

    def _adds_columns(self, earlier: Sequence[Term], term: Term) -> bool:
        """Whether no part of the term is determined by the earlier ones. A spline is judged by its argument."""
        own = self.rows[list(term.columns)].to_numpy(float) if term.is_smooth else self._matrix(term).toarray()[:, 1:]
        if not own.size or not np.ptp(own, axis=0).all():
            return False
        residuals = self._residuals(earlier, stats.zscore(own))
        return bool(np.linalg.eigvalsh(residuals.T @ residuals / len(own))[0] > COLLINEAR)

    def _leaves_price(self, terms: Sequence[Term]) -> bool:
        return bool(self._residuals(terms, stats.zscore(np.log(self.price))).var() > MIN_UNEXPLAINED)

    def _residuals(self, terms: Sequence[Term], targets: Floats) -> Floats:
        design = self._design(terms)
        gram = (design.T @ design).toarray() + 1e-6 * np.eye(design.shape[1])
        residuals: Floats = targets - design @ np.linalg.solve(gram, design.T @ targets)
        return residuals

    def _design(self, terms: Sequence[Term]) -> sparse.csr_array:
        intercept = sparse.csr_array(np.ones((len(self.price), 1)))
        return sparse.hstack([intercept, *map(self._matrix, terms)], format="csr")

    def _matrix(self, term: Term) -> sparse.csr_array:
        if term.is_smooth:
            values = self.rows[term.columns[0]].to_numpy(float)
            if len(distinct := some_values(values)) >= MIN_VALUES:
                return Spline.fix(Smooth("", "", DEFAULT_SIZE, 3), "", distinct).matrix(values)
        codes = combination_codes(self.rows, term.columns)
        return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))

    def _levels(self, term: Term) -> int:
        return int(combination_codes(self.rows, term.columns).max()) + 1
