"""Draft a job for the search model from the columns of the user's files."""

import re
from collections.abc import Sequence

import pandas as pd

from sojourn.models.search.rows import all_visit, count_visits
from sojourn.schemas.drafts import BLANK, Preview, identifier, line, source_lines
from sojourn.schemas.errors import InputError

_GUESSES = {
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
    """The lines below `model`."""
    tables = {_role(preview): preview for preview in previews}
    if len(tables) < len(previews) or set(tables) == {"consumers"} or ("consumers" in tables) > ("markets" in tables):
        raise InputError("Give one table of searches, one of market shares, or both; consumers go with the shares.")
    lines, numbers = [], {}
    for table, preview in tables.items():
        needed = [*_NEEDED[table], *(["market"] if table == "options" and "markets" in tables else [])]
        columns = {name: preview.find(*_GUESSES[name]) for name in needed}
        columns |= {name: header for name in _OPTIONAL[table] if (header := preview.find(*_GUESSES[name]))}
        spare = {
            identifier(header): header
            for header, profile in preview.columns.items()
            if header not in columns.values() and profile.kind == "number" and len(profile.values) > 1
        }
        numbers[table] = [*spare, *(["price"] if "price" in columns else [])]
        lines += source_lines(table, preview, columns | spare)

    own = numbers.get("markets") or numbers.get("options", [])
    instruments = [name for name in own if _INSTRUMENT.search(name)] if "markets" in tables and "price" in own else []
    usable = [name for name in own if name not in instruments and not _NO_TERM.search(name)]
    personal = [name for name in numbers.get("consumers", []) if _COST.search(name)]
    cost = [name for name in usable if _COST.search(name)] + personal
    utility = [name for name in usable if name not in cost and name != "price"][:_MAX_TERMS]
    utility += ["price"] if "price" in usable else []
    lines += [
        "",
        "[spec]",
        line("utility", " + ".join(utility) or BLANK, "remove any column that is not known before the search"),
    ]
    if "options" in tables or personal:
        lines.append(
            line("cost", " + ".join(cost) or "1", "what makes a firm hard to reach; leave out for full information")
        )
    if "options" in tables:
        lines.append(line("weight", "estimate", "or a number in [0, 1)"))
        lines.append(
            line("at_least_one_search", _all_visit(tables["options"]), "true if the data hold only those who searched")
        )
    if personal:
        lines.append(line("demographics", personal, "columns that describe a customer"))
    if instruments:
        lines.append(line("instruments", " + ".join(instruments), "what moves price but not utility"))
    return lines


def _all_visit(options: Preview) -> bool:
    market, search, searched = (options.find(*_GUESSES[name]) for name in ("market", "search", "searched"))
    if not (search and searched):
        return False
    keys = [pd.Series([*options.columns[key].cells]) for key in (market, search) if key]
    flags = [(cell or "").lower().startswith(("1", "t", "y")) for cell in options.columns[searched].cells]
    return all_visit(count_visits(keys, pd.Series(flags)))


def _role(preview: Preview) -> str:
    if preview.find(*_GUESSES["share"]):
        return "markets"
    is_options = preview.find(*_GUESSES["search"], *_GUESSES["searched"], *_GUESSES["bought"])
    return "options" if is_options or not preview.find(*_GUESSES["market"]) else "consumers"
