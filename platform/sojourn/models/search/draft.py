"""Draft a job for the search model from the columns of the user's files."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sojourn.models.search.inputs.rows import count_empty_sets, lacks_empty_sets
from sojourn.schemas.drafts import BLANK, Preview, Profile, identifier, line, source_lines
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Flags, Floats

_USUAL_HEADERS = {
    "search": (
        "search",
        "search_id",
        "srch_id",
        "session",
        "session_id",
        "query_id",
        "impression_id",
        "chid",
        "choice_id",
    ),
    "product": (
        "product",
        "product_id",
        "product_ids",
        "prop_id",
        "item_id",
        "item",
        "car_ids",
        "sku",
        "option",
        "alt",
        "alternative",
    ),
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
_MAX_LEVELS = 12  # of a column of numbers and words, such as 0, 1, 2 and "3+"
_MIN_COMPLETE = 0.25  # the share of the searches that must be left once those with a missing value are set aside


@dataclass(frozen=True)
class _Candidates:
    """The columns of one table's preview that a formula could use, by the names that the job gives them."""

    profiles: dict[str, Profile]
    searches: Sequence[str | None] | None  # of each row; None in a table that may lack no value

    def term(self, name: str) -> str:
        """The column as a term of a formula."""
        return f"C({name})" if self.profiles[name].words else name

    def usable(self, names: Sequence[str]) -> list[str]:
        """Those of the columns that can stand in one formula with the earlier ones, as far as the preview shows."""
        kept: list[str] = []
        for name in names:
            profile = self.profiles[name]
            can_be_levels = name != "price" and len(set(profile.cells)) <= _MAX_LEVELS
            if (can_be_levels or not profile.words) and self._can_be_fitted([*kept, name]):
                kept.append(name)
        return kept

    def _can_be_fitted(self, names: list[str]) -> bool:
        """Whether enough rows have all these columns, and none of them follows from the others."""
        matrix = np.hstack([_design_columns(self.profiles[name]) for name in names])
        is_lacking = pd.Series(np.isnan(matrix).any(axis=1))
        if self.searches is not None:
            is_lacking = is_lacking.groupby(list(self.searches), dropna=False).transform("any")
        if is_lacking.mean() > (0 if self.searches is None else 1 - _MIN_COMPLETE):
            return False
        matrix = matrix[~is_lacking.to_numpy(bool)]
        matrix = matrix / (np.abs(matrix).max(axis=0) + 1e-300)
        centred = matrix - matrix.mean(axis=0)
        unit = centred / (np.linalg.norm(centred, axis=0) + 1e-12)
        return bool(np.linalg.matrix_rank(unit, tol=1e-4) == matrix.shape[1])


def draft(previews: Sequence[Preview]) -> list[str]:
    """The lines of a job file below `model`, from a preview of each of the user's tables."""
    tables = {_table_name(preview): preview for preview in previews}
    if len(tables) < len(previews) or ("consumers" in tables and "markets" not in tables):
        raise InputError("Give one table of searches, one of market shares, or both; consumers go with the shares.")
    lines = []
    candidates = {}
    for table, preview in tables.items():
        columns = _model_columns(table, preview, has_markets="markets" in tables)
        others = {
            identifier(header): header
            for header, profile in preview.columns.items()
            if header not in columns.values() and profile.kind == "number" and len(profile.values) > 1
            if not profile.listed
        }
        lines += source_lines(table, preview, columns | others)
        if (price := columns.get("price")) and preview.columns[price].kind == "number":
            others["price"] = price
        searches = None
        if table == "options":
            search = columns["search"] or next(iter(preview.columns))
            searches = preview.columns[search].cells
        candidates[table] = _Candidates({name: preview.columns[header] for name, header in others.items()}, searches)
    return [*lines, "", "[spec]", *_spec_lines(tables, candidates)]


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
    if table == "options" and not _has_sets(preview):
        needed.remove("searched")
    columns = {name: _header(preview, name) for name in needed}
    return columns | {name: header for name in _OPTIONAL[table] if (header := _header(preview, name))}


