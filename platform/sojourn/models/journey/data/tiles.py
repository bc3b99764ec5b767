"""A shard's customers laid out in the SIMD lanes of tiles, like with like, so that few lanes stand idle."""

import math
from typing import NamedTuple

import numpy as np

from sojourn.kernels.journey.layout import SIDE, UNKNOWN, Shard, Tiles
from sojourn.kernels.lanes import WIDTH, aligned
from sojourn.statistics.arrays import Array, Floats, Integers

FINENESS = 6  # sizes within a sixth of a natural log count as alike, which lets a later key sort them


class LaneAssignment(NamedTuple):
    """The item in each lane of some rows, or -1 for an idle lane."""

    offsets: Integers  # where the rows under each row of the level above begin
    item: Integers  # (rows, WIDTH)
    place: Integers  # (items,) its row times WIDTH, plus its lane


def assign_lanes(shard: Shard) -> tuple[LaneAssignment, LaneAssignment, LaneAssignment]:
    """The lanes of the customers in tiles, of their journeys in layers, and of those journeys' steps in slots."""
    journeys = len(shard.journey_customer)
    owner = shard.journey_customer
    step_journey = _owners(shard.journey_sets)[_owners(shard.set_steps)]
    rows = np.diff(shard.set_rows).astype(np.int64)[_owners(shard.set_steps)]
    work = np.bincount(step_journey, rows + 2, journeys)
    counts = np.diff(shard.customer_journeys).astype(np.int64)
    longest = np.zeros(len(counts))
    np.maximum.at(longest, owner, np.bincount(step_journey, minlength=journeys))
    customer_work = np.bincount(owner, work, len(counts))
    order = np.lexsort([customer_work, np.round(FINENESS * np.log1p(longest)), counts])[::-1]
    tiles = math.ceil(len(order) / WIDTH)
    customers = LaneAssignment(np.array([0, tiles]), _lanes_of(np.argsort(order), tiles), np.argsort(order))
    layers = _stack(customers, owner, work)
    return customers, layers, _stack(layers, step_journey, rows)


def _owners(offsets: Array) -> Integers:
    """Each item's group, given the groups' offsets."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def _lanes_of(place: Integers, rows: int) -> Integers:
    item = np.full(rows * WIDTH, -1)
    item[place] = np.arange(len(place))
    return item.reshape(rows, WIDTH)


def _stack(above: LaneAssignment, owner: Array, size: Array) -> LaneAssignment:
    """Assign each owner's items to successive rows of the owner's lane, the largest first."""
    counts = np.bincount(owner, minlength=len(above.place))
    offsets = np.append(0, np.append(counts, 0)[above.item].max(axis=1).cumsum())
    depth = np.argsort(np.lexsort([-size, owner])) - (counts.cumsum() - counts)[owner]
    row, lane = np.divmod(above.place[owner], WIDTH)
    place = (offsets[row] + depth) * WIDTH + lane
    return LaneAssignment(offsets, _lanes_of(place, offsets[-1]), place)


def to_lanes(values: Array, item: Array, idle: float = 0) -> Floats:
    """Values of shape (..., items) as float32 of shape (rows, ..., WIDTH), given the item in each lane."""
    laid = aligned((len(item), *values.shape[:-1], WIDTH))
    item = item.astype(np.int64, copy=False)
    for index in np.ndindex(values.shape[:-1]):
        laid[:, *index] = np.append(values[index].astype(np.float32), np.float32(idle))[item]
    return laid


def from_lanes(laid: Floats, item: Array) -> Floats:
    """The inverse of `to_lanes`: from shape (rows, ..., WIDTH) to (..., items)."""
    rows, lanes = np.nonzero(item >= 0)
    values = np.empty((len(rows), *laid.shape[1:-1]), laid.dtype)
    values[item[rows, lanes].astype(np.int64)] = laid[rows, ..., lanes]
    return np.moveaxis(values, 0, -1)


def to_tiles(shard: Shard) -> Tiles:
    """A packed shard, laid out for the sampler's kernels."""
    customers, journeys, steps = assign_lanes(shard)
    step_set = _owners(shard.set_steps)
    first = np.append(shard.set_rows[step_set].astype(np.int64), 0)[steps.item]
    rows = np.append(np.diff(shard.set_rows)[step_set].astype(np.int64), 0)[steps.item]
    lines = np.append(0, rows.max(axis=1).cumsum())
    slot = _owners(lines)
    depth = (np.arange(lines[-1]) - lines[slot])[:, None]
    winner = np.where(shard.choice == SIDE, np.diff(lines)[steps.place // WIDTH], np.maximum(shard.choice, -1))
    return Tiles(
        layers=journeys.offsets.astype(np.uint32),
        slots=steps.offsets.astype(np.uint32),
        lines=lines.astype(np.uint32),
        customer=to_lanes(np.arange(len(customers.place)), customers.item, -1),
        journey=to_lanes(np.arange(len(journeys.place)), journeys.item, -1),
        rows=to_lanes(np.diff(shard.set_rows)[step_set], steps.item),
        intercept=to_lanes(shard.set_intercept[step_set], steps.item, -1),
        side=to_lanes(shard.set_side[step_set], steps.item, -1),
        winner=to_lanes(winner, steps.item, -1),
        x=to_lanes(shard.x, np.where(depth < rows[slot], first[slot] + depth, -1)),
        query_slot=to_lanes(shard.query_slot, journeys.item, -1),
        query_value=to_lanes(shard.query_value, journeys.item),
        filtered=to_lanes(np.where(shard.filtered == UNKNOWN, 0, 2 * shard.filtered - 1), journeys.item),
        controls=to_lanes(shard.controls, journeys.item),
    )
