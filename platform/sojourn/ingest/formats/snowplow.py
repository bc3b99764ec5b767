"""Flatten Snowplow's atomic events: the enriched TSV, which has no header, or an export of the warehouse table."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import FROM_SERVER, ID_OPTIONAL, Chunk, flattened
from sojourn.ingest.formats.delimited import Dialect
from sojourn.ingest.formats.headers import SEARCHED_ROWS
from sojourn.ingest.formats.items import explode_items
from sojourn.ingest.formats.jsonlines import encodable, fields_of, json_or_none
from sojourn.ingest.plan import Plan
from sojourn.ingest.values.arrays import Integers, Mask, mask
from sojourn.ingest.values.hashes import row_hashes
from sojourn.ingest.values.text import as_paths, as_text, fold, loose

_FIELDS = """
app_id platform etl_tstamp collector_tstamp dvce_created_tstamp event event_id txn_id name_tracker v_tracker
v_collector v_etl user_id user_ipaddress user_fingerprint domain_userid domain_sessionidx network_userid geo_country
geo_region geo_city geo_zipcode geo_latitude geo_longitude geo_region_name ip_isp ip_organization ip_domain
ip_netspeed page_url page_title page_referrer page_urlscheme page_urlhost page_urlport page_urlpath page_urlquery
page_urlfragment refr_urlscheme refr_urlhost refr_urlport refr_urlpath refr_urlquery refr_urlfragment refr_medium
refr_source refr_term mkt_medium mkt_source mkt_term mkt_content mkt_campaign contexts se_category se_action se_label
se_property se_value unstruct_event tr_orderid tr_affiliation tr_total tr_tax tr_shipping tr_city tr_state tr_country
ti_orderid ti_sku ti_name ti_category ti_price ti_quantity pp_xoffset_min pp_xoffset_max pp_yoffset_min pp_yoffset_max
useragent br_name br_family br_version br_type br_renderengine br_lang br_features_pdf br_features_flash
br_features_java br_features_director br_features_quicktime br_features_realplayer br_features_windowsmedia
br_features_gears br_features_silverlight br_cookies br_colordepth br_viewwidth br_viewheight os_name os_family
os_manufacturer os_timezone dvce_type dvce_ismobile dvce_screenwidth dvce_screenheight doc_charset doc_width
doc_height tr_currency tr_total_base tr_tax_base tr_shipping_base ti_currency ti_price_base base_currency geo_timezone
mkt_clickid mkt_network etl_tags dvce_sent_tstamp refr_domain_userid refr_device_tstamp derived_contexts
domain_sessionid derived_tstamp event_vendor event_name event_format event_version event_fingerprint true_tstamp
"""
ENRICHED = Dialect("\t", _FIELDS.split(), quoted=False)

_SHOP = "com.snowplowanalytics.snowplow.ecommerce"
_ACTION = "snowplow_ecommerce_action"
_SCREENS = ("com.snowplowanalytics.mobile/screen_view", "com.snowplowanalytics.snowplow/screen_view")
_CLIENT_SESSION = "com.snowplowanalytics.snowplow/client_session"
Entities = list[list[dict[str, object]]]  # for each of some rows


def enriched_dialect(head: bytes) -> Dialect | None:
    """The dialect of an enriched TSV that starts with `head`, or None if that has no tabs or has a header.

    Other programs may have quoted the fields, or ended each line with a tab.
    """
    lines = [line for line in head.decode(errors="replace").split("\n")[:SEARCHED_ROWS] if "\t" in line]
    cells = {fold(cell.strip('"')) for line in lines for cell in line.split("\t") if len(cell) < 100}
    if not lines or not cells.isdisjoint(name for name in ENRICHED.names if name.endswith("_tstamp")):
        return None
    ends_in_tab = lines[0].endswith("\t") and lines[0].count("\t") == len(ENRICHED.names)
    is_quoted = lines[0].startswith('"') and '"\t"' in lines[0]
    names = [*ENRICHED.names, ""] if ends_in_tab else list(ENRICHED.names)
    return replace(ENRICHED, names=names, quoted=is_quoted)


def flatten_snowplow(chunk: Chunk, name: str, plan: Plan) -> Chunk:
    """Add `action`, the most telling name of each event, and what the JSON says of products, phones and screens."""
    raw = {fold(header): values for header, values in chunk.columns}
    rows = len(chunk.lines)
    event_name = chunk.text(["event_name"])
    actions = pc.coalesce(chunk.text(["se_action"]), event_name, chunk.text(["event"])).to_pylist()
    list_names: list[object] = [None] * rows
    products = []
    counts = np.zeros(rows, np.int64)
    shopping = np.flatnonzero(mask(pc.equal(event_name, _ACTION)))
    described = zip(
        _entities(raw, "unstruct_event", [f"{_SHOP}/{_ACTION}"], shopping),
        _entities(raw, "contexts", [f"{_SHOP}/product"], shopping),
        strict=True,
    )
    for row, (action, listed) in zip(shopping.tolist(), described, strict=True):
        # An action whose JSON is broken has no name, and its row is set aside.
        actions[row] = f"ecommerce_{action[0].get('type')}" if action else None
        list_names[row] = action[0].get("name") if action else None
        products += listed
        counts[row] = len(listed)

    def field(place: str, schemas: Sequence[str], key: str, wanted: Mask) -> pa.Array:
        chosen = np.flatnonzero(wanted)
        return _first_values(_entities(raw, place, schemas, chosen), key, chosen, rows)

    is_order = np.array(actions, object) == "ecommerce_transaction"
    no_cookie = mask(chunk.text(["domain_userid"]).is_null())
    is_screen = mask(pc.equal(event_name, "screen_view"))
    added = {
        "client_session.userId": field("contexts", [_CLIENT_SESSION], "userId", no_cookie),
        "screen_path": as_paths(field("unstruct_event", _SCREENS, "name", is_screen)),
        "transaction.transaction_id": field("contexts", [f"{_SHOP}/transaction"], "transaction_id", is_order),
    }
    columns = [*flattened(chunk.columns), *(pair for pair in added.items() if pair[1].null_count < rows)]
    if "event" in raw or "event_name" in raw:
        columns += [("action", pa.array(actions, pa.string())), ("list_name", pa.array(list_names))]
    marks = {FROM_SERVER: mask(pc.equal(chunk.text(["platform"]), "srv")), ID_OPTIONAL: np.ones(rows, bool)}
    flat = replace(chunk, columns=columns, all_columns=False, hashes=row_hashes(rows, (), chunk.columns), marks=marks)
    return explode_items(flat, plan, list(flattened(fields_of(products, name), "product.")), counts)


def _entities(raw: dict[str, pa.Array], field: str, schemas: Sequence[str], rows: Integers) -> Entities:
    """For each row, the data of these schemas: from the atomic field, or from the column that a loader made of it."""
    loaded = tuple(f"{field}_{re.sub(r'[./]', '_', schema)}_" for schema in schemas)
    found: Entities = [[] for _ in rows]
    for header, values in raw.items():
        if header == field or header.startswith(loaded):
            for entities, text in zip(found, as_text(values.take(rows)).to_pylist(), strict=True):
                content = _objects(_json(text))
                if header == field:
                    wrapped = [inner for outer in content for inner in _objects(outer.get("data"))]
                    wanted = [one for one in wrapped if any(f"{name}/" in str(one.get("schema")) for name in schemas)]
                    content = [data for one in wanted for data in _objects(one.get("data"))]
                entities += content
    return found


def _first_values(entities: Entities, key: str, rows: Integers, length: int) -> pa.Array:
    """A column that has the key's value at `rows`. Loaders write `userId` as `user_id`."""
    values: list[str | None] = [None] * length
    for row, found in zip(rows.tolist(), entities, strict=True):
        named = (value for entity in found for name, value in entity.items() if loose(name) == loose(key))
        values[row] = next((encodable(value) for value in named if isinstance(value, str)), None)
    return as_text(pa.array(values, pa.string()))


def _json(text: str | None) -> object:
    if text and text.startswith(('"{""', '"[{""')):  # saved again as CSV
        text = text[1:-1].replace('""', '"')
    return json_or_none(text)


def _objects(content: object) -> list[dict[str, object]]:
    """The objects in a parsed JSON value: itself, or those of its elements that are objects."""
    return [one for one in (content if isinstance(content, list) else [content]) if isinstance(one, dict)]
