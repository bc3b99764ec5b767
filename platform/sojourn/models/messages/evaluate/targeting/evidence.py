"""The tests of balance in all strata, put together with how each treatment varied."""

from dataclasses import dataclass

import numpy as np

from sojourn.modelling.shards import Shards
from sojourn.models.messages.evaluate.targeting.balance import (
    SEQUELS,
    TINY,
    Balance,
    BinnedSends,
    balance,
    cross_counts,
)
from sojourn.models.messages.evaluate.targeting.traits import Trait
from sojourn.models.messages.fitted.assignment import Basis
from sojourn.statistics.arrays import Flags, Floats

# Shares of a treatment's variance over the sends:
MIN_WITHIN_PERIODS = 0.5  # that lies within periods, for it to count as compared with alternatives
MIN_WITHIN_CUSTOMERS = 0.05  # that lies within customers, for the same people to count as getting and missing it
MAX_DECIDED = 0.7  # that the bins of one covariate explain, for recipients and others to overlap


@dataclass(frozen=True)
class Evidence:
    """What the tests found. The arrays have shape (treatments, traits), or (treatments,)."""

    traits: list[Trait]
    size: Floats  # of the largest clear difference, or 0
    within_periods: Flags
    is_adjusted: Flags
    decided: Floats  # the share of the treatment's variance that the trait explains
    is_timed: Flags  # whether it went out beside alternatives
    is_paired: Flags  # whether some customers both got and missed it

    def basis(self, treatment: int, is_declared_random: bool) -> Basis:
        """What the estimate of one treatment rests on."""
        differs = self.size[treatment] > 0
        if not self.is_adjusted[treatment, differs].all():
            return "targeted"
        if differs.any():
            return "separated" if self.decided[treatment, differs].max() > MAX_DECIDED else "adjusted"
        if self.is_timed[treatment]:
            return "random"
        if self.is_paired[treatment] or is_declared_random:
            return "untimed"
        return "unpaired" if any(trait.is_fixed for trait in self.traits) else "unchecked"


def gather_evidence(
    shards: Shards[BinnedSends], traits: list[Trait], treatments: Floats, in_one_period: Flags
) -> Evidence:
    """The evidence on `treatments`, (messages, treatments). `in_one_period` is that of `single_period_differences`."""
    whole = balance(shards, traits, treatments, "campaign")
    period = balance(shards, traits, treatments, "period")
    sequel = balance(shards, traits, treatments, "sequel")
    tests = (whole, period, sequel)
    firsts = np.cumsum([0, *(trait.features.shape[1] for trait in traits[:-1])])

    def by_trait(values: Floats | Flags) -> Floats:
        largest: Floats = np.maximum.reduceat(values.astype(float), firsts, axis=1)
        return largest

    size = by_trait(np.max([*(test.size * test.differs for test in tests), in_one_period * TINY], axis=0))
    is_covariate = np.array([trait.is_adjusted for trait in traits])
    is_left = by_trait(np.any([test.differs & ~test.is_explained for test in tests], axis=0)) > 0
    covariate_differs = (size[:, is_covariate] > 0).any(axis=1, keepdims=True)

    count = treatments.shape[1]
    scatter = np.maximum(whole.strata.variance[0, :count] * whole.strata.count.sum(), TINY)
    among_alternatives = _variance_among_alternatives(period, sequel, treatments) * whole.strata.count.sum()
    return Evidence(
        traits=traits,
        size=size,
        within_periods=by_trait(period.differs | sequel.differs | in_one_period) > 0,
        is_adjusted=is_covariate | (covariate_differs & ~is_left),
        decided=_explained(shards, treatments, whole.strata.mean[0, :count]) / scatter[:, None],
        is_timed=among_alternatives > MIN_WITHIN_PERIODS * scatter,
        is_paired=whole.switches > MIN_WITHIN_CUSTOMERS * scatter,
    )


def _variance_among_alternatives(period: Balance, sequel: Balance, treatments: Floats) -> Floats:
    """Each treatment's variance within periods, as far as it does not follow from the customer's previous message.

    What does follow is a fixed series, such as one of welcome. But arms that customers keep vary among first sends.
    """
    count = treatments.shape[1]
    is_first = sequel.strata.keys % (SEQUELS + 1) == 0

    def mean_variance(test: Balance, chosen: Flags | slice = slice(None)) -> Floats:
        mean: Floats = np.average(test.strata.variance[chosen, :count], 0, test.strata.count[chosen, 0])
        return mean

    return np.minimum(mean_variance(period), np.maximum(mean_variance(sequel), mean_variance(sequel, is_first)))


def _explained(shards: Shards[BinnedSends], treatments: Floats, mean: Floats) -> Floats:
    """The sum of squares of each treatment between the bins of each trait: (treatments, traits)."""
    explained = []
    for counts in shards.total(_bins_by_message):
        sends = np.maximum(counts.sum(axis=1), 1)
        explained.append((1 / sends) @ (counts @ (treatments - mean)) ** 2)
    return np.column_stack(explained)


def _bins_by_message(sends: BinnedSends) -> tuple[Floats, ...]:
    return tuple(
        cross_counts(bins.astype(np.int64), sends.message, (len(trait.features), sends.messages)).toarray()
        for trait, bins in zip(sends.traits, sends.bins, strict=True)
    )
