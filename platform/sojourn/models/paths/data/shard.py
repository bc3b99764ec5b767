"""Visits as the arrays that the probit's kernels take. `kernels.paths.layout` defines steps, tiles and slots."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.lanes import WIDTH, aligned
from sojourn.kernels.paths.layout import ENTRY, FRESH, IDLE, MOVE, STAY, UNKNOWN, Singles, Steps, Tiles
from sojourn.models.paths.data.visits import Visits, running_total
from sojourn.models.paths.encoding import Encoding
from sojourn.schemas.paths import PathsSpec
from sojourn.statistics.arrays import Array, Integers


class Shard(NamedTuple):
    """The fixed data of some customers, for the sampler."""

    tiles: Tiles
    cell: NDArray[np.int16]  # (slots, WIDTH) of each step in the table of pages by choices; else one past its end
    customer_lane: Integers  # (customers,) each one's tile times WIDTH, plus their lane


class Links(NamedTuple):
    """How the hidden state follows from the one before: FRESH, MOVE or STAY."""

    between_visits: int
    within_visit: int


def links(spec: PathsSpec) -> Links:
    """The links that `switching` and `latent_classes` ask for."""
    switch = FRESH if spec.latent_classes else MOVE
    return {"page": Links(FRESH, switch), "session": Links(switch, STAY), "customer": Links(STAY, STAY)}[spec.switching]


def pack(encoding: Encoding, visits: Visits) -> Shard:
    """One shard's visits, ready for the sampler."""
    return to_tiles(to_steps(encoding, visits), len(encoding.categories), entries=encoding.spec.lag)


def to_steps(encoding: Encoding, visits: Visits) -> Steps:
    """A step for each view, in the order of the views."""
    between_visits, within_visit = links(encoding.spec)
    return Steps(
        customers=np.append(np.flatnonzero(visits.is_first), len(visits)),
        link=np.select([visits.is_first, visits.is_landing], [FRESH, between_visits], within_visit),
        page=encoding.pages(visits),
        landing=visits.is_landing.astype(np.float32),
        choice=encoding.next_choices(visits),
        x=encoding.covariate_matrix(visits.columns),
        demographics=np.ascontiguousarray(encoding.demographic_matrix(visits.columns_at(visits.is_first)), np.float32),
    )


def to_tiles(steps: Steps, categories: int, entries: bool) -> Shard:
    """The steps in tiles, with the longest histories first. With `entries`, a slot for U_0 precedes each visit.

    A step whose choice is unknown tells nothing, and is left idle.
    """
    histories = np.diff(steps.customers)
    customer = np.repeat(np.arange(len(histories)), histories)
    numbers = np.arange(len(customer))
    has_entry = (steps.landing > 0) & entries
    entries_so_far = running_total(has_entry, np.isin(numbers, steps.customers))
    position = numbers - steps.customers[customer] + entries_so_far  # among the customer's slots

    lengths = position[steps.customers[1:] - 1] + 1
    longest_first = np.argsort(-lengths, kind="stable")
    customer_lane = np.argsort(longest_first)
    offsets = np.append(0, lengths[longest_first[::WIDTH]].cumsum())
    slot = offsets[customer_lane // WIDTH][customer] + position
    lane = customer_lane[customer] % WIDTH
    known = steps.choice != UNKNOWN

    def in_slots(values: Array, blank: float = 0, entry: float | Integers | None = None) -> Singles:
        array = aligned((offsets[-1], *values.shape[1:], WIDTH), blank)
        array[slot[known], ..., lane[known]] = values[known]
        if entry is not None:
            array[slot[has_entry] - 1, lane[has_entry]] = entry
        return array

    demographics = aligned((len(offsets) - 1, steps.demographics.shape[1], WIDTH))
    demographics[customer_lane // WIDTH, :, customer_lane % WIDTH] = steps.demographics
    tiles = Tiles(
        slots=offsets,
        link=in_slots(steps.link, blank=IDLE, entry=ENTRY),
        page=in_slots(steps.page),
        landing=in_slots(steps.landing),
        choice=in_slots(steps.choice, blank=categories, entry=steps.page[has_entry]),
        x=in_slots(steps.x),
        demographics=demographics,
    )
    cell = in_slots(steps.page * (categories + 1) + steps.choice, blank=categories * (categories + 1))
    return Shard(tiles, cell.astype(np.int16), customer_lane)
