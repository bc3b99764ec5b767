"""Sums over a shard's journeys, which the global steps need."""

from typing import NamedTuple

import numpy as np

from sojourn.kernels.jit import at, signed
from sojourn.kernels.journey.customers import Expansion
from sojourn.kernels.journey.layout import Floats, SharedJacobian, Tiles
from sojourn.kernels.lanes import WIDTH, Lanes, allocating, clear, fill, gather, lane, routine, truncated, zeros

BATCH = 16  # layers whose products are summed in registers


class Batch(NamedTuple):
    """A buffer of layers, and the gradient and Hessian in the shared parameters to which they are added.

    The last axis of the first three arrays is the layer.
    """

    gram: Lanes
    multipliers: Lanes  # (1, ζ, ξ)
    weighted: Lanes
    gradient: Lanes
    hessian: Lanes  # negated, and packed like a gram


@allocating
def empty_batch(size: int, parameters: int) -> Batch:
    """A `Batch` of zeros, for a β of this size and so many shared parameters."""
    gram = zeros(((size + 1) * (size + 2) // 2, BATCH))
    multipliers = zeros((1 + 2 * size, BATCH))
    return Batch(gram, multipliers, zeros((BATCH,)), zeros((parameters,)), zeros((parameters * (parameters + 1) // 2,)))


@routine
def add_by_group(values: Lanes, group: Lanes, sums: Floats) -> None:
    """Add each lane's values to its group's row of `sums`, of shape (groups, values). A negative group is skipped."""
    for i in range(WIDTH):
        if lane(group, i) >= 0:
            group_sums = sums[at(lane(group, i))]
            for k in range(len(values)):
                group_sums[k] += lane(values[k], i)


@routine
def add_queries(tiles: Tiles, layer: int, context: Lanes, sums: Floats) -> None:
    """Add a layer's queries to the sums of 1, q and q², of shape (contexts, slots, 3)."""
    for m in range(tiles.query_slot.shape[1]):
        for i in range(WIDTH):
            if lane(tiles.query_slot[layer, m], i) >= 0:
                group_sums = sums[at(lane(context, i)), at(lane(tiles.query_slot[layer, m], i))]
                q = np.float64(lane(tiles.query_value[layer, m], i))
                group_sums[0] += 1
                group_sums[1] += q
                group_sums[2] += q * q


@routine
def add_to_batch(
    jacobian: SharedJacobian, context: Lanes, expansion: Expansion, n: int, earlier: int, batch: Batch
) -> None:
    """Add layer `n` of the expansion to the batch, which has had `earlier` layers before it."""
    size = len(expansion.whitened)
    place = at(earlier % BATCH)
    batch.multipliers[0, place] = fill(1.0)
    for a in range(size):
        batch.multipliers[1 + a, place] = gather(jacobian.deviations[a], truncated(context))
        batch.multipliers[at(1 + size + a), place] = expansion.whitened[a]
    for entry in range(len(batch.gram)):
        batch.gram[entry, place] = expansion.gram[n, entry]
    for p in range(len(jacobian.coefficient)):
        batch.gradient[p] += (
            expansion.score[n, jacobian.coefficient[p]] * batch.multipliers[jacobian.multiplier[p], place]
        )
    if place == BATCH - 1:
        flush_batch(jacobian, batch)


@routine
def flush_batch(jacobian: SharedJacobian, batch: Batch) -> None:
    """Add the buffered layers to the Hessian, and clear the buffer."""
    coefficient = jacobian.coefficient
    multiplier = jacobian.multiplier
    weighted = batch.weighted
    for p in range(len(coefficient)):
        a = signed(coefficient[p])
        hessian = batch.hessian[p * (p + 1) >> 1 :]
        for q in range(p + 1):
            if q == 0 or coefficient[q] != coefficient[q - 1]:
                for n in range(BATCH):
                    weighted[n] = (
                        batch.gram[at((a * (a + 1) >> 1) + signed(coefficient[q])), n]
                        * batch.multipliers[multiplier[p], n]
                    )
            other = batch.multipliers[multiplier[q]]
            even = hessian[q]
            odd = fill(0.0)
            for n in range(0, BATCH, 2):
                even = even + weighted[at(n)] * other[at(n)]
                odd = odd + weighted[at(n + 1)] * other[at(n + 1)]
            hessian[q] = even + odd
    clear(batch.gram)
