"""Boosted trees that mend the log odds of buying at all, for what the model's structure leaves out.

In the model a query matters only through the context, an unlisted click only as one more product, and the kind of
products on offer only through their utilities. Real logs say more. The trees start from the model's own odds, and
cross-validation stops them when they no longer help. They leave the shares of the products as they are.
"""

import numpy as np
from scipy import special

from sojourn.kernels.journey.layout import Shard
from sojourn.models.journey import query
from sojourn.models.journey.encoding import Encoding
from sojourn.models.journey.prediction.candidates import Candidates
from sojourn.statistics.arrays import Floats

FILE = "correction.ubj"


def features(encoding: Encoding, shard: Shard, seen: Candidates, ended: Floats, purchase: Floats) -> Floats:
    """The first column is the model's log odds."""
    odds = special.logit(np.clip(purchase, 1e-7, 1 - 1e-7))
    asked = query.as_columns(encoding.query, shard.query_slot, shard.query_value)
    considered = np.bincount(seen.journey, seen.considered)
    starts = seen.offsets[:-1]
    offer = [np.add.reduceat(seen.x, starts) / seen.progress[:, -1:], np.maximum.reduceat(seen.x, starts)]
    return np.column_stack([odds, *asked, *offer, seen.progress, considered, ended]).astype(np.float32)
