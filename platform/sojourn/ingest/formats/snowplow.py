"""Snowplow's atomic events: the enriched TSV, which has no header, or an export of the warehouse table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import Chunk, flattened
from sojourn.ingest.formats.delimited import Dialect
from sojourn.ingest.formats.items import with_items
from sojourn.ingest.formats.jsonlines import decode, fields_of
from sojourn.ingest.plan import Plan
from sojourn.ingest.values.arrays import mask
from sojourn.ingest.values.hashes import row_hashes
from sojourn.ingest.values.text import as_text, fold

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

_VENDOR = "com.snowplowanalytics.snowplow.ecommerce"
_ACTION, _PRODUCT = "snowplow_ecommerce_action", "product"


def flatten_snowplow(chunk: Chunk, name: str, plan: Plan) -> Chunk:
    """Add `action`, the most telling name of each event, and the products of e-commerce actions."""
    raw, rows = {fold(header): values for header, values in chunk.columns}, len(chunk.lines)
    event, event_name, se_action = (
        as_text(raw.get(key, pa.nulls(rows))) for key in ("event", "event_name", "se_action")
    )
    actions, lists = pc.coalesce(se_action, event_name, event).to_pylist(), [None] * rows
    shopping = np.flatnonzero(mask(pc.equal(event_name, _ACTION)))
    products, counts = [], np.zeros(rows, np.int64)
    described = zip(
        _entities(raw, "unstruct_event", _ACTION, shopping), _entities(raw, "contexts", _PRODUCT, shopping), strict=True
    )
    for row, (action, listed) in zip(shopping.tolist(), described, strict=True):
        # An action whose JSON is broken has no name, and its row is set aside.
        actions[row] = f"ecommerce_{action[0].get('type')}" if action else None
        lists[row] = action[0].get("name") if action else None
        products += listed
        counts[row] = len(listed)
    columns = list(flattened(chunk.columns))
    if "event" in raw or "event_name" in raw:
        columns += [("action", pa.array(actions, pa.string())), ("list_name", pa.array(lists))]
    items = list(flattened(fields_of(products, name), "product."))
    flat = replace(chunk, columns=columns, all_columns=False)
    return with_items(flat, row_hashes(rows, (), chunk.columns), plan, items, counts)


def _entities(raw: dict[str, pa.Array], field: str, schema: str, rows: Any) -> list[list[dict[str, Any]]]:
    """For each row, the data of one schema: from the atomic field, or from the column that a loader made of it."""
    loaded = f"{field}_{_VENDOR.replace('.', '_')}_{schema}_"
    found: list[list[dict[str, Any]]] = [[] for _ in rows]
    for header, values in raw.items():
        if header == field or header.startswith(loaded):
            for entities, text in zip(found, as_text(values.take(rows)).to_pylist(), strict=True):
                content = _objects(_json(text))
                if header == field:
                    wrapped = [inner for outer in content for inner in _objects(outer.get("data"))]
                    wanted = [one for one in wrapped if f"{_VENDOR}/{schema}/" in str(one.get("schema"))]
                    content = [data for one in wanted for data in _objects(one.get("data"))]
                entities += content
    return found


def _json(text: str | None) -> Any:
    try:
        return decode(text or "null")
    except (ValueError, RecursionError):
        return None


def _objects(content: Any) -> list[dict[str, Any]]:
    return [one for one in (content if isinstance(content, list) else [content]) if isinstance(one, dict)]
