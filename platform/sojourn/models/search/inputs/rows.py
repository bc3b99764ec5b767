"""Put one shard's rows in order, refuse those that contradict the model, and count those that cannot be used."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from sojourn.modelling.holdout import is_held_out
from sojourn.modelling.shards import Partition
from sojourn.models.search.encoding.designs import covariates
from sojourn.models.search.encoding.encoding import Source
from sojourn.models.search.inputs.outcomes import check_purchases, check_shares
from sojourn.schemas.errors import InputError
from sojourn.schemas.search import SearchSpec
from sojourn.schemas.tables import FILE, LINE, place
from sojourn.statistics.arrays import Array, Flags, Integers

MANY_SEARCHES = 100  # among so many, some would search no firm if the data kept those

# Columns added to the options. No file's column is named with a NUL.
SEARCH_NUMBER = "\0search"  # numbers a shard's searches, whose ids need be unique only within a market
PRODUCT_ROW = "\0product"  # an option's row in the shard's markets


@dataclass(frozen=True)
class Rows:
    """Usable rows, sorted by market or search, then firm, then product. Options have their market's columns too."""

    tables: Partition
    set_aside: dict[str, int]  # the number of rows left out, by reason
    lacking: dict[str, int] = field(default_factory=dict)  # by column, the searches set aside for its missing values
    incomplete: int = 0  # the searches set aside for any missing value

    @classmethod
    def of(cls, spec: SearchSpec, given: Partition, may_lack: Collection[str] = ()) -> Self:
        """The usable rows of one shard of the input, for a fit or for a question.

        `may_lack` are the columns in which the rows of a question may have missing values.
        """
        tables = dict(given)
        set_aside: Counter[str] = Counter()
        if "markets" in given:
            markets = given["markets"]
            if "share" in markets:
                check_shares(markets)
            _require_values(markets, markets.columns, {"firm", "owner", *may_lack})
            tables["markets"] = with_sellers(markets).sort_values(["market", "firm", "product"], ignore_index=True)
        if "consumers" in given:
            has_market = given["consumers"]["market"].isin(given["markets"]["market"])
            set_aside["unknown_market"] = int((~has_market).sum())
            tables["consumers"] = given["consumers"][has_market]
            _require_values(tables["consumers"], tables["consumers"].columns, may_lack)
        lacking: dict[str, int] = {}
        incomplete = 0
        if "options" in given:
            options = _ordered_options(given["options"], tables.get("markets"), spec.cluster)
            if "bought" in options:
                gaps = missing_by_search(spec, options, [options[SEARCH_NUMBER]])
                lacking = {str(name): int(count) for name, count in gaps.sum().items()}
                is_incomplete = gaps.any(axis=1).to_numpy(bool)
                incomplete = int(is_incomplete.sum())
                options = _usable_searches(spec, options, is_incomplete[options[SEARCH_NUMBER]], set_aside)
            else:  # a question, whose answer has nowhere to count a row
                _require_values(options, covariates(spec), may_lack)
            tables["options"] = options
        return cls(tables, {reason: rows for reason, rows in set_aside.items() if rows}, lacking, incomplete)

    def split(self, held_out: bool, fraction: float, seed: int) -> Self:
        """The searches of the customers who are held out, or of the others, with all the markets."""
        if "options" not in self.tables:
            return self
        options = self.tables["options"]
        if not fraction:
            return self.with_options(options.iloc[:0]) if held_out else self
        return self.with_options(options[is_held_out(customers(options), fraction, seed) == held_out])

    def with_options(self, options: pd.DataFrame) -> Self:
        """The same markets and consumers, with these options."""
        return replace(self, tables=self.tables | {"options": options})

    def counts(self) -> dict[str, int]:
        """The numbers of markets and their products, and of searches and purchases, as far as there are such tables."""
        counts: dict[str, int] = {}
        if (markets := self.tables.get("markets")) is not None:
            counts |= {"markets": int(markets["market"].nunique()), "products_in_markets": len(markets)}
        if (options := self.tables.get("options")) is not None:
            counts |= {"searches": int(options[SEARCH_NUMBER].nunique()), "purchases": int(options["bought"].sum())}
        return counts


def node_columns(spec: SearchSpec) -> list[str]:
    """The columns in which consumers may give their standard normal draws, one for each random coefficient."""
    return [f"nodes{number}" for number in range(len(spec.random_utility) + len(spec.random_cost))]


def has_consumer_weights(spec: SearchSpec) -> bool:
    """Whether the consumers' column "weight" is an integration weight, and not a demographic."""
    return "weight" not in spec.demographics


def search_keys(source: Source) -> list[str]:
    """The columns that identify a search. With options alone, a column "market" is one like any other."""
    return ["search"] if source == "options" else ["market", "search"]


def customers(options: pd.DataFrame) -> pd.Series:
    """The customer of each row. A search with no customer stands for itself."""
    searches = search_ids(options)
    if "customer" not in options:
        return searches
    return options.groupby(SEARCH_NUMBER)["customer"].transform("first").fillna(searches)


def search_ids(options: pd.DataFrame) -> pd.Series:
    """The search of each row, as an identifier that is unique across markets."""
    return options["market"] + "/" + options["search"] if PRODUCT_ROW in options else options["search"]


