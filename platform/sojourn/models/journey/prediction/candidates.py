"""The products that a journey has seen so far, and what is known of each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sojourn.models.journey.browsing import UNLISTED, Browsing, pair_ids
from sojourn.models.journey.encoding import Encoding
from sojourn.models.journey.log import Index, Log, Mask, offsets
from sojourn.statistics.arrays import Floats


@dataclass(frozen=True)
class Candidates:
    """Each product that was shown or clicked, once for each journey, in order of journey."""

    journey: Index
    rows: Index  # log rows that hold their attributes
    x: Floats  # (products, attributes) standardised
    considered: Mask
    pending: Mask  # (stages, products) whether a part of it, such as the outbound leg, has yet to be chosen
    page_type: Index  # of the page that last showed it
    log_rank: Floats  # there, standardised
    history: Floats  # (products, 5) times shown and clicked; pages since shown; clicks since clicked; best position
    progress: Floats  # (journeys, 5) pages, listed and unlisted clicks, clicks on this page, products seen

    @staticmethod
    def of(encoding: Encoding, log: Log, browsing: Browsing) -> "Candidates":
        shown, clicks = browsing.shown, browsing.clicks
        sightings = np.concatenate([shown, browsing.considered, clicks])
        ids = pair_ids(log, sightings, log.product[sightings])
        of_shown, of_considered, of_clicks = np.split(ids, [len(shown), len(shown) + len(browsing.considered)])
        count = int(ids.max(initial=-1)) + 1
        last_shown, last_click = (_last_position(part, count) for part in (of_shown, of_clicks))
        was_shown = last_shown >= 0
        rows = np.where(was_shown, shown[last_shown], 0)
        rows[of_considered] = browsing.considered
        journey, page = log.journey[rows], browsing.shown_page[last_shown]

        page_type = encoding.page_type_codes(log, shown[last_shown])
        x = encoding.attributes(log, rows)
        x[:, -1] = encoding.log_rank(log, shown[last_shown])
        x = encoding.standardise(x)
        position = np.full(count, np.inf)
        np.minimum.at(position, of_shown, np.arange(len(shown)) - browsing.page_start[browsing.shown_page])
        page_end, click_end = (offsets(part, log.journeys)[1:] for part in (browsing.page_journey, log.journey[clicks]))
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
        pending = [
            shares_part(log, rows, log, _on_page_type(log, shown, stage), column)
            & ~shares_part(log, rows, log, parts_chosen(log, browsing, stage), column)
            & ~considered
            for stage, column in encoding.spec.stages.items()
        ]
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
    def offsets(self) -> Index:
        return offsets(self.journey, len(self.progress))

    def best(self, score: Floats) -> Index:
        """Each journey's product with the highest score; among equals, the one shown nearest the top."""
        best: Index = np.lexsort([self.history[:, -1], -score, self.journey])[self.offsets[:-1]]
        return best


def parts_chosen(log: Log, browsing: Browsing, stage: str) -> Index:
    """The impressions that were clicked on pages of one stage."""
    return _on_page_type(log, browsing.shown[browsing.listed], stage)


def shares_part(log: Log, rows: Index, other: Log, other_rows: Index, column: str) -> Mask:
    """Whether each row has the value of one of `other_rows` in the same journey. The logs number journeys alike."""
    values: NDArray[Any] = np.concatenate([log.columns[column][rows], other.columns[column][other_rows]])
    codes, distinct = pd.factorize(values)
    keys = np.concatenate([log.journey[rows], other.journey[other_rows]]) * (len(distinct) + 1) + codes
    shared: Mask = np.isin(keys[: len(rows)], keys[len(rows) :]) & (codes[: len(rows)] >= 0)
    return shared


def _on_page_type(log: Log, rows: Index, page_type: str) -> Index:
    return rows.compress(log.columns["page_type"][rows] == page_type)


def _last_position(ids: Index, count: int) -> Index:
    last = np.full(count, -1)
    np.maximum.at(last, ids, np.arange(len(ids)))
    return last