def _has_sets(options: Preview) -> bool:
    """Whether the file seems to say what was searched: by a header, or by a flag that every purchase has."""
    bought = _header(options, "bought")
    if _header(options, "searched") or not bought:
        return True
    is_bought = _flags(options.columns[bought])
    flags = [profile for header, profile in options.columns.items() if header != bought and len(profile.values) == 2]
    return any(_flags(profile)[is_bought].all() for profile in flags if not profile.listed)


def _spec_lines(tables: Mapping[str, Preview], candidates: Mapping[str, _Candidates]) -> list[str]:
    products = candidates.get("markets") or candidates["options"]
    price = ["price"] if "price" in products.profiles else []
    others = [name for name in products.profiles if name != "price"]
    shifters = [name for name in others if _INSTRUMENT.search(name)] if price and "markets" in tables else []
    attributes = [name for name in others if name not in shifters and not _NO_TERM.search(name)]

    wanted = [name for name in attributes if not _COST.search(name)][:_MAX_TERMS]
    utility = sorted(products.usable(price + wanted), key=lambda name: name == "price")
    exogenous = [name for name in utility if name != "price"]
    instruments = products.usable(exogenous + shifters)[len(exogenous) :] if "price" in utility else []
    cost = products.usable([name for name in attributes if _COST.search(name)])
    demographics = _demographics(candidates)
    has_sets = "options" in tables and _has_sets(tables["options"])
    # With shares alone, price and each term of cost need an instrument.
    has_instruments = len(instruments) > len(cost + demographics)
    has_cost = has_sets or bool("options" not in tables and demographics and has_instruments)

    formula = " + ".join(map(products.term, utility)) or BLANK
    lines = [line("utility", formula, "remove any column that is not known before the search")]
    if left_out := [name for name in price + wanted if name not in utility]:
        lines.append(f"# Left out for their words or gaps, or since they follow from the others: {', '.join(left_out)}")
    if has_cost:
        terms = [*map(products.term, cost), *(candidates["consumers"].term(name) for name in demographics)]
        comment = "what makes a firm hard to reach; leave out for full information"
        lines.append(line("cost", " + ".join(terms) or "1", comment))
    if has_sets:
        lines.append(line("weight", "estimate", "or a number in [0, 1)"))
        comment = "true if the data hold only those who searched"
        lines.append(line("at_least_one_search", _all_search(tables["options"]), comment))
    if has_cost and demographics:
        lines.append(line("demographics", demographics, "columns that describe a customer"))
    if instruments:
        lines.append(
            line("instruments", " + ".join(map(products.term, instruments)), "what moves price but not utility")
        )
    return lines


def _demographics(candidates: Mapping[str, _Candidates]) -> list[str]:
    """The consumers' columns that seem to be search costs. The options, if there are any, must have them too."""
    if "consumers" not in candidates:
        return []
    consumers = candidates["consumers"]
    in_options = candidates.get("options", consumers).profiles
    return consumers.usable([name for name in consumers.profiles if _COST.search(name) and name in in_options])


def _design_columns(profile: Profile) -> Floats:
    """The column as a formula would see it, with shape (rows, terms) and NaN for a gap."""
    if not profile.words:
        return np.array(profile.numbers, float)[:, None]
    codes, levels = pd.factorize(pd.Series(list(profile.cells)))
    return np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.arange(1, len(levels)))


def _flags(profile: Profile) -> Flags:
    return np.array([(cell or "").lower().startswith(("1", "t", "y")) for cell in profile.cells], bool)


def _all_search(options: Preview) -> bool:
    """Whether the preview seems to hold only customers who searched some firm."""
    search = _header(options, "search")
    searched = _header(options, "searched")
    if not (search and searched):
        return False
    keys = [pd.Series(list(options.columns[key].cells)) for key in (_header(options, "market"), search) if key]
    return lacks_empty_sets(count_empty_sets(keys, pd.Series(_flags(options.columns[searched]))))