def with_sellers(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows with `firm` and `owner` filled in: a product with no firm is its own, as is a firm with no owner."""
    firm = frame["firm"].fillna(frame["product"]) if "firm" in frame else frame["product"]
    owner = frame["owner"].fillna(firm) if "owner" in frame else firm
    return frame.assign(firm=firm, owner=owner)


def offsets_of(*keys: Array | pd.Series) -> Integers:
    """Where each run of rows that agree in all the keys begins, and where the last ends. Shape (runs + 1,)."""
    begins = np.logical_or.reduce([np.diff(pd.factorize(key)[0], prepend=-2) != 0 for key in keys])
    return np.append(np.flatnonzero(begins), len(keys[0])).astype(np.int64)


def missing_by_search(spec: SearchSpec, options: pd.DataFrame, keys: list[pd.Series]) -> pd.DataFrame:
    """A row for each search, with a flag for each column of the model in which it lacks a value."""
    names = [name for name in dict.fromkeys([*covariates(spec), "searched", "bought"]) if name in options]
    return options[names].isna().groupby([key.to_numpy() for key in keys], sort=False).any()


def count_empty_sets(keys: list[pd.Series], searched: pd.Series) -> Integers:
    """How many searches visit no firm, and how many some. The first and the last may be cut off, and are left out."""
    visits_some = searched.groupby(keys, sort=False).any().to_numpy(bool)
    return np.bincount(visits_some[1:-1], minlength=2)


def lacks_empty_sets(counts: Integers) -> bool:
    """Whether `count_empty_sets` suggests that those who searched no firm were left out of the data."""
    empty, nonempty = counts
    return bool(not empty and nonempty >= MANY_SEARCHES)


def _require_values(frame: pd.DataFrame, names: Iterable[str], may_lack: Collection[str]) -> None:
    for name in names:
        if name not in may_lack and (missing := frame[name].isna().to_numpy()).any():
            raise InputError(f'{place(frame, int(missing.argmax()))}: "{name}" has no value. Fill it in.')


def _ordered_options(options: pd.DataFrame, markets: pd.DataFrame | None, cluster: str | None) -> pd.DataFrame:
    """The options with their searches numbered and their sellers known, sorted by search and firm."""
    if markets is not None:
        outer_key = "market"
    elif cluster and cluster in options:
        outer_key = cluster
    else:
        outer_key = "search"
    sizes = np.diff(offsets_of(options[outer_key], options["search"]))
    options = options.assign(**{SEARCH_NUMBER: np.repeat(np.arange(len(sizes)), sizes)})
    options = with_sellers(options) if markets is None else _joined_to_markets(options, markets)
    return options.sort_values([SEARCH_NUMBER, "firm"], kind="stable", ignore_index=True)


def _joined_to_markets(options: pd.DataFrame, markets: pd.DataFrame) -> pd.DataFrame:
    products = markets.drop(columns=[FILE, LINE]).assign(**{PRODUCT_ROW: np.arange(len(markets))})
    in_both = options.columns.intersection(products.columns).drop(["market", "product"])
    options = options.merge(products.drop(columns=in_both), how="left", on=["market", "product"])
    if (unknown := options[PRODUCT_ROW].isna().to_numpy()).any():
        row = options.iloc[unknown.argmax()]
        raise InputError(
            f'{place(options, int(unknown.argmax()))}: input.markets has no product "{row["product"]}" in market '
            f'"{row["market"]}". Add it there, or remove this row.'
        )
    return options


def _usable_searches(
    spec: SearchSpec, options: pd.DataFrame, is_incomplete: Flags, set_aside: Counter[str]
) -> pd.DataFrame:
    """The searches that can be fitted. The others are counted in `set_aside`, whole: each row bears on the rest."""
    outcomes = [name for name in ("searched", "bought") if name in options]
    set_aside["search_with_missing_value"] += int(is_incomplete.sum())
    options = options[~is_incomplete].reset_index(drop=True).astype(dict.fromkeys(outcomes, bool))

    purchases_so_far = options.groupby(SEARCH_NUMBER)["bought"].cumsum()
    if (is_second := (options["bought"] & (purchases_so_far > 1)).to_numpy()).any():
        row = int(is_second.argmax())
        raise InputError(
            f'{place(options, row)}: search "{options["search"].iloc[row]}" has a second '
            "purchase. The model allows one: keep the main one, or give each purchase a search of its own."
        )
    if spec.outside_option is False:
        has_purchase = options.groupby(SEARCH_NUMBER)["bought"].transform("any").to_numpy(bool)
        set_aside["nothing_bought"] += int((~has_purchase).sum())
        options = options[has_purchase].reset_index(drop=True)
    if "searched" not in options:
        return options

    # A firm is searched if any of its rows says so.
    options["searched"] = options.groupby([SEARCH_NUMBER, "firm"])["searched"].transform("any")
    check_purchases(options, options["searched"].to_numpy(bool))
    if spec.at_least_one_search:
        is_empty = ~options.groupby(SEARCH_NUMBER)["searched"].transform("any").to_numpy(bool)
        set_aside["nothing_searched"] += int(is_empty.sum())
        options = options[~is_empty].reset_index(drop=True)
    return options
