"""Count what the rows of a log became."""

from datetime import timedelta
from functools import partial

import numpy as np

from sojourn.kernels.journey.layout import SIDE
from sojourn.modelling.model import Counts, Data
from sojourn.modelling.shards import Partition
from sojourn.models.journey.browsing import UNLISTED, Browsing, pair_ids
from sojourn.models.journey.log import CLICK, PURCHASE, Log
from sojourn.schemas.events import JOURNEY
from sojourn.schemas.journey import JourneyJob, JourneySpec


def count(job: JourneyJob, data: Data) -> Counts:
    return Counts(*data.shards.total(partial(_count_shard, job.spec, data.span[1], job.journeys.gap)))


def _count_shard(
    spec: JourneySpec, log_end: int, gap: timedelta, partition: Partition
) -> tuple[dict[str, int], dict[str, int]]:
    """One shard's counts for the summary, and the rows that it sets aside."""
    log = Log.of(partition)
    browsing = Browsing.of(log, spec)
    is_open = log.is_open(log_end, gap)
    orders = np.flatnonzero(log.event == PURCHASE)
    ordered = orders[np.unique(pair_ids(log, orders, log.product[orders]), return_index=True)[1]]
    counts = {
        "journeys": log.journeys,
        "open_journeys": int(is_open.sum()),
        "purchases": int(log.has(PURCHASE).sum()),
        "result_pages": len(browsing.page_journey),
        "listed_clicks": len(browsing.listed),
        "unlisted_clicks": int((browsing.click_shown == UNLISTED).sum()),
        "click_steps": len(browsing.listed) + len(browsing.page_journey) - int(is_open.sum()),
        "other_product_purchases": int((browsing.bought == SIDE).sum()),
        "multi_product_orders": int((np.bincount(log.journey[ordered]) > 1).sum()),
    }
    events = partition["events"]
    kept = len(log.event) if "event" in events else int(np.isin(log.event, (CLICK, PURCHASE), invert=True).sum())
    return counts, {"no_impression": int(events[JOURNEY].notna().sum()) - kept}
