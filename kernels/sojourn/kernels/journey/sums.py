"""What the global steps need of a shard's journeys."""

from typing import NamedTuple

import numpy as np

from sojourn.kernels.jit import at, signed
from sojourn.kernels.journey.customers import Point
from sojourn.kernels.journey.layout import Floats, Levers, Tiles
from sojourn.kernels.lanes import WIDTH, Lanes, allocating, clear, fill, gather, lane, routine, truncated, zeros

BATCH = 16  # layers whose products are summed in registers


class Batch(NamedTuple):
    """Layers on their way into the derivatives in shared parameters. The last axis of the first three is the layer."""

    gram: Lanes
    levers: Lanes
    weighted: Lanes
    gradient: Lanes
    hessian: Lanes  # negated, and packed like a gram


@allocating
def batch_for(size: int, parameters: int) -> Batch:
    gram, levers = zeros(((size + 1) * (size + 2) // 2, BATCH)), zeros((1 + 2 * size, BATCH))
    return Batch(gram, levers, zeros((BATCH,)), zeros((parameters,)), zeros((parameters * (parameters + 1) // 2,)))


@routine
def add_by_group(values: Lanes, group: Lanes, sums: Floats) -> None:
    """To `sums`, of shape (groups, values). Lanes whose group is negative add nothing."""
    for i in range(WIDTH):
        if lane(group, i) >= 0:
            own = sums[at(lane(group, i))]
            for k in range(len(values)):
                own[k] += lane(values[k], i)


@routine
def add_queries(tiles: Tiles, layer: int, context: Lanes, sums: Floats) -> None:
    """Sums of 1, q and q², of shape (contexts, slots, 3)."""
    for m in range(tiles.query_slot.shape[1]):
        for i in range(WIDTH):
            if lane(tiles.query_slot[layer, m], i) >= 0:
                own = sums[at(lane(context, i)), at(lane(tiles.query_slot[layer, m], i))]
                q = np.float64(lane(tiles.query_value[layer, m], i))
                own[0], own[1], own[2] = own[0] + 1, own[1] + q, own[2] + q * q


@routine
def add_to_batch(levers: Levers, context: Lanes, point: Point, n: int, held: int, batch: Batch) -> None:
    """Take in layer `n` of the point, after `held` others."""
    size, place = len(point.whitened), at(held % BATCH)
    batch.levers[0, place] = fill(1.0)
    for a in range(size):
        batch.levers[1 + a, place] = gather(levers.deviations[a], truncated(context))
        batch.levers[at(1 + size + a), place] = point.whitened[a]
    for entry in range(len(batch.gram)):
        batch.gram[entry, place] = point.gram[n, entry]
    for p in range(len(levers.moved)):
        batch.gradient[p] += point.score[n, levers.moved[p]] * batch.levers[levers.source[p], place]
    if place == BATCH - 1:
        empty_batch(levers, batch)


@routine
def empty_batch(levers: Levers, batch: Batch) -> None:
    moved, source, weighted = levers.moved, levers.source, batch.weighted
    for p in range(len(moved)):
        a, hessian = signed(moved[p]), batch.hessian[p * (p + 1) >> 1 :]
        for q in range(p + 1):
            if q == 0 or moved[q] != moved[q - 1]:
                for n in range(BATCH):
                    weighted[n] = batch.gram[at((a * (a + 1) >> 1) + signed(moved[q])), n] * batch.levers[source[p], n]
            other, even, odd = batch.levers[source[q]], hessian[q], fill(0.0)
            for n in range(0, BATCH, 2):
                even, odd = even + weighted[at(n)] * other[at(n)], odd + weighted[at(n + 1)] * other[at(n + 1)]
            hessian[q] = even + odd
    clear(batch.gram)
