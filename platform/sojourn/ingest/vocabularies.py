"""What the published log formats call our columns and events."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Vocabulary:
    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)
    events: dict[str, str] = field(default_factory=dict)  # theirs -> ours; any other is `other`
    login: str = ""
    timezone: str = ""  # where the format fixes one


VOCABULARIES = {
    "ga4": Vocabulary(
        columns={
            "customer": ("user_pseudo_id",),
            "time": ("event_timestamp",),
            "event": ("event_name",),
            "url": ("page_location",),
            "referrer": ("page_referrer",),
            "product": ("items.item_id", "items.item_name"),
            "rank": ("items.item_list_index",),
            "price": ("items.price",),
            "brand": ("items.item_brand",),
            "category": ("items.item_category",),
            "list": ("items.item_list_name", "item_list_name"),
            "device": ("device.category",),
            "country": ("geo.country",),
            "medium": ("traffic_source.medium",),
            "source": ("traffic_source.source",),
        },
        # GA4's own `click` is a link that leaves the site, and `view_item` follows the `select_item` that led to it.
        events={
            "page_view": "view",
            "screen_view": "view",
            "search": "search",
            "view_search_results": "search",
            "view_item_list": "impression",
            "select_item": "click",
            "purchase": "purchase",
        },
        login="user_id",
    ),
    "snowplow": Vocabulary(
        columns={
            "customer": ("domain_userid", "network_userid"),
            "time": ("derived_tstamp", "collector_tstamp"),
            "event": ("action",),
            "url": ("page_url",),
            "referrer": ("page_referrer",),
            "user_agent": ("useragent",),
            "product": ("product.id", "ti_sku"),
            "rank": ("product.position",),
            "price": ("product.price", "ti_price"),
            "brand": ("product.brand",),
            "category": ("product.category", "ti_category"),
            "list": ("list_name",),
            "device": ("dvce_type",),
            "country": ("geo_country",),
            "medium": ("mkt_medium", "refr_medium"),
        },
        events={
            "page_view": "view",
            "screen_view": "view",
            "site_search": "search",
            "ecommerce_list_view": "impression",
            "ecommerce_list_click": "click",
            "ecommerce_transaction": "purchase",
            "transaction_item": "purchase",
        },
        login="user_id",
        timezone="UTC",
    ),
}
