"""How surprising a run finds new journeys, for the nightly gate.

New journeys are mostly still open, so their purchases cannot be scored yet. Their steps can.
"""

import numpy as np
import pandas as pd

from sojourn.modelling.model import Stored
from sojourn.modelling.shards import Partition
from sojourn.models.journey.log import Log, as_times
from sojourn.models.journey.pack import pack
from sojourn.models.journey.prediction.horizon import so_far
from sojourn.models.journey.prediction.updating import Prior, own_generator
from sojourn.models.journey.snapshot import Snapshot
from sojourn.schemas.journey import JourneyJob
from sojourn.schemas.tables import NEW

MAX_JOURNEYS = 2000  # of a shard


def losses(job: JourneyJob, stored: Stored, rows: Partition) -> pd.DataFrame:
    """The negated log likelihood of each new journey's steps so far, given its query, as for a new customer."""
    log, prior = Log.of(rows), Prior(Snapshot.read(stored.result.files))
    new = log.columns[NEW][log.first_rows] > 0
    new &= (np.cumsum(new) <= MAX_JOURNEYS) & (as_times(log.began) >= pd.Timestamp(stored.result.fit["fitted_until"]))
    log, encoding = so_far(log.only(new)).log, prior.snapshot.encoding
    shard = (
        pack(encoding, log, encoding.browse(log), np.ones(log.journeys, bool), unfinished=True) if new.any() else None
    )
    loss = [
        -prior.update(shard, j, prior.stranger, own_generator(job.seed, customer, began)).log_evidence
        for j, (customer, began) in enumerate(zip(log.names, log.began.tolist(), strict=True))
        if shard
    ]
    return pd.DataFrame({"unit": log.names, "loss": loss}, np.flatnonzero(new))
