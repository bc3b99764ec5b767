"""What a worker keeps of its fitted customers while both stages are estimated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from sojourn.models.messages.data.cells import Cells, Singles
from sojourn.models.messages.data.histories import Histories
from sojourn.models.messages.data.timeline import Timeline
from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.estimation.likelihood import assign_segments
from sojourn.models.messages.estimation.parameters import Segmentation
from sojourn.models.messages.estimation.structure import Structure
from sojourn.models.messages.inputs.campaign import Campaign
from sojourn.statistics.arrays import Flags, Integers
from sojourn.statistics.metrics import groups_of
from sojourn.statistics.streams import hash_uniform

VALIDATION_SHARE = 0.25  # of the fitted customers; their sends choose the number of segments

Subset = Literal["all", "training", "validation"]  # of the fitted customers


@dataclass(frozen=True)
class Shard:
    """One shard's fitted customers and their sends, as arrays."""

    # For each customer:
    histories: Histories
    is_validation: Flags
    group: Integers  # of the metrics' bootstrap
    # For each send:
    customer: Integers
    message: Integers  # its position in `Encoding.messages`
    depth: Integers  # how many stages it passed
    x: Singles  # (covariates, sends)
    timeline: Timeline

    def segment_of_sends(self, segmentation: Segmentation) -> Integers:
        """The segment of each send's customer."""
        return assign_segments(segmentation, self.histories).segment[self.customer]

    def cells(self, structure: Structure, segmentation: Segmentation, subset: Subset = "all") -> Cells:
        """Stage II's rows for a subset of the customers, still without their memory terms."""
        depth = self.depth
        if subset != "all":
            is_wanted = self.is_validation if subset == "validation" else ~self.is_validation
            depth = np.where(is_wanted[self.customer], self.depth, -1)
        return Cells.of(structure, self.segment_of_sends(segmentation), self.message, depth, self.x)


def pack(
    encoding: Encoding, seed: int, previous_segments: Callable[[pd.DataFrame], Integers] | None, campaign: Campaign
) -> Shard:
    """A campaign as arrays. `previous_segments` gives customers their segments in an earlier fit, if there is one."""
    customers = campaign.customers
    histories = encoding.histories(customers)
    if previous_segments:
        histories = replace(histories, given=previous_segments(customers))
    x = encoding.covariates.matrix(campaign.columns(encoding.origins), len(campaign.sends))
    return Shard(
        histories=histories,
        is_validation=hash_uniform(customers["customer"], seed, "segments") < VALIDATION_SHARE,
        group=groups_of(customers["customer"]),
        customer=campaign.customer,
        message=encoding.message_numbers(campaign.messages)[campaign.message],
        depth=campaign.depth,
        x=np.ascontiguousarray(x.T, np.float32),
        timeline=Timeline.of_campaign(campaign),
    )
