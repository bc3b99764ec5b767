"""What a worker keeps of its fitted customers while both stages are estimated."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sojourn.models.messages.campaign import Campaign, Integers, Mask
from sojourn.models.messages.cells import Cells, Singles
from sojourn.models.messages.effects import Structure
from sojourn.models.messages.encoding import Encoding
from sojourn.models.messages.fitted import Fitted
from sojourn.models.messages.memory import Timeline
from sojourn.models.messages.segments import Histories, Segmentation
from sojourn.statistics.metrics import groups_of
from sojourn.statistics.streams import hash_uniform

JUDGING = 0.25  # the share of the fitted customers whose sends choose the number of segments


@dataclass(frozen=True)
class Packed:
    histories: Histories
    judges: Mask  # for each customer
    group: Integers  # for each customer, as the metrics' bootstrap deals them
    who: Integers  # this and the rest are for each send
    message: Integers
    depth: Integers
    x: Singles  # (covariates, sends)
    timeline: Timeline

    def cells(self, structure: Structure, segmentation: Segmentation, judges: bool | None = None) -> Cells:
        """Of the judges, of the others, or by default of all. Their memory is still to be filled in."""
        segment = self.histories.assign(segmentation)[0][self.who]
        depth = self.depth if judges is None else np.where(self.judges[self.who] == judges, self.depth, -1)
        return Cells.of(structure, segment, self.message, depth, self.x)


def pack(encoding: Encoding, seed: int, previous: Fitted | None, campaign: Campaign) -> Packed:
    customers = campaign.customers
    numbers = pd.Index(list(encoding.messages)).get_indexer(pd.Index(campaign.messages["message"]))
    x = encoding.covariates.matrix(campaign.values(encoding.origins), len(campaign.who))
    return Packed(
        histories=replace(encoding.histories(customers), given=previous.segments(customers) if previous else None),
        judges=hash_uniform(customers["customer"], seed, "segments") < JUDGING,
        group=groups_of(customers["customer"]),
        who=campaign.who,
        message=numbers[campaign.message],
        depth=campaign.depth,
        x=np.ascontiguousarray(x.T, np.float32),
        timeline=campaign.timeline(),
    )
