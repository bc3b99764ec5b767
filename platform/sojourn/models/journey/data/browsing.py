"""Pages, the page that each click belongs to, the products considered and the one bought."""

from dataclasses import dataclass, replace

import numpy as np

from sojourn.kernels.journey.layout import NOTHING, SIDE
from sojourn.models.journey.data.log import CLICK, IMPRESSION, PURCHASE, Log, offsets
from sojourn.schemas.journey import JourneySpec
from sojourn.statistics.arrays import Flags, Integers
from sojourn.statistics.grouping import run_starts

UNLISTED = -1


@dataclass(frozen=True)
class Browsing:
    """The pages, clicks and purchase of each journey of a `Log`. Pages are in order of journey and time."""

    shown: Integers  # log rows of the impressions, page by page
    shown_page: Integers
    page_start: Integers  # (pages + 1,) into `shown`
    page_journey: Integers
    clicks: Integers  # log rows
    click_shown: Integers  # position in `shown` of the product clicked, or UNLISTED
    considered: Integers  # log rows that hold the attributes of each clicked product, journey by journey
    bought: Integers  # for each journey: position among its considered products, SIDE (another product) or NOTHING

    @staticmethod
    def of(log: Log, spec: JourneySpec) -> "Browsing":
        """The browsing in a log."""
        impressions = np.flatnonzero(log.event == IMPRESSION)
        page = _number_pages(log, impressions)
        by_page = np.argsort(page, kind="stable")
        shown = impressions[by_page]
        shown_page = page[by_page]
        page_start = offsets(shown_page, int(page.max(initial=-1)) + 1)

        clicks = np.flatnonzero(log.event == CLICK)
        click_shown = _find_clicked(log, shown, clicks)
        source = np.where(click_shown == UNLISTED, clicks, shown[click_shown])
        is_whole_product = (click_shown == UNLISTED) | ~chooses_part(log, source, spec)
        considered, bought = _purchases(log, clicks[is_whole_product], source[is_whole_product])
        return Browsing(
            shown=shown,
            shown_page=shown_page,
            page_start=page_start,
            page_journey=log.journey[shown[page_start[:-1]]],
            clicks=clicks,
            click_shown=click_shown,
            considered=considered,
            bought=bought,
        )

    def without_clicks(self, log: Log) -> "Browsing":
        """The same journeys as a shop that logs no clicks would see them: every product shown is considered."""
        no_clicks = np.empty(0, np.int64)
        impressions = np.sort(self.shown)
        considered, bought = _purchases(log, impressions, impressions)
        return replace(self, clicks=no_clicks, click_shown=no_clicks, considered=considered, bought=bought)

    @property
    def page_rows(self) -> Integers:
        """The log row of each page's first impression."""
        return self.shown[self.page_start[:-1]]

    @property
    def is_last_page(self) -> Flags:
        """Whether each page is its journey's last."""
        return np.roll(run_starts(self.page_journey), -1)

    @property
    def listed(self) -> Integers:
        """The position in `shown` of each click that gives a step."""
        return self.click_shown.compress(self.click_shown != UNLISTED)


def chooses_part(log: Log, rows: Integers, spec: JourneySpec) -> Flags:
    """Whether a click on each of these impressions chooses only a part of its product."""
    part = np.zeros(len(rows), bool)
    for page_type in spec.stages:
        part |= log.columns["page_type"][rows] == page_type
    return part


def journey_group_ids(log: Log, rows: Integers, *codes: Integers) -> Integers:
    """Dense numbers for the distinct (journey, *codes) of these rows, in sorted order."""
    order = np.lexsort([*reversed(codes), log.journey[rows]])
    ids = np.empty(len(rows), np.int64)
    ids[order] = np.cumsum(run_starts(log.journey[rows][order], *(code[order] for code in codes))) - 1
    return ids


def _number_pages(log: Log, impressions: Integers) -> Integers:
    """Each impression's page, numbered in order of first appearance."""
    name = log.page[impressions]
    ids = journey_group_ids(log, impressions, name, np.where(name < 0, log.showing[impressions], 0))
    first_seen = np.unique(ids, return_index=True)[1]
    numbers: Integers = np.argsort(np.argsort(first_seen))[ids]
    return numbers


def _find_clicked(log: Log, shown: Integers, clicks: Integers) -> Integers:
    """For each click, the position in `shown` of the impression that was clicked, or `UNLISTED`."""
    rows = np.concatenate([shown, clicks])
    found = np.full(len(clicks), UNLISTED)
    if not len(clicks):
        return found

    # The latest impression of the product before the click. A moment's impressions sort before its clicks.
    product = journey_group_ids(log, rows, log.product[rows])
    keys = product * len(log.time) + rows
    order = np.argsort(keys[: len(shown)])
    before = np.searchsorted(keys[: len(shown)][order], keys[len(shown) :]) - 1
    matches = (before >= 0) & (product[order[before]] == product[len(shown) :])
    found[matches] = order[before[matches]]

    # The page that the click names wins, if it showed the product.
    if (names_page := log.page[clicks] >= 0).any():
        place = journey_group_ids(log, rows, log.page[rows], log.product[rows])
        first_shown = np.full(len(rows), UNLISTED)
        ids, positions = np.unique(place[: len(shown)], return_index=True)
        first_shown[ids] = positions
        named = first_shown[place[len(shown) :]]
        found = np.where(names_page & (named != UNLISTED), named, found)
    return found


def _purchases(log: Log, clicks: Integers, source: Integers) -> tuple[Integers, Integers]:
    """`Browsing.considered` and `Browsing.bought` (equation 5). `source` has the row with each click's attributes."""
    orders = np.flatnonzero(log.event == PURCHASE)
    rows = np.concatenate([clicks, orders])
    product = journey_group_ids(log, rows, log.product[rows])
    clicked = product[: len(clicks)]
    ordered = product[len(clicks) :]
    last_clicks = np.sort(len(clicks) - 1 - np.unique(clicked[::-1], return_index=True)[1])

    journey = log.journey[clicks[last_clicks]]
    position = np.arange(len(journey)) - offsets(journey, log.journeys)[journey]
    in_order = np.isin(clicked[last_clicks], ordered)
    latest = np.full(log.journeys, -1)
    np.maximum.at(latest, journey[in_order], position[in_order])
    return source[last_clicks], np.where(latest >= 0, latest, np.where(log.has(PURCHASE), SIDE, NOTHING))
