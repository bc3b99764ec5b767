"""Undo label switching: give the components of a mixture the same labels in every draw and chain."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from sojourn.statistics.arrays import Floats

Order = NDArray[np.int64]
PIVOTS = 8


def align(shares: Floats, features: Floats) -> Order:
    """For each draw, the component that takes each label. Label 0 has the largest mean share.

    `shares` has shape (draws, components) and `features` (draws, components, features), on comparable scales. This is
    k-means under permutations, started from the most typical of a few draws.
    """
    some = np.unique(np.linspace(0, len(shares) - 1, 12 * PIVOTS).astype(int))
    pivot = min(
        some[:: max(1, len(some) // PIVOTS)],
        key=lambda draw: match(shares[some], features[some], shares[draw], features[draw])[1],
    )
    centre_shares, centre = shares[pivot], features[pivot]
    for _ in range(3):
        order, _ = match(shares, features, centre_shares, centre)
        weights = np.take_along_axis(shares, order, axis=1) + 1e-12
        centre_shares = weights.mean(axis=0)
        centre = np.einsum(
            "dc,dcf->cf", weights / weights.sum(axis=0), np.take_along_axis(features, order[..., None], axis=1)
        )
    return order[:, np.argsort(-centre_shares, kind="stable")]


def match(shares: Floats, features: Floats, centre_shares: Floats, centre: Floats) -> tuple[Order, float]:
    """Each draw's best permutation onto the given centres, and the total cost."""
    order, total = np.empty(shares.shape, np.int64), 0.0
    for draw, (share, feature) in enumerate(zip(shares, features, strict=True)):
        distance = (centre**2).sum(axis=1)[:, None] - 2 * centre @ feature.T + (feature**2).sum(axis=1)
        # A pair gains by the mass that it has in common, less so the further apart it is; empty ones gain nothing.
        cost = -np.sqrt(np.outer(centre_shares, share)) / (1 + np.maximum(distance, 0))
        labels, order[draw] = linear_sum_assignment(cost)
        total += cost[labels, order[draw]].sum()
    return order, total
