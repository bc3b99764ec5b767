"""Deal a shard's customers into the lanes of tiles, like with like, so that few lanes stand idle."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.journey.layout import SIDE, UNKNOWN, Shard, Singles, Tiles
from sojourn.kernels.lanes import WIDTH, aligned
from sojourn.models.journey.log import Index

FINENESS = 6  # sizes within a sixth of a natural log count as alike, which lets a later key sort them


class Seats(NamedTuple):
    """Which item is in each lane, or -1."""

    offsets: Index
    item: Index  # (rows, WIDTH)
    place: Index  # (items,) its row times WIDTH, plus its lane


def seating(shard: Shard) -> tuple[Seats, Seats, Seats]:
    """Of the customers in tiles, their journeys in layers, and those journeys' steps in slots."""
    journeys, owner = len(shard.journey_customer), shard.journey_customer
    step_journey = _owners(shard.journey_sets)[_owners(shard.set_steps)]
    rows = np.diff(shard.set_rows).astype(np.int64)[_owners(shard.set_steps)]
    work, counts = np.bincount(step_journey, rows + 2, journeys), np.diff(shard.customer_journeys).astype(np.int64)
    longest = np.zeros(len(counts))
    np.maximum.at(longest, owner, np.bincount(step_journey, minlength=journeys))
    order = np.lexsort([np.bincount(owner, work, len(counts)), np.round(FINENESS * np.log1p(longest)), counts])[::-1]
    tiles = -(-len(order) // WIDTH)
    customers = Seats(np.array([0, tiles]), _lanes_of(np.argsort(order), tiles), np.argsort(order))
    layers = _stack(customers, owner, work)
    return customers, layers, _stack(layers, step_journey, rows)


def _owners(offsets: NDArray[Any]) -> Index:
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def _lanes_of(place: Index, rows: int) -> Index:
    item = np.full(rows * WIDTH, -1)
    item[place] = np.arange(len(place))
    return item.reshape(rows, WIDTH)


def _stack(above: Seats, owner: NDArray[Any], size: NDArray[Any]) -> Seats:
    """Each owner's items go down its lane, the largest first."""
    counts = np.bincount(owner, minlength=len(above.place))
    offsets = np.append(0, np.append(counts, 0)[above.item].max(axis=1).cumsum())
    depth = np.argsort(np.lexsort([-size, owner])) - (counts.cumsum() - counts)[owner]
    row, lane = np.divmod(above.place[owner], WIDTH)
    place = (offsets[row] + depth) * WIDTH + lane
    return Seats(offsets, _lanes_of(place, offsets[-1]), place)


def to_lanes(values: NDArray[Any], item: NDArray[Any], idle: float = 0) -> Singles:
    """From (..., items) to (rows, ..., WIDTH)."""
    laid = aligned((len(item), *values.shape[:-1], WIDTH))
    item = item.astype(np.int64, copy=False)
    for index in np.ndindex(values.shape[:-1]):
        laid[:, *index] = np.append(values[index].astype(np.float32), np.float32(idle))[item]
    return laid


def from_lanes(laid: Singles, item: NDArray[Any]) -> Singles:
    """The way back."""
    rows, lanes = np.nonzero(item >= 0)
    values = np.empty((len(rows), *laid.shape[1:-1]), laid.dtype)
    values[item[rows, lanes].astype(np.int64)] = laid[rows, ..., lanes]
    return np.moveaxis(values, 0, -1)


def deal(shard: Shard) -> Tiles:
    customers, journeys, steps = seating(shard)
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
