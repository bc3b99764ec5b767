"""Score tests that the sends with and without a treatment went to customers with the same traits.

A treatment u is a component, or the indicator of a message. For each feature c of a trait, the score is Σ u·c, with
both centred within strata. A customer's fixed traits are compared over the whole campaign, and within periods. Traits
that move with time are compared among the sends of one period that follow the same message, because a treatment that a
customer keeps getting changes their past responses even if it was assigned at random.

A score's variance is the larger of two estimates: that from groups of customers, which is too small when a rare
treatment misses a rare trait, and that under permutation, which is too small when the two meet. Bonferroni's bound
holds the chance of any false alarm in a campaign to `FALSE_ALARM`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse, stats

from sojourn.modelling.shards import Shards
from sojourn.models.messages.evaluate.targeting.traits import Trait
from sojourn.statistics.arrays import Flags, Floats, Integers
from sojourn.statistics.metrics import GROUPS

FALSE_ALARM = 0.001
FAMILIES = 4  # of tests, which share `FALSE_ALARM`: the three strata, and the single periods
MIN_DIFFERENCE = 0.05  # in standard deviations of a feature; a smaller one is not reported, however certain
UNEXPLAINED = 3.0  # standard errors of a difference that is left after the model's covariates are allowed for
SEQUELS = 64  # previous messages that are told apart, which bounds the strata of one period
TINY = 1e-9  # a sum of squares, for each send, that is only rounding

Strata = Literal["campaign", "period", "sequel"]  # a sequel is a period and the customer's previous message


@dataclass(frozen=True)
class BinnedSends:
    """One shard's sends, in order of customer and time."""

    traits: list[Trait]
    bins: NDArray[np.int8]  # (traits, sends)
    customer: Integers
    group: Integers  # of the customer, as in the metrics' bootstrap
    period: Integers
    message: Integers  # the row of the messages' table
    previous: Integers  # the customer's last message in a period that had a choice, or -1
    messages: int

    def strata(self, by: Strata) -> Integers:
        """A number for each send's stratum. With no previous message, a sequel's is a multiple of `SEQUELS + 1`."""
        if by != "sequel":
            return self.period if by == "period" else np.zeros_like(self.period)
        return self.period * (SEQUELS + 1) + np.where(self.previous < 0, 0, self.previous % SEQUELS + 1)

    def features(self, rows: Integers) -> Floats:
        """The features of all the traits, with shape (rows, features)."""
        return np.hstack([trait.features[bins[rows]] for trait, bins in zip(self.traits, self.bins, strict=True)])


@dataclass(frozen=True)
class StratumSums:
    """Sums of some columns, and of their squares, in each stratum. Those of shards add up."""

    keys: Integers  # in increasing order
    sums: Floats  # (strata, 1 + 2 × columns): the count, the sums, and the sums of squares

    @classmethod
    def of(cls, keys: Integers, lookups: list[tuple[Integers, Floats]]) -> Self:
        """For columns that are given as (each send's row in a small table, that table)."""
        distinct, stratum = np.unique(keys, return_inverse=True)
        sums, squares = [], []
        for row, table in lookups:
            counts = cross_counts(stratum, row, (len(distinct), len(table)))
            sums.append(counts @ table)
            squares.append(counts @ table**2)
        return cls(distinct, np.column_stack([np.bincount(stratum, minlength=len(distinct)), *sums, *squares]))

    def __add__(self, other: "StratumSums") -> "StratumSums":
        total = pd.DataFrame(np.vstack([self.sums, other.sums])).groupby(np.append(self.keys, other.keys)).sum()
        return StratumSums(total.index.to_numpy(np.int64), total.to_numpy(float))

    @property
    def count(self) -> Floats:
        """The sends in each stratum, as a column."""
        return self.sums[:, :1]

    @property
    def mean(self) -> Floats:
        """Shape (strata, columns)."""
        mean: Floats = np.hsplit(self.sums[:, 1:], 2)[0] / self.count
        return mean

    @property
    def variance(self) -> Floats:
        """The unbiased variance, with shape (strata, columns); 0 in a stratum of one send."""
        scatter = np.hsplit(self.sums[:, 1:], 2)[1] - self.count * self.mean**2
        variance: Floats = np.where(scatter > TINY * self.count, scatter, 0) / np.maximum(self.count - 1, 1)
        return variance


class Scores(NamedTuple):
    """Sums over sends of products of the centred treatments u and features c."""

    by_group: Floats  # Σ u·c: (GROUPS, treatments, features)
    scatter: Floats  # Σ cc'
    squares: Floats  # Σ u²
    customer_squares: Floats  # Σ (a customer's Σ u)², which is larger if customers keep their treatment
    switches: Floats  # Σ (u − the customer's mean u)²


class Balance(NamedTuple):
    """The tests in one kind of strata. The first three have shape (treatments, features)."""

    size: Floats  # the difference in the feature for one unit of the treatment, in standard deviations
    differs: Flags
    is_explained: Flags  # whether no clear difference is left once the adjusted features are held fixed
    strata: StratumSums  # of the treatments, and then the features
    switches: Floats  # as in `Scores`


