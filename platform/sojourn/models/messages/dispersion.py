"""Segment with Poisson and with Conway-Maxwell-Poisson counts, and compare the two (the paper's section 6.3)."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sojourn.modelling.shards import Shards
from sojourn.models.messages.campaign import Campaign
from sojourn.models.messages.encoding import Encoding
from sojourn.models.messages.families import HistoryColumn
from sojourn.models.messages.pack import Packed
from sojourn.models.messages.seeding import from_given
from sojourn.models.messages.segments import Histories, Segmentation
from sojourn.schemas.errors import quoted
from sojourn.statistics.arrays import Floats

CLEARLY_BETTER = 0.05  # in log likelihood for each customer
GEOMETRIC = 0.01  # as ν falls to 0, the distribution reaches its most dispersed form


def compare_counts(
    encoding: Encoding, segmentation: Segmentation, packs: Shards[Packed], held_out: Shards[Campaign]
) -> tuple[dict[str, Any], list[str]]:
    """Entries for the summary's `fit`, and a warning if the counts do not suit their family."""
    if not any(column.is_count for column in encoding.history):
        return {}, []
    free = {
        c.name: float(nu) for c, nu in zip(encoding.history, segmentation.nu, strict=True) if c.family == "com_poisson"
    }
    families = ("com_poisson", "poisson") if free else ("poisson", "com_poisson")
    columns = [
        column.model_copy(update={"family": families[1]}) if column.is_count else column for column in encoding.history
    ]
    quest = partial(from_given, columns, *encoding.history_shape, segmentation.size)
    started = packs.derive(partial(_started, columns, segmentation))
    with started.kept() as histories:
        rival = Segmentation.of(histories.solve("counts", [quest], "Comparing distributions for counts")[0])

    compare = partial(_compare, segmentation, columns, rival)
    totals = {
        "fitted": packs.total(lambda packed: compare(packed.histories)),
        "held_out": held_out.total(lambda campaign: compare(encoding.histories(campaign.customers))),
    }
    comparison = {
        customers: dict(zip([*families, "moved"], (total[1:] / total[0]).tolist(), strict=True))
        for customers, total in totals.items()
        if total[0]
    }
    entries = {"count_families": comparison} | ({"dispersion": free} if free else {})
    if wild := [name for name, nu in free.items() if nu < GEOMETRIC]:
        return entries, [
            f"spec.history: {quoted(wild)} has a longer tail than a Conway-Maxwell-Poisson count can have, so its "
            'largest values sway the segments. Consider giving its log1p as a "normal" column.'
        ]
    lead = comparison["fitted"]["com_poisson"] - comparison["fitted"]["poisson"]
    if free or lead < CLEARLY_BETTER:
        return entries, []
    return entries, [
        f'The counts in spec.history are not Poisson: "com_poisson" raises the log likelihood by {lead:.2f} for each '
        f"customer, and puts {comparison['fitted']['moved']:.0%} of them in another segment. Consider using it."
    ]


def _started(columns: list[HistoryColumn], segmentation: Segmentation, packed: Packed) -> Histories:
    return replace(packed.histories, columns=columns, given=packed.histories.assign(segmentation)[0])


def _compare(own: Segmentation, columns: list[HistoryColumn], rival: Segmentation, histories: Histories) -> Floats:
    """The customers, their log likelihood under each fit, and how many the fits place differently."""
    (mine, score), (theirs, rival_score) = histories.assign(own), replace(histories, columns=columns).assign(rival)
    return np.array([len(mine), score.sum(), rival_score.sum(), (mine != theirs).sum()])
