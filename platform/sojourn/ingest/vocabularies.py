"""What the published log formats call our columns and events."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Vocabulary:
    """One log format's names. `columns` has its headers for each of our columns, in order of preference."""

    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)
    events: dict[str, str] = field(default_factory=dict)  # theirs -> ours; any other is `other`
    also_read: tuple[str, ...] = ()  # fields from which the format works out other columns
    login: str = ""
    timezone: str = ""  # where the format fixes one


GA4_BATCH = ("batch_page_id", "batch_ordering_id", "batch_event_index")
GA4_SCREEN = ("firebase_screen", "screen_name", "firebase_screen_class", "screen_class")

VOCABULARIES = {
    "ga4": Vocabulary(
        columns={
            "customer": ("user_pseudo_id",),
            "time": ("event_timestamp",),
            "event": ("event_name",),
            "url": ("page_location", "screen_path"),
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
            "order": ("batch_order",),
            "event_id": (),  # a parameter of that name is often shared by the events of one action
            "transaction_id": ("ecommerce.transaction_id", "transaction_id"),
            "price_in_usd": ("items.price_in_usd",),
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
        also_read=(*GA4_BATCH, *GA4_SCREEN),
        login="user_id",
    ),
    "snowplow": Vocabulary(
        columns={
            "customer": ("domain_userid", "client_session.userId", "network_userid"),
            "time": ("derived_tstamp", "collector_tstamp"),
            "event": ("action",),
            "url": ("page_url", "screen_path"),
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
            "transaction_id": ("transaction.transaction_id", "ti_orderid"),
            "currency": ("product.currency", "ti_currency"),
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
        also_read=("event", "event_name", "se_action", "platform"),
        login="user_id",
        timezone="UTC",
    ),
}