def balance(shards: Shards[BinnedSends], traits: list[Trait], treatments: Floats, by: Strata) -> Balance:
    """The tests of `treatments`, which has a row for each message."""
    strata = shards.total(partial(_stratum_sums, treatments, by))
    scores = shards.total(partial(_scores, treatments, by, strata.keys, strata.mean))
    is_fixed = by_feature(traits, [trait.is_fixed for trait in traits])
    is_adjusted = by_feature(traits, [trait.is_adjusted for trait in traits]) & (is_fixed | (by == "sequel"))

    of_treatments, of_features = np.hsplit(strata.variance, [treatments.shape[1]])
    design_effect = np.maximum(_ratio(scores.customer_squares, scores.squares), 1)
    permuted = design_effect[:, None] * ((of_treatments * (strata.count - 1)).T @ of_features)
    is_tested = (permuted > 0) & (is_fixed != (by == "sequel"))
    sd = np.sqrt(np.diag(scores.scatter) / strata.count.sum())

    def size_and_z(by_group: Floats, least_variance: Floats) -> tuple[Floats, Floats]:
        score = np.abs(by_group.sum(axis=0))
        variance = np.maximum((by_group**2).sum(axis=0), least_variance)
        return _ratio(score, np.outer(scores.squares, sd)), _ratio(score, np.sqrt(variance))

    size, z = size_and_z(scores.by_group, permuted)
    differs = is_tested & (z > _critical_value(int(is_tested.sum()))) & (size > MIN_DIFFERENCE)

    slopes = np.linalg.pinv(scores.scatter[np.ix_(is_adjusted, is_adjusted)], TINY) @ scores.scatter[is_adjusted]
    size_left, z_left = size_and_z(scores.by_group - scores.by_group[..., is_adjusted] @ slopes, np.zeros_like(z))
    is_explained = (z_left < UNEXPLAINED) | (size_left < MIN_DIFFERENCE)
    return Balance(size, differs, is_explained, strata, scores.switches)


def single_period_differences(shards: Shards[BinnedSends], traits: list[Trait], messages: int) -> Flags:
    """Whether each message's recipients differ on each fixed feature in some one period: (messages, features).

    This sees targeting that changes direction from period to period. Cells can be small, so Bernstein's inequality
    takes the place of the normal tail.
    """
    periods, cells = shards.total(_period_and_cell_sums)
    period = np.searchsorted(periods.keys, cells.keys // messages)
    variance = periods.variance[period] * cells.count * (1 - cells.count / periods.count[period])
    gap = np.abs(cells.mean - periods.mean[period])
    score = gap * cells.count
    is_tested = (variance > 0) & by_feature(traits, [trait.is_fixed for trait in traits])
    is_clear = score**2 > 2 * (variance + score / 3) * np.log(2 * max(is_tested.sum(), 1) * FAMILIES / FALSE_ALARM)
    differs = is_tested & is_clear & (gap > MIN_DIFFERENCE * np.sqrt(periods.variance[period]))
    by_message = np.zeros((messages, differs.shape[1]), bool)
    np.logical_or.at(by_message, cells.keys % messages, differs)
    return by_message


def by_feature(traits: list[Trait], values: list[bool]) -> Flags:
    """A flag of each trait, repeated for each of its features."""
    return np.repeat(values, [trait.features.shape[1] for trait in traits])


def cross_counts(row: Integers, column: Integers, shape: tuple[int, int]) -> sparse.csr_array:
    """How often each pair occurs."""
    return sparse.csr_array((np.ones(len(row)), (row, column)), shape=shape)


def _critical_value(tests: int) -> float:
    return float(stats.norm.isf(FALSE_ALARM / FAMILIES / max(tests, 1) / 2))


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    return numerator / np.where(denominator > TINY, denominator, np.inf)


def _trait_lookups(sends: BinnedSends, rows: Integers | slice) -> Iterator[tuple[Integers, Floats]]:
    for trait, bins in zip(sends.traits, sends.bins, strict=True):
        yield bins[rows].astype(np.int64), trait.features


def _stratum_sums(treatments: Floats, by: Strata, sends: BinnedSends) -> StratumSums:
    return StratumSums.of(sends.strata(by), [(sends.message, treatments), *_trait_lookups(sends, slice(None))])


def _period_and_cell_sums(sends: BinnedSends) -> tuple[StratumSums, StratumSums]:
    """By period, and by period and message, for each customer's first send in a period, since those are independent."""
    rows = np.flatnonzero((np.diff(sends.customer, prepend=-1) > 0) | (np.diff(sends.period, prepend=0) != 0))
    lookups = list(_trait_lookups(sends, rows))
    period = sends.period[rows]
    return StratumSums.of(period, lookups), StratumSums.of(period * sends.messages + sends.message[rows], lookups)


def _scores(treatments: Floats, by: Strata, keys: Integers, means: Floats, sends: BinnedSends) -> Scores:
    """One shard's sums, a group of customers at a time, so that the features of all its sends are never held."""
    count = treatments.shape[1]
    features = means.shape[1] - count
    stratum = np.searchsorted(keys, sends.strata(by))
    by_group = np.zeros((GROUPS, count, features))
    scatter = np.zeros((features, features))
    squares, customer_squares, switches = np.zeros((3, count))
    order = np.argsort(sends.group, kind="stable")
    for group, rows in enumerate(np.split(order, np.searchsorted(sends.group[order], np.arange(1, GROUPS)))):
        if not len(rows):
            continue
        u = treatments[sends.message[rows]] - means[stratum[rows], :count]
        c = sends.features(rows) - means[stratum[rows], count:]
        _, firsts, sizes = np.unique(sends.customer[rows], return_index=True, return_counts=True)
        by_customer = np.add.reduceat(u, firsts) ** 2
        by_group[group] = u.T @ c
        scatter += c.T @ c
        own_squares = (u**2).sum(axis=0)
        squares += own_squares
        customer_squares += by_customer.sum(axis=0)
        switches += own_squares - (1 / sizes) @ by_customer
    return Scores(by_group, scatter, squares, customer_squares, switches)
