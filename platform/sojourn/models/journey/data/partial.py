"""Journeys as they stood after some steps. Forecasts see only what is left here, so they cannot use the future."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sojourn.models.journey.data.browsing import UNLISTED, Browsing
from sojourn.models.journey.data.log import PURCHASE, Log, offsets
from sojourn.schemas.journey import JourneySpec
from sojourn.statistics.arrays import Flags, Integers
from sojourn.statistics.grouping import run_starts

BATCH_ROWS = 12_000  # a batch holds features for each of its products under each draw


@dataclass(frozen=True)
class PartialJourneys:
    """The beginnings of some journeys, with no purchase events."""

    log: Log
    ended: Flags  # whether the last step taken was `end`, so that only the purchase decision is left

    def batches(self) -> Iterator[tuple[slice, "PartialJourneys"]]:
        """Batches of whole journeys with about `BATCH_ROWS` rows, each with the slice of the journeys that it holds."""
        starts = offsets(self.log.journey, self.log.journeys)
        edges = [*np.flatnonzero(run_starts(starts[:-1] // BATCH_ROWS)), self.log.journeys]
        for first, last in pairwise(edges):
            log = self.log if len(edges) == 2 else self.log.take(np.arange(starts[first], starts[last]))
            yield slice(first, last), PartialJourneys(log, self.ended[first:last])


def so_far(log: Log) -> PartialJourneys:
    """The journeys with all their events but the purchases, and with browsing taken to go on."""
    return PartialJourneys(log.take(np.flatnonzero(log.event != PURCHASE)), np.zeros(log.journeys, bool))


def after_steps(log: Log, spec: JourneySpec, steps: int, finished: bool) -> PartialJourneys:
    """The journeys as they stood after so many steps.

    Step 0 is the first page. Listed clicks and new pages are steps, and so is `end` if all journeys are `finished`.
    """
    rows = _step_rows(log, Browsing.of(log, spec))
    starts = offsets(log.journey[rows], log.journeys)
    reached = np.diff(starts) > steps
    last = np.where(reached, rows[np.minimum(starts[:-1] + steps, len(rows) - 1)], len(log.time))
    kept = (np.arange(len(log.time)) <= last[log.journey]) & (log.event != PURCHASE)
    return PartialJourneys(log.take(np.flatnonzero(kept)), ~reached & finished)


def _step_rows(log: Log, browsing: Browsing) -> Integers:
    """The row that completes each step. A page is complete with the impressions of its first moment."""
    at_once = log.time[browsing.shown] == log.time[browsing.page_rows][browsing.shown_page]
    pages = np.zeros(len(browsing.page_journey), np.int64)
    np.maximum.at(pages, browsing.shown_page[at_once], browsing.shown[at_once])
    # A click that names a page logged after it was not known to be listed when it happened.
    listed = (browsing.click_shown != UNLISTED) & (browsing.shown[browsing.click_shown] < browsing.clicks)
    return np.sort(np.concatenate([pages, browsing.clicks[listed]]))
