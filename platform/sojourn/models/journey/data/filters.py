"""The levels that each journey filtered on, and the three controls w of the filter probits (equation 4)."""

import numpy as np
import pandas as pd

from sojourn.modelling.design import level_codes, level_name
from sojourn.models.journey.data.browsing import Browsing, journey_group_ids
from sojourn.models.journey.data.log import FILTER, Log
from sojourn.schemas.events import SESSION
from sojourn.schemas.journey import JourneySpec
from sojourn.statistics.arrays import Array, Flags, Floats, Integers
from sojourn.statistics.grouping import run_starts

CONTROLS = ("log_products", "share", "top_five")
# The columns of α, after its intercept.
FILTER_CONTROLS = slice(1, 1 + len(CONTROLS))
FILTER_SLOPES = slice(1 + len(CONTROLS), None)
FilterLevel = tuple[str, str]  # (column, value)


def filtered_levels(log: Log, browsing: Browsing, spec: JourneySpec) -> set[FilterLevel]:
    """The levels that some journey filtered on."""
    return {
        (column, level_name(value))
        for column in spec.filters
        for value in pd.unique(log.columns[column][_filter_rows(log, browsing, spec, column)])
    }


def filter_decisions(
    log: Log, browsing: Browsing, spec: JourneySpec, levels: list[FilterLevel]
) -> tuple[Flags, Floats]:
    """Whether each journey used each level, and the controls, of shape (journeys, levels, 3)."""
    used = np.zeros((log.journeys, len(levels)), bool)
    controls = np.zeros((log.journeys, len(levels), len(CONTROLS)))
    if not levels:
        return used, controls
    rows = {column: _filter_rows(log, browsing, spec, column) for column in spec.filters}
    unfiltered = _unfiltered_pages(log, browsing, np.concatenate(list(rows.values())))
    pages = np.bincount(browsing.page_journey, unfiltered, log.journeys)

    def mean_over_unfiltered(by_page: Array) -> Floats:
        return np.bincount(browsing.page_journey, by_page * unfiltered, log.journeys) / pages

    size = np.diff(browsing.page_start)
    in_top_five = np.arange(len(browsing.shown)) - browsing.page_start[browsing.shown_page] < 5
    controls[:, :, 0] = mean_over_unfiltered(np.log(size))[:, None]
    for column in spec.filters:
        numbers = [number for number, level in enumerate(levels) if level[0] == column]
        codes = level_codes(log.columns[column], [levels[number][1] for number in numbers])
        for code, number in enumerate(numbers):
            used[log.journey[rows[column][codes[rows[column]] == code]], number] = True
            has_level = codes[browsing.shown] == code
            controls[:, number, 1] = mean_over_unfiltered(np.bincount(browsing.shown_page, has_level) / size)
            controls[:, number, 2] = mean_over_unfiltered(np.bincount(browsing.shown_page, has_level & in_top_five))
    return used, controls


def _filter_rows(log: Log, browsing: Browsing, spec: JourneySpec, column: str) -> Integers:
    """Log rows whose value in `column` was filtered on: filter events, or the first rows of filtered pages."""
    values = log.columns[column]
    if not spec.infer_filters:
        return np.flatnonzero((log.event == FILTER) & ~pd.isna(values))
    codes = pd.factorize(values[browsing.shown])[0]
    starts = browsing.page_start[:-1]
    lowest = np.minimum.reduceat(codes, starts)
    uniform = (lowest >= 0) & (lowest == np.maximum.reduceat(codes, starts))
    # A first page that is uniform too shows a limited supply, not a filter. Each page type has its own first page.
    rows = browsing.page_rows
    page_type = pd.factorize(log.columns["page_type"][rows])[0] if "page_type" in log.columns else np.zeros_like(rows)
    kind = journey_group_ids(log, rows, page_type)
    first_page = np.unique(kind, return_index=True)[1][kind]
    found: Integers = rows[uniform & ~uniform[first_page] & (np.diff(browsing.page_start) > 1)]
    return found


def _unfiltered_pages(log: Log, browsing: Browsing, filter_rows: Integers) -> Flags:
    """The pages that the controls describe: the journey's first, and each later session's first unless filtered.

    Other pages are left out since a filter changes them, and the controls would then give the decision away.
    """
    rows = browsing.page_rows
    session = np.cumsum(run_starts(log.journey, log.columns.get(SESSION, log.journey)))
    first_filter = np.full(session.max(initial=0) + 1, len(log.time))
    np.minimum.at(first_filter, session[filter_rows], filter_rows)
    return run_starts(browsing.page_journey) | (run_starts(session[rows]) & (first_filter[session[rows]] > rows))
