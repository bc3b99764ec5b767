"""The five feature groups of Appendix H.2: query, first page, clicks and filters, past journeys, and the product."""

from datetime import timedelta

import numpy as np

from sojourn.models.journey import query
from sojourn.models.journey.encoding import Encoding
from sojourn.models.journey.filters import filter_decisions
from sojourn.models.journey.log import PURCHASE, Index, Log, Mask, offsets, run_starts
from sojourn.models.journey.prediction.candidates import Candidates, shares_part
from sojourn.models.journey.prediction.horizon import Partial
from sojourn.statistics.arrays import Floats


def features_of(encoding: Encoding, journeys: Partial, seen: Candidates, past: Floats) -> tuple[Floats, Floats]:
    """A row for each journey, and one for each product seen."""
    of_journeys = np.column_stack([_own(encoding, journeys.log, seen), journeys.ended, past]).astype(np.float32)
    # Trees cannot subtract, so each product is also given against those clicked now and those bought before.
    attributes = seen.x.shape[1]
    likes = [_mean_x(seen, seen.history[:, 1] > 0), past[:, past.shape[1] - attributes :]]
    against = [
        part for liked in likes for part in (seen.x - liked[seen.journey], (seen.x * liked[seen.journey]).sum(1))
    ]
    own = [seen.x, seen.considered, seen.log_rank, seen.page_type, seen.history, seen.pending.T, *against]
    return of_journeys, np.column_stack([of_journeys[seen.journey], *own]).astype(np.float32)


def past_of(encoding: Encoding, log: Log, gap: timedelta) -> Floats:
    """For each journey, the number and the mean features of the customer's journeys that were over when it began."""
    seen = Candidates.of(encoding, log, encoding.browse(log))
    ordered = shares_part(log, seen.rows, log, np.flatnonzero(log.event == PURCHASE), "product")
    whole = np.column_stack([_own(encoding, log, seen), log.has(PURCHASE), _mean_x(seen, ordered)])
    moments, moment = np.unique([log.over(gap), log.began], return_inverse=True)
    customer = log.customer[log.first_rows] * len(moments)
    over, began = customer + moment.reshape(2, -1)
    order = np.argsort(over, kind="stable")
    first, last = np.searchsorted(over[order], [customer, began])
    sums = np.vstack([np.zeros(whole.shape[1]), whole[order].cumsum(axis=0)])
    means = np.round((sums[last] - sums[first]) / np.maximum(last - first, 1)[:, None], 6)
    return np.column_stack([last - first, means])


def _own(encoding: Encoding, log: Log, seen: Candidates) -> Floats:
    browsing = encoding.browse(log)
    slot, value = query.encode(encoding.query, [log.first_values(one.name) for one in encoding.query], log.journeys)
    asked = query.as_columns(encoding.query, slot, value)
    rows: Index = browsing.shown[run_starts(browsing.page_journey)[browsing.shown_page]]
    x, starts = encoding.standardise(encoding.attributes(log, rows))[:, :-1], offsets(log.journey[rows], log.journeys)
    least, most, total = (reduce.reduceat(x, starts[:-1]) for reduce in (np.minimum, np.maximum, np.add))
    page = [least, most, total / np.diff(starts)[:, None], np.diff(starts)]
    filters = filter_decisions(log, browsing, encoding.spec, encoding.filter_levels)[0]
    considered = np.bincount(seen.journey, seen.considered)
    return np.column_stack([*asked, *page, _mean_x(seen, seen.history[:, 1] > 0), considered, seen.progress, filters])


def _mean_x(seen: Candidates, which: Mask) -> Floats:
    sums = np.zeros((len(seen.progress), seen.x.shape[1]))
    np.add.at(sums, seen.journey[which], seen.x[which])
    mean: Floats = sums / np.maximum(np.bincount(seen.journey, which), 1)[:, None]
    return mean
