"""The five feature groups of Appendix H.2: query, first page, clicks and filters, past journeys, and the product."""

from datetime import timedelta

import numpy as np

from sojourn.models.journey.data.filters import filter_decisions
from sojourn.models.journey.data.log import PURCHASE, Log, offsets
from sojourn.models.journey.data.partial import PartialJourneys
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.models.journey.encoding.query import encode_queries, query_features
from sojourn.models.journey.predict.candidates import TIMES_CLICKED, Candidates, shares_value
from sojourn.statistics.arrays import Flags, Floats, Integers
from sojourn.statistics.grouping import run_starts


def baseline_features(
    encoding: Encoding, journeys: PartialJourneys, seen: Candidates, past: Floats
) -> tuple[Floats, Floats]:
    """The features of each journey, and those of each product seen. `past` is from `past_features`."""
    so_far = _own_features(encoding, journeys.log, seen)
    of_journeys = np.column_stack([so_far, journeys.ended, past]).astype(np.float32)
    # Trees cannot subtract, so each product is also given against those clicked now and those bought before.
    attributes = seen.x.shape[1]
    clicked_now = _mean_x(seen, seen.history[:, TIMES_CLICKED] > 0)
    bought_before = past[:, past.shape[1] - attributes :]
    own = [seen.x, seen.considered, seen.log_rank, seen.page_type, seen.history, seen.pending.T]
    for reference in (clicked_now[seen.journey], bought_before[seen.journey]):
        own += [seen.x - reference, (seen.x * reference).sum(1)]
    return of_journeys, np.column_stack([of_journeys[seen.journey], *own]).astype(np.float32)


def past_features(encoding: Encoding, log: Log, gap: timedelta) -> Floats:
    """For each journey, the number and the mean features of its customer's journeys that finished before it began."""
    seen = Candidates.of(encoding, log, encoding.browse(log))
    ordered = shares_value(log, seen.rows, log, np.flatnonzero(log.event == PURCHASE), "product")
    whole = np.column_stack([_own_features(encoding, log, seen), log.has(PURCHASE), _mean_x(seen, ordered)])
    # Times become ranks, so that one integer can sort by customer and then by time.
    moments, moment = np.unique([log.finished_at(gap), log.began], return_inverse=True)
    customer = log.customer[log.first_rows] * len(moments)
    finished_at, began = customer + moment.reshape(2, -1)
    order = np.argsort(finished_at, kind="stable")
    first, last = np.searchsorted(finished_at[order], [customer, began])
    sums = np.vstack([np.zeros(whole.shape[1]), whole[order].cumsum(axis=0)])
    means = np.round((sums[last] - sums[first]) / np.maximum(last - first, 1)[:, None], 6)
    return np.column_stack([last - first, means])


def _own_features(encoding: Encoding, log: Log, seen: Candidates) -> Floats:
    """Each journey's query, first page, clicks and filters."""
    browsing = encoding.browse(log)
    slot, value = encode_queries(encoding.query, [log.first_values(one.name) for one in encoding.query], log.journeys)
    queries = query_features(encoding.query, slot, value)
    rows: Integers = browsing.shown[run_starts(browsing.page_journey)[browsing.shown_page]]
    x = encoding.standardise(encoding.attributes(log, rows))[:, :-1]
    starts = offsets(log.journey[rows], log.journeys)
    least = np.minimum.reduceat(x, starts[:-1])
    greatest = np.maximum.reduceat(x, starts[:-1])
    total = np.add.reduceat(x, starts[:-1])
    page = [least, greatest, total / np.diff(starts)[:, None], np.diff(starts)]
    filters = filter_decisions(log, browsing, encoding.spec, encoding.filter_levels)[0]
    considered = np.bincount(seen.journey, seen.considered)
    return np.column_stack(
        [*queries, *page, _mean_x(seen, seen.history[:, TIMES_CLICKED] > 0), considered, seen.progress, filters]
    )


def _mean_x(seen: Candidates, which: Flags) -> Floats:
    """Each journey's mean attributes over the flagged products; 0 if it has none."""
    sums = np.zeros((len(seen.progress), seen.x.shape[1]))
    np.add.at(sums, seen.journey[which], seen.x[which])
    mean: Floats = sums / np.maximum(np.bincount(seen.journey, which), 1)[:, None]
    return mean
