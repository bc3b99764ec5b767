"""Pages, the page that each click belongs to, the products considered and the one bought."""

from dataclasses import dataclass, replace

import numpy as np

from sojourn.kernels.journey.layout import NOTHING, SIDE
from sojourn.models.journey.log import CLICK, IMPRESSION, PURCHASE, Index, Log, Mask, offsets, run_starts
from sojourn.schemas.journey import JourneySpec

UNLISTED = -1


@dataclass(frozen=True)
class Browsing:
    """What happened in each journey. Pages are in order of journey and time."""

    shown: Index  # log rows of the impressions, page by page
    shown_page: Index
    page_start: Index  # (pages + 1,) into `shown`
    page_journey: Index
    clicks: Index  # log rows
    click_shown: Index  # position in `shown` of the product clicked, or UNLISTED
    considered: Index  # log rows that hold the attributes of each clicked product, journey by journey
    bought: Index  # for each journey: position among its considered products, SIDE (another product) or NOTHING

    @staticmethod
    def of(log: Log, spec: JourneySpec) -> "Browsing":
        impressions = np.flatnonzero(log.event == IMPRESSION)
        page = _number_pages(log, impressions)
        by_page = np.argsort(page, kind="stable")
        shown, shown_page = impressions[by_page], page[by_page]
        page_start = offsets(shown_page, int(page.max(initial=-1)) + 1)

        clicks = np.flatnonzero(log.event == CLICK)
        click_shown = _find_clicked(log, shown, clicks)
        source = np.where(click_shown == UNLISTED, clicks, shown[click_shown])
        whole = (click_shown == UNLISTED) | ~chooses_part(log, source, spec)
        considered, bought = _purchases(log, clicks[whole], source[whole])
        return Browsing(
            shown, shown_page, page_start, log.journey[shown[page_start[:-1]]], clicks, click_shown, considered, bought
        )

    def without_clicks(self, log: Log) -> "Browsing":
        """As a shop that logs no clicks sees it: every product shown is considered."""
        none = np.empty(0, np.int64)
        considered, bought = _purchases(log, np.sort(self.shown), np.sort(self.shown))
        return replace(self, clicks=none, click_shown=none, considered=considered, bought=bought)

    @property
    def page_rows(self) -> Index:
        """The log row of each page's first impression."""
        return self.shown[self.page_start[:-1]]

    @property
    def is_last_page(self) -> Mask:
        return np.roll(run_starts(self.page_journey), -1)

    @property
    def listed(self) -> Index:
        """Position in `shown` of each click that gives a step."""
        return self.click_shown.compress(self.click_shown != UNLISTED)


def chooses_part(log: Log, rows: Index, spec: JourneySpec) -> Mask:
    """Whether a click on each of these impressions chooses only a part of its product."""
    part = np.zeros(len(rows), bool)
    for page_type in spec.stages:
        part |= log.columns["page_type"][rows] == page_type
    return part


def pair_ids(log: Log, rows: Index, *codes: Index) -> Index:
    """Dense numbers for the distinct (journey, *codes) of these rows, in sorted order."""
    order = np.lexsort([*reversed(codes), log.journey[rows]])
    ids = np.empty(len(rows), np.int64)
    ids[order] = np.cumsum(run_starts(log.journey[rows][order], *(code[order] for code in codes))) - 1
    return ids


def _number_pages(log: Log, impressions: Index) -> Index:
    name = log.page[impressions]
    ids = pair_ids(log, impressions, name, np.where(name < 0, log.showing[impressions], 0))
    first_seen = np.unique(ids, return_index=True)[1]
    numbers: Index = np.argsort(np.argsort(first_seen))[ids]
    return numbers


def _find_clicked(log: Log, shown: Index, clicks: Index) -> Index:
    rows = np.concatenate([shown, clicks])
    found = np.full(len(clicks), UNLISTED)
    if not len(clicks):
        return found

    # The latest impression of the product before the click. A moment's impressions sort before its clicks.
    product = pair_ids(log, rows, log.product[rows])
    keys = product * len(log.time) + rows
    order = np.argsort(keys[: len(shown)])
    before = np.searchsorted(keys[: len(shown)][order], keys[len(shown) :]) - 1
    matches = (before >= 0) & (product[order[before]] == product[len(shown) :])
    found[matches] = order[before[matches]]

    # The page that the click names wins, if it showed the product.
    if (names_page := log.page[clicks] >= 0).any():
        place = pair_ids(log, rows, log.page[rows], log.product[rows])
        first_shown = np.full(len(rows), UNLISTED)
        ids, positions = np.unique(place[: len(shown)], return_index=True)
        first_shown[ids] = positions
        named = first_shown[place[len(shown) :]]
        found = np.where(names_page & (named != UNLISTED), named, found)
    return found


def _purchases(log: Log, clicks: Index, source: Index) -> tuple[Index, Index]:
    orders = np.flatnonzero(log.event == PURCHASE)
    rows = np.concatenate([clicks, orders])
    product = pair_ids(log, rows, log.product[rows])
    clicked, ordered = product[: len(clicks)], product[len(clicks) :]
    last_clicks = np.sort(len(clicks) - 1 - np.unique(clicked[::-1], return_index=True)[1])

    journey = log.journey[clicks[last_clicks]]
    position = np.arange(len(journey)) - offsets(journey, log.journeys)[journey]
    in_order = np.isin(clicked[last_clicks], ordered)
    latest = np.full(log.journeys, -1)
    np.maximum.at(latest, journey[in_order], position[in_order])
    return source[last_clicks], np.where(latest >= 0, latest, np.where(log.has(PURCHASE), SIDE, NOTHING))
