"""Visits as the arrays that the kernels take."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.lanes import WIDTH, aligned
from sojourn.kernels.paths.layout import ENTRY, FRESH, IDLE, MOVE, STAY, UNKNOWN, Index, Singles, Steps, Tiles
from sojourn.models.paths.encoding import Encoding, first_views
from sojourn.models.paths.visits import Visits, running_total
from sojourn.schemas.paths import PathsSpec


class Shard(NamedTuple):
    tiles: Tiles
    cell: NDArray[np.int16]  # (slots, WIDTH) of each step in the table of pages by choices; else one past its end
    place: Index  # (customers,) each one's tile times WIDTH, plus their lane


def links(spec: PathsSpec) -> tuple[int, int]:
    """How the state follows from one visit to the next, and from one page to the next."""
    switch = FRESH if spec.latent_classes else MOVE
    return {"page": (FRESH, switch), "session": (switch, STAY), "customer": (STAY, STAY)}[spec.switching]


def to_steps(encoding: Encoding, visits: Visits) -> Steps:
    page = encoding.pages(visits)
    return Steps(
        customers=np.append(np.flatnonzero(visits.is_first), len(visits)),
        link=np.where(visits.is_first, FRESH, np.where(visits.is_landing, *links(encoding.spec))),
        page=page,
        landing=visits.is_landing.astype(np.float32),
        choice=np.select([visits.is_open, visits.is_last], [UNKNOWN, len(encoding.categories)], np.roll(page, -1)),
        x=np.ascontiguousarray(encoding.x(visits.columns)),
        demographics=np.ascontiguousarray(encoding.demographics.matrix(first_views(visits)), np.float32),
    )


def pack(encoding: Encoding, visits: Visits) -> Shard:
    return to_tiles(to_steps(encoding, visits), len(encoding.categories), encoding.spec.lag)


def to_tiles(steps: Steps, categories: int, entries: bool) -> Shard:
    """The longest histories come first. A step whose choice is unknown tells nothing, and is left idle."""
    sizes = np.diff(steps.customers)
    owner = np.repeat(np.arange(len(sizes)), sizes)
    enters = (steps.landing > 0) & entries
    is_first = np.isin(np.arange(len(owner)), steps.customers)
    position = np.arange(len(owner)) - steps.customers[owner] + running_total(enters, is_first)
    lengths = position[steps.customers[1:] - 1] + 1
    order = np.argsort(-lengths, kind="stable")
    place = np.argsort(order)
    offsets = np.append(0, lengths[order[::WIDTH]].cumsum())
    slot, lane = offsets[place // WIDTH][owner] + position, place[owner] % WIDTH
    known = steps.choice != UNKNOWN

    def laid(values: NDArray[np.generic], blank: float = 0, entry: float | Index | None = None) -> Singles:
        array = aligned((offsets[-1], *values.shape[1:], WIDTH), blank)
        array[slot[known], ..., lane[known]] = values[known]
        if entry is not None:
            array[slot[enters] - 1, lane[enters]] = entry
        return array

    demographics = aligned((len(offsets) - 1, steps.demographics.shape[1], WIDTH))
    demographics[place // WIDTH, :, place % WIDTH] = steps.demographics
    link, choice = laid(steps.link, IDLE, ENTRY), laid(steps.choice, categories, steps.page[enters])
    tiles = Tiles(offsets, link, laid(steps.page), laid(steps.landing), choice, laid(steps.x), demographics)
    cell = laid(steps.page * (categories + 1) + steps.choice, categories * (categories + 1))
    return Shard(tiles, cell.astype(np.int16), place)
