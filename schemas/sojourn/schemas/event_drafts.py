"""Guess which columns and event names of a site's log are ours, for `sojourn init`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from sojourn.schemas.drafts import BLANK, Preview, Profile, line, squeezed
from sojourn.schemas.events import EVENTS

PRODUCT_LISTS = ("impressions", "shown", "products", "items", "product_ids", "item_ids", "skus", "results")
_DEVICES = "visitor visitor_id anonymous_id cookie_id client_id device_id"
_COLUMNS = {
    "customer": f"customer_id {_DEVICES} user_id user uid distinct_id session_id session user_session "
    "search_id srch_id",
    "time": "timestamp event_time event_timestamp date_time ts occurred_at created_at event_date date",
    "event": "event_name event_type action action_type behavior_type type",
    "product": "product_id item_id item sku listing_id hotel_id prop_id offer_id article_id aid reference",
    "page": "page_id list_id request_id search_id srch_id",
    "rank": "position pos list_position slot",
    "url": "page_url page_location uri path",
    "clicked": "click click_bool is_clicked is_click",
    "purchased": "purchase booked bought booking_bool is_purchased is_booking",
    "login": "user_id member_id account_id",
    "order": "timeframe sequence sequence_number seq event_index event_order hit_number step",
    "event_id": "message_id insert_id event_uuid",
    "transaction_id": "order_id",
    "user_agent": "http_user_agent ua",
    "clicked_product": "clicked_item clicked_item_id clicked_product_id clicked_id",
}
_EVENTS = {
    "search": "query search_results products_searched",
    "filter": "filter_applied apply_filter product_list_filtered",
    "impression": "impressions shown list_view view_item_list product_impression product_list_viewed",
    "click": "clicks clicked select_item product_click product_clicked item_click clickout clickout_item",
    "purchase": "purchases order orders buy booking transaction order_completed purchased",
    "view": "views page_view page pv page_viewed screen screen_view",
}
_TOLD_BY_VALUES = ("time", "url", "event")
_MOSTLY = 0.9


def guess_column(preview: Preview, name: str) -> str | None:
    """The header of one of our columns, if it can be told."""
    named = list(_named(preview, name))
    if name == "customer":  # a login is often missing, and the visit's id is not
        named.sort(key=lambda header: _is_mostly_missing(preview.columns[header]))
    if named:
        return named[0]
    fitting = [header for header, profile in preview.columns.items() if _looks_like(name, profile)]
    if name == "customer" and "header" in preview.keys:
        told = {guess_column(preview, other) for other in _TOLD_BY_VALUES}
        fitting = [header for header in preview.columns if header not in told]
    return fitting[0] if len(fitting) == 1 else None


def product_list(preview: Preview) -> str | None:
    """The column whose cells list products, if there is one."""
    lists = {header: profile for header, profile in preview.columns.items() if profile.listed}
    listed = replace(preview, columns=lists)
    ids = (header for header in lists if re.search(r"(?i)(products|items)\.(item_?)?id$", header))
    return guess_column(listed, "product") or listed.find(*PRODUCT_LISTS) or next(ids, None)


def with_login(preview: Preview) -> Preview:
    """The preview with the key `login` set, if the customer is a device and another column names its user."""
    customer = guess_column(preview, "customer")
    login = guess_column(preview, "login")
    if not customer or not login or squeezed(login) == "login":
        return preview
    spellings = {squeezed(customer), squeezed(customer.rpartition(".")[2])}
    is_device = not spellings.isdisjoint(map(squeezed, _DEVICES.split()))
    return replace(preview, keys=preview.keys | {"login": login}) if is_device else preview


def auxiliary_columns(preview: Preview) -> dict[str, str | None]:
    """The headers for the order, ids and user agents of events, where the values bear out the names."""
    found: dict[str, str | None] = {}
    if (header := guess_column(preview, "order")) and preview.columns[header].kind == "number":
        found["order"] = header
    if header := guess_column(preview, "event_id"):
        cells = preview.columns[header].cells
        time = guess_column(preview, "time")
        times = preview.columns[time].cells if time else cells
        events = set(zip(cells, times, strict=False))
        if len(set(cells)) > max(1, _MOSTLY * len(events)):  # hardly any id comes at two times
            found["event_id"] = header
    if header := guess_column(preview, "user_agent"):
        found["user_agent"] = header
    return found


def renamings(earlier: Preview, later: Preview) -> dict[str, str]:
    """For columns that later files lack, the new ones that stand in for them."""
    known, kept = set(map(squeezed, earlier.columns)), set(map(squeezed, later.columns))
    pairs = [(guess_column(earlier, name), guess_column(later, name)) for name in _COLUMNS]
    if len(earlier.columns) == len(later.columns):
        in_place = zip(earlier.columns.items(), later.columns.items(), strict=True)
        pairs = [(old, new) for (old, one), (new, other) in in_place if one.kind == other.kind] + pairs
    return {old: new for old, new in pairs if old and new and squeezed(old) not in kept and squeezed(new) not in known}


def names_for(event: str, names: Sequence[str]) -> list[str]:
    """Those of a site's event names that suggest one of ours."""
    aliases = {squeezed(alias) for alias in [event, *_EVENTS.get(event, "").split()]}
    return [name for name in names if squeezed(name) in aliases]


