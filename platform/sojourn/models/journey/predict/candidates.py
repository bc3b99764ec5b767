"""The products that a journey has seen so far, and what is known of each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sojourn.models.journey.data.browsing import UNLISTED, Browsing, journey_group_ids
from sojourn.models.journey.data.log import Log, offsets
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.statistics.arrays import Array, Flags, Floats, Integers

# The columns of `Candidates.history`. Those that count from an event are -1 where there was none.
TIMES_SHOWN, TIMES_CLICKED, PAGES_SINCE_SHOWN, CLICKS_SINCE_CLICKED, BEST_POSITION = range(5)
# The columns of `Candidates.progress`.
PAGES, LISTED_CLICKS, UNLISTED_CLICKS, CLICKS_ON_PAGE, PRODUCTS_SEEN = range(5)


@dataclass(frozen=True)
class Candidates:
    """Each product that was shown or clicked, once for each journey, in order of journey."""

    journey: Integers
    rows: Integers  # log rows that hold their attributes
    x: Floats  # (products, attributes) standardised
    considered: Flags
    pending: Flags  # (stages, products) whether a part of it, such as the outbound leg, has yet to be chosen
    page_type: Integers  # of the page that last showed it
    log_rank: Floats  # there, standardised
    history: Floats  # (products, 5) what happened to each so far
    progress: Floats  # (journeys, 5) counts of what each journey has done so far

    @staticmethod
    def of(encoding: Encoding, log: Log, browsing: Browsing) -> "Candidates":
        """The products of a log's journeys."""
        shown = browsing.shown
        clicks = browsing.clicks
        sightings = np.concatenate([shown, browsing.considered, clicks])
        ids = journey_group_ids(log, sightings, log.product[sightings])
        of_shown, of_considered, of_clicks = np.split(ids, [len(shown), len(shown) + len(browsing.considered)])
        count = int(ids.max(initial=-1)) + 1
        last_shown = _last_position(of_shown, count)
        last_click = _last_position(of_clicks, count)
        was_shown = last_shown >= 0
        rows = np.where(was_shown, shown[last_shown], 0)
        rows[of_considered] = browsing.considered
        journey = log.journey[rows]
        page = browsing.shown_page[last_shown]

        page_type = encoding.page_type_codes(log, shown[last_shown])
        x = encoding.attributes(log, rows)
        x[:, -1] = encoding.log_rank(log, shown[last_shown])
        x = encoding.standardise(x)
        position = np.full(count, np.inf)
        np.minimum.at(position, of_shown, np.arange(len(shown)) - browsing.page_start[browsing.shown_page])
        page_end = offsets(browsing.page_journey, log.journeys)[1:]
        click_end = offsets(log.journey[clicks], log.journeys)[1:]
        history = [
            np.bincount(of_shown, minlength=count),
            np.bincount(of_clicks, minlength=count),
            np.where(was_shown, page_end[journey] - 1 - page, -1),
            np.where(last_click >= 0, click_end[journey] - 1 - last_click, -1),
            np.where(was_shown, position, -1),
        ]
        listed_pages = browsing.shown_page[browsing.listed]
        counted = [
            browsing.page_journey,
            browsing.page_journey[listed_pages],
            log.journey[clicks[browsing.click_shown == UNLISTED]],
            browsing.page_journey[listed_pages[browsing.is_last_page[listed_pages]]],
            journey,
        ]
        considered = np.bincount(of_considered, minlength=count) > 0
        pending = []
        for stage, column in encoding.spec.stages.items():
            part_offered = shares_value(log, rows, log, _on_page_type(log, shown, stage), column)
            part_chosen = shares_value(log, rows, log, parts_chosen(log, browsing, stage), column)
            pending.append(part_offered & ~part_chosen & ~considered)
        return Candidates(
            journey=journey,
            rows=rows,
            x=x[:, :-1],
            considered=considered,
            pending=np.array(pending, bool).reshape(len(pending), count),
            page_type=page_type,
            log_rank=x[:, -1],
            history=np.column_stack(history),
            progress=np.column_stack([np.bincount(part, minlength=log.journeys) for part in counted]),
        )

    @property
    def offsets(self) -> Integers:
        """The position at which each journey's products begin. The last entry is the end."""
        return offsets(self.journey, len(self.progress))

    def best(self, score: Floats) -> Integers:
        """Each journey's product with the highest score; among equals, the one shown nearest the top."""
        best: Integers = np.lexsort([self.history[:, BEST_POSITION], -score, self.journey])[self.offsets[:-1]]
        return best


def parts_chosen(log: Log, browsing: Browsing, stage: str) -> Integers:
    """The impressions that were clicked on pages of one stage."""
    return _on_page_type(log, browsing.shown[browsing.listed], stage)


def shares_value(log: Log, rows: Integers, other: Log, other_rows: Integers, column: str) -> Flags:
    """Whether each row has the same `column` as one of `other_rows` in its journey. Both logs number journeys alike."""
    values: Array = np.concatenate([log.columns[column][rows], other.columns[column][other_rows]])
    codes, distinct = pd.factorize(values)
    keys = np.concatenate([log.journey[rows], other.journey[other_rows]]) * (len(distinct) + 1) + codes
    shared: Flags = np.isin(keys[: len(rows)], keys[len(rows) :]) & (codes[: len(rows)] >= 0)
    return shared


def _on_page_type(log: Log, rows: Integers, page_type: str) -> Integers:
    return rows.compress(log.columns["page_type"][rows] == page_type)


def _last_position(ids: Integers, count: int) -> Integers:
    last = np.full(count, -1)
    np.maximum.at(last, ids, np.arange(len(ids)))
    return last
