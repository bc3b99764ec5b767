"""Segment with Poisson and with Conway-Maxwell-Poisson counts, and compare the two (the paper's section 6.3)."""

from dataclasses import replace
from functools import partial

import numpy as np

from sojourn.modelling.shards import Shards
from sojourn.models.messages.data.histories import Histories
from sojourn.models.messages.data.shard import Shard
from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.estimation.families import HistoryColumn
from sojourn.models.messages.estimation.likelihood import assign_segments
from sojourn.models.messages.estimation.parameters import Segmentation
from sojourn.models.messages.estimation.seeding import fit_from_given
from sojourn.models.messages.inputs.campaign import Campaign
from sojourn.statistics.arrays import Floats

# For the "fitted" and the "held_out" customers: the mean log likelihood under "poisson" and under "com_poisson", and
# the share that the two fits put in different segments, as "moved".
FamilyComparison = dict[str, dict[str, float]]


def dispersions(encoding: Encoding, segmentation: Segmentation) -> dict[str, float]:
    """ν of each Conway-Maxwell-Poisson column."""
    columns = zip(encoding.history, segmentation.nu, strict=True)
    return {column.name: float(nu) for column, nu in columns if column.family == "com_poisson"}


def compare_count_families(
    encoding: Encoding, segmentation: Segmentation, shards: Shards[Shard], held_out: Shards[Campaign]
) -> FamilyComparison:
    """The fit against one whose counts have the other family. It is empty if the history has no counts."""
    if not any(column.is_count for column in encoding.history):
        return {}
    if dispersions(encoding, segmentation):
        family, other_family = "com_poisson", "poisson"
    else:
        family, other_family = "poisson", "com_poisson"
    other_columns = [
        column.model_copy(update={"family": other_family}) if column.is_count else column for column in encoding.history
    ]
    computation = partial(fit_from_given, other_columns, *encoding.history_shape, segmentation.size)
    with shards.derive(partial(_with_given_segments, other_columns, segmentation)).kept() as histories:
        (other,) = histories.solve("counts", [computation], "Comparing distributions for counts")

    compare = partial(_comparison_sums, segmentation, other_columns, Segmentation.of(other))
    totals = {
        "fitted": shards.total(lambda shard: compare(shard.histories)),
        "held_out": held_out.total(lambda campaign: compare(encoding.histories(campaign.customers))),
    }
    comparison = {}
    for name, (customers, *sums) in totals.items():
        if customers:
            means = [float(total / customers) for total in sums]
            comparison[name] = dict(zip([family, other_family, "moved"], means, strict=True))
    return comparison


def _with_given_segments(columns: list[HistoryColumn], segmentation: Segmentation, shard: Shard) -> Histories:
    return replace(shard.histories, columns=columns, given=assign_segments(segmentation, shard.histories).segment)


def _comparison_sums(
    segmentation: Segmentation, other_columns: list[HistoryColumn], other: Segmentation, histories: Histories
) -> Floats:
    """The number of customers, their log likelihood under each fit, and how many the fits place differently."""
    first = assign_segments(segmentation, histories)
    second = assign_segments(other, replace(histories, columns=other_columns))
    moved = (first.segment != second.segment).sum()
    return np.array([len(first.segment), first.log_likelihood.sum(), second.log_likelihood.sum(), moved])