def event_lines(table: str, preview: Preview, header: str | None, needed: Sequence[str]) -> list[str]:
    """The section that maps the site's event names, with a blank for each needed event that none suggests."""
    if header is None or preview.format != "events":
        return []
    left = list(preview.columns[header].values)
    lines = []
    for event in EVENTS:
        theirs = names_for(event, left)
        left = [name for name in left if name not in theirs]
        if theirs and theirs != [event]:
            lines.append(line(event, theirs))
        elif not theirs and event in needed:
            lines.append(line(event, [BLANK], f"the site's names for this event; the first rows have no {event}"))
    if left:
        lines.append(" ".join(f"# These count as other: {', '.join(left[:30])}".split()))
    return ["", f"[input.{table}.events]  # our name = the site's", *lines] if lines else []


def constant_lines(table: str, constants: Mapping[str, str], reason: str) -> list[str]:
    """The section that gives a value to columns which the files lack, with `reason` as its comment."""
    lines = [line(name, value, reason) for name, value in constants.items()]
    return ["", f"[input.{table}.constants]  # columns that the files lack", *lines] if lines else []


def _named(preview: Preview, name: str) -> Iterator[str]:
    """The headers that suggest one of our columns, the likeliest first. A nested field goes by its last name too."""
    aliases = [name, *_COLUMNS.get(name, "").split()]
    yield from filter(None, map(preview.find, aliases))
    for alias in map(squeezed, aliases):
        for header, profile in preview.columns.items():
            is_named = "." in header and squeezed(header.rpartition(".")[2]) == alias
            may_be_listed = not profile.listed or name in ("product", "rank")
            if is_named and may_be_listed and (alias != "type" or _looks_like("event", profile)):
                yield header


def _is_mostly_missing(ids: Profile) -> bool:
    """Whether more than half of the ids are empty, zeros or -1."""
    return sum(not (cell or "").strip("0-") or cell == "-1" for cell in ids.cells) > len(ids.cells) / 2


def _looks_like(name: str, profile: Profile) -> bool:
    """Whether a column's values suggest our column `name`. Only times, URLs and events can be told so."""
    values = profile.values
    if name == "time":  # a number may count seconds since 1970, or parts of them
        is_epoch = profile.kind == "number" and all(re.fullmatch(r"1[3-9]\d{8}(\d{3})*", one) for one in values)
        return profile.kind == "time" or is_epoch
    if name == "url":
        urls = sum(bool(re.match(r"(https?:/)?/", one)) for one in values)
        return urls > _MOSTLY * len(values)
    if name == "event":
        known = sum(len(names_for(event, values)) for event in EVENTS)
        return known > len(values) / 3
    return False
