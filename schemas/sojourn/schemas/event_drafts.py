"""Guess which columns and event names of a site's log are ours."""

from collections.abc import Sequence

from sojourn.schemas.drafts import BLANK, Preview, line, squeezed
from sojourn.schemas.events import EVENTS

_COLUMNS = {
    "customer": "customer_id visitor visitor_id anonymous_id cookie_id client_id device_id user_id user uid "
    "distinct_id session_id search_id srch_id",
    "time": "timestamp event_time event_timestamp date_time ts occurred_at created_at date",
    "event": "event_name event_type action action_type type",
    "product": "product_id item_id item sku listing_id hotel_id prop_id offer_id",
    "page": "page_id list_id request_id search_id srch_id",
    "rank": "position pos list_position slot",
    "url": "page_url page_location uri path",
    "clicked": "click click_bool is_clicked is_click",
    "purchased": "purchase booked bought booking_bool is_purchased is_booking",
}
_EVENTS = {
    "search": "query search_results products_searched",
    "filter": "filter_applied apply_filter product_list_filtered",
    "impression": "impressions shown list_view view_item_list product_impression product_list_viewed",
    "click": "clicked select_item product_click product_clicked item_click clickout",
    "purchase": "order buy booking transaction order_completed purchased",
    "view": "page_view page page_viewed screen_view",
}


def guess_column(preview: Preview, name: str) -> str | None:
    """The header of one of our columns, if it can be told."""
    found = preview.find(name, *_COLUMNS.get(name, "").split())
    times = [header for header, profile in preview.columns.items() if profile.kind == "time"]
    return found or (times[0] if name == "time" and len(times) == 1 else None)


def event_lines(table: str, preview: Preview, header: str | None, needed: Sequence[str]) -> list[str]:
    """The section that maps the site's event names, with a blank for each needed event that none suggests."""
    if header is None or preview.format != "events":
        return []
    left, lines = list(preview.columns[header].values), []
    for event in EVENTS:
        aliases = {squeezed(alias) for alias in [event, *_EVENTS.get(event, "").split()]}
        theirs = [name for name in left if squeezed(name) in aliases]
        left = [name for name in left if name not in theirs]
        if theirs and theirs != [event]:
            lines.append(line(event, theirs))
        elif not theirs and event in needed:
            lines.append(line(event, [BLANK], f"the site's names for this event; the first rows have no {event}"))
    if left:
        lines.append(" ".join(f"# These count as other: {', '.join(left[:30])}".split()))
    return ["", f"[input.{table}.events]  # our name = the site's", *lines] if lines else []
