"""Pack journeys into the flat arrays that the kernels read."""

import numpy as np

from sojourn.kernels.journey.layout import NOTHING, SIDE, UNKNOWN, Shard
from sojourn.models.journey.data.browsing import Browsing
from sojourn.models.journey.data.filters import filter_decisions
from sojourn.models.journey.data.log import Log, offsets
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.models.journey.encoding.query import encode_queries
from sojourn.statistics.arrays import Flags, Integers
from sojourn.statistics.grouping import run_starts


def pack(encoding: Encoding, log: Log, browsing: Browsing, is_open: Flags, unfinished: bool = False) -> Shard:
    """The journeys of a log as choice sets, queries and filter decisions.

    An open journey has no last step, purchase or filter decision. For a forecast, journeys are `unfinished`: none has
    a purchase decision, and the filters used so far count.
    """
    pages = len(browsing.page_journey)
    has_purchases = encoding.purchases or encoding.other_purchases
    deciding = np.flatnonzero(~is_open) if has_purchases and not unfinished else np.empty(0, np.int64)

    # Choice sets are made as all pages, then all purchase decisions, and then put in order of journey.
    set_journey = np.concatenate([browsing.page_journey, deciding])
    set_order = np.argsort(set_journey, kind="stable")
    position = np.argsort(set_order)
    purchase_set = np.full(log.journeys, -1)
    purchase_set[deciding] = position[pages:]

    page_type = encoding.page_type_codes(log, browsing.page_rows)
    continues = np.array([encoding.position("continue", name) for name in encoding.page_types])
    intercept = np.concatenate([page_type, np.full(len(deciding), max(encoding.position("purchase"), 0))])
    side = np.concatenate([continues[page_type], np.full(len(deciding), encoding.position("purchase_other"))])

    considered = browsing.considered[(purchase_set[log.journey[browsing.considered]] >= 0) & encoding.purchases]
    row_set = np.concatenate([position[browsing.shown_page], purchase_set[log.journey[considered]]])
    on_pages = encoding.as_shown(log, browsing.shown, page_type[browsing.shown_page])
    x = np.vstack([on_pages, encoding.attributes(log, considered)])
    columns = np.ascontiguousarray(encoding.standardise(x)[np.argsort(row_set, kind="stable")].T, np.float32)

    step_set, choice = _steps(browsing, is_open, deciding)
    # Outside training, a journey can make a choice that the model has no alternative for. That step tells it nothing.
    has_side = side[step_set] >= 0
    has_product = (step_set < pages) | encoding.purchases
    possible = np.where(choice == SIDE, has_side, (choice == NOTHING) | has_product)
    if "clicks" in encoding.withheld:
        possible &= step_set >= pages
    step_set = position[step_set[possible]]
    choice = choice[possible]

    used, controls = filter_decisions(log, browsing, encoding.spec, encoding.filter_levels)
    if encoding.filter_levels:
        controls = (controls - encoding.control_centre) * encoding.control_weight
    values = [log.first_values(variable.name) for variable in encoding.query]
    query_slot, query_value = encode_queries(encoding.query, values, log.journeys)
    if "query" in encoding.withheld:
        query_slot[:] = -1
    unknown = is_open[:, None] & ~(used & unfinished)
    if "filters" in encoding.withheld:
        unknown[:] = True
    new_customer = run_starts(log.customer[log.first_rows])
    return Shard(
        customer_journeys=np.append(np.flatnonzero(new_customer), log.journeys).astype(np.uint32),
        journey_customer=(np.cumsum(new_customer) - 1).astype(np.uint32),
        journey_sets=offsets(set_journey, log.journeys).astype(np.uint32),
        set_rows=offsets(row_set, len(set_journey)).astype(np.uint32),
        set_steps=offsets(step_set, len(set_journey)).astype(np.uint32),
        set_intercept=intercept[set_order].astype(np.uint8),
        set_side=side[set_order].astype(np.int8),
        choice=choice[np.argsort(step_set, kind="stable")].astype(np.int32),
        x=columns,
        query_slot=query_slot,
        query_value=query_value,
        filtered=np.where(unknown, UNKNOWN, used).T.astype(np.int8, order="C"),
        controls=controls.transpose(1, 2, 0).astype(np.float32, order="C"),
    )


def _steps(browsing: Browsing, is_open: Flags, deciding: Integers) -> tuple[Integers, Integers]:
    """The choice set and the choice of every step: clicks, each page's `continue` or `end`, and purchases."""
    click_page = browsing.shown_page[browsing.listed]
    is_last = browsing.is_last_page
    left = np.flatnonzero(~(is_last & is_open[browsing.page_journey]))
    sets = [click_page, left, len(is_last) + np.arange(len(deciding))]
    choices = [
        browsing.listed - browsing.page_start[click_page],
        np.where(is_last[left], NOTHING, SIDE),
        browsing.bought[deciding],
    ]
    return np.concatenate(sets), np.concatenate(choices)
