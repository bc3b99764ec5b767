"""Draft a job for the search model from the columns of the user's files."""

import re
from collections.abc import Mapping, Sequence

import pandas as pd

from sojourn.models.search.inputs.rows import count_empty_sets, lacks_empty_sets
from sojourn.schemas.drafts import BLANK, Preview, identifier, line, source_lines
from sojourn.schemas.errors import InputError

_USUAL_HEADERS = {
    "search": ("search", "search_id", "srch_id", "session", "session_id", "query_id", "impression_id"),
    "product": ("product", "product_id", "product_ids", "prop_id", "item_id", "item", "car_ids", "sku", "option"),
    "searched": ("searched", "clicked", "click", "click_bool", "visited", "considered", "viewed"),
    "bought": ("bought", "purchased", "purchase", "booked", "booking_bool", "chosen", "choice"),
    "market": ("market", "market_id", "market_ids"),
    "share": ("share", "shares", "market_share"),
    "firm": ("firm", "firm_id", "firm_ids", "seller", "seller_id", "store"),
    "owner": ("owner", "owner_id"),
    "customer": ("customer", "customer_id", "user_id"),
    "consumer": ("consumer", "consumer_id", "agent_ids"),
    "price": ("price", "prices", "price_usd"),
    "weight": ("weight", "weights"),
}
_NEEDED = {
    "options": ("search", "product", "searched", "bought"),
    "markets": ("market", "product", "share"),
    "consumers": ("market",),
}
_OPTIONAL = {
    "options": ("firm", "owner", "customer", "price"),
    "markets": ("firm", "owner", "price"),
    "consumers": ("consumer", "firm", "weight"),
}
_COST = re.compile(r"(?i)position|rank|distance")
_INSTRUMENT = re.compile(r"(?i)^(demand.?)?instrument|^iv\d|^z\d|cost")
_NO_TERM = re.compile(r"(?i)(^|[\W_])ids?$|^nodes\d|instrument|^gross|revenue")
_MAX_TERMS = 12


def draft(previews: Sequence[Preview]) -> list[str]:
    """The lines of a job file below `model`, from a preview of each of the user's tables."""
    tables = {_table_name(preview): preview for preview in previews}
    if len(tables) < len(previews) or ("consumers" in tables and "markets" not in tables):
        raise InputError("Give one table of searches, one of market shares, or both; consumers go with the shares.")
    lines = []
    numeric = {}  # by table, the columns that a formula could use
    for table, preview in tables.items():
        columns = _model_columns(table, preview, has_markets="markets" in tables)
        others = {
            identifier(header): header
            for header, profile in preview.columns.items()
            if header not in columns.values() and profile.kind == "number" and len(profile.values) > 1
        }
        numeric[table] = [*others, "price"] if "price" in columns else list(others)
        lines += source_lines(table, preview, columns | others)
    return [*lines, "", "[spec]", *_spec_lines(tables, numeric)]


def _table_name(preview: Preview) -> str:
    """Which of the model's tables a file seems to be."""
    if _header(preview, "share"):
        return "markets"
    is_options = any(_header(preview, name) for name in ("search", "searched", "bought"))
    return "options" if is_options or not _header(preview, "market") else "consumers"


def _header(preview: Preview, name: str) -> str | None:
    """What a file seems to call one of the model's columns."""
    return preview.find(*_USUAL_HEADERS[name])


def _model_columns(table: str, preview: Preview, has_markets: bool) -> dict[str, str | None]:
    """The header of each column that the model knows. One that is needed and not found has None."""
    needed = list(_NEEDED[table])
    if table == "options" and has_markets:
        needed.append("market")
    columns = {name: _header(preview, name) for name in needed}
    return columns | {name: header for name in _OPTIONAL[table] if (header := _header(preview, name))}


def _spec_lines(tables: Mapping[str, Preview], numeric: Mapping[str, list[str]]) -> list[str]:
    attributes = numeric.get("markets") or numeric.get("options", [])
    instruments = []
    if "markets" in tables and "price" in attributes:
        instruments = [name for name in attributes if _INSTRUMENT.search(name)]
    usable = [name for name in attributes if name not in instruments and not _NO_TERM.search(name)]
    demographics = [name for name in numeric.get("consumers", []) if _COST.search(name)]
    cost = [name for name in usable if _COST.search(name)] + demographics
    utility = [name for name in usable if name not in cost and name != "price"][:_MAX_TERMS]
    if "price" in usable:
        utility.append("price")

    lines = [line("utility", " + ".join(utility) or BLANK, "remove any column that is not known before the search")]
    if "options" in tables or demographics:
        comment = "what makes a firm hard to reach; leave out for full information"
        lines.append(line("cost", " + ".join(cost) or "1", comment))
    if "options" in tables:
        lines.append(line("weight", "estimate", "or a number in [0, 1)"))
        comment = "true if the data hold only those who searched"
        lines.append(line("at_least_one_search", _all_search(tables["options"]), comment))
    if demographics:
        lines.append(line("demographics", demographics, "columns that describe a customer"))
    if instruments:
        lines.append(line("instruments", " + ".join(instruments), "what moves price but not utility"))
    return lines


def _all_search(options: Preview) -> bool:
    """Whether the preview seems to hold only customers who searched some firm."""
    search = _header(options, "search")
    searched = _header(options, "searched")
    if not (search and searched):
        return False
    keys = [pd.Series(list(options.columns[key].cells)) for key in (_header(options, "market"), search) if key]
    flags = [(cell or "").lower().startswith(("1", "t", "y")) for cell in options.columns[searched].cells]
    return lacks_empty_sets(count_empty_sets(keys, pd.Series(flags)))
