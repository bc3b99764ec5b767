"""Boosted trees that correct the log odds of buying at all, for what the model's structure leaves out.

In the model a query matters only through the context, an unlisted click only as one more product, and the kind of
products on offer only through their utilities. Real logs say more. The trees start from the model's own odds, and
cross-validation stops them when they no longer help. They leave the shares of the products as they are.
"""

import numpy as np
from scipy import special

from sojourn.kernels.journey.layout import Shard
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.models.journey.encoding.query import query_features
from sojourn.models.journey.predict.candidates import PRODUCTS_SEEN, Candidates
from sojourn.statistics.arrays import Floats


def correction_features(encoding: Encoding, shard: Shard, seen: Candidates, ended: Floats, purchase: Floats) -> Floats:
    """The trees' features, of shape (journeys, features). The first is the model's own log odds of buying."""
    log_odds = special.logit(np.clip(purchase, 1e-7, 1 - 1e-7))
    queries = query_features(encoding.query, shard.query_slot, shard.query_value)
    considered = np.bincount(seen.journey, seen.considered)
    starts = seen.offsets[:-1]
    offer = [np.add.reduceat(seen.x, starts) / seen.progress[:, [PRODUCTS_SEEN]], np.maximum.reduceat(seen.x, starts)]
    return np.column_stack([log_odds, *queries, *offer, seen.progress, considered, ended]).astype(np.float32)
