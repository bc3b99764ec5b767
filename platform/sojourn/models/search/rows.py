"""Put one shard's rows in order, refuse those that contradict the model, and count those that cannot be used."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sojourn.modelling.holdout import is_held_out
from sojourn.modelling.shards import Partition
from sojourn.models.search.terms import INSTRUMENTS, formulas
from sojourn.schemas.errors import InputError
from sojourn.schemas.search import SearchSpec
from sojourn.schemas.tables import FILE, LINE, place
from sojourn.statistics.arrays import Floats

Mask = NDArray[np.bool_]
Ints = NDArray[np.int64]
MANY_SEARCHES = 100
# Columns added to the options. No file's column is named with a NUL.
NUMBER = "\0search"  # numbers a shard's searches, whose ids need be unique only within a market
POSITION = "\0product"  # an option's row in the shard's markets


@dataclass(frozen=True)
class Rows:
    """Usable rows, sorted by market or search, then firm, then product. Options have their market's columns too."""

    tables: Partition
    set_aside: dict[str, int]

    @classmethod
    def of(cls, spec: SearchSpec, given: Partition) -> Self:
        tables, aside = dict(given), Counter[str]()
        if "markets" in given:
            tables["markets"] = _markets(given["markets"])
        if "consumers" in given:
            known = given["consumers"]["market"].isin(given["markets"]["market"])
            tables["consumers"], aside["unknown_market"] = given["consumers"][known], int((~known).sum())
            _require_values(tables["consumers"], list(tables["consumers"].columns))
        if "options" in given:
            options = _options(given["options"], tables.get("markets"), spec.cluster)
            tables["options"] = _outcomes(spec, options, aside) if "bought" in options else options
            if "bought" not in options:  # a question, whose answer has nowhere to count a row
                _require_values(options, _covariates(spec))
        return cls(tables, dict(+aside))

    def part(self, held_out: bool, fraction: float, seed: int) -> Self:
        """The searches of the customers who are held out, or of the others, with all the markets."""
        if "options" not in self.tables:
            return self
        options = self.tables["options"]
        return replace(
            self, tables=self.tables | {"options": options[is_held_out(customers(options), fraction, seed) == held_out]}
        )

    def counts(self) -> dict[str, int]:
        counts: dict[str, int] = {}
        if (markets := self.tables.get("markets")) is not None:
            counts |= {"markets": int(markets["market"].nunique()), "products_in_markets": len(markets)}
        if (options := self.tables.get("options")) is not None:
            counts |= {"searches": int(options[NUMBER].nunique()), "purchases": int(options["bought"].sum())}
        return counts


def node_columns(spec: SearchSpec) -> list[str]:
    return [f"nodes{number}" for number in range(len(spec.random_utility) + len(spec.random_cost))]


def weight_column(spec: SearchSpec) -> list[str]:
    """The column of consumers' weights; none if the job says that "weight" describes the customer."""
    return [] if "weight" in spec.demographics else ["weight"]


def search_keys(source: str) -> list[str]:
    """The columns that identify a search. With options alone, a column "market" is one like any other."""
    return ["search"] if source == "options" else ["market", "search"]


def customers(options: pd.DataFrame) -> pd.Series:
    """Whom each row belongs to. A search with no customer stands for itself."""
    own = search_ids(options)
    if "customer" not in options:
        return own
    return options.groupby(NUMBER)["customer"].transform("first").fillna(own)


def search_ids(options: pd.DataFrame) -> pd.Series:
    return options["market"] + "/" + options["search"] if POSITION in options else options["search"]


def with_sellers(frame: pd.DataFrame) -> pd.DataFrame:
    """A product with no firm is its own, and a firm with no owner is its own."""
    firm = frame["firm"].fillna(frame["product"]) if "firm" in frame else frame["product"]
    return frame.assign(firm=firm, owner=frame["owner"].fillna(firm) if "owner" in frame else firm)


def flags(column: pd.Series) -> Floats:
    return column.to_numpy(float, na_value=np.nan)


def offsets_of(*keys: Any) -> Ints:
    """Where each run of rows that agree in all the keys begins, and where the last ends."""
    changes = np.logical_or.reduce([np.diff(pd.factorize(key)[0], prepend=-2) != 0 for key in keys])
    return np.append(np.flatnonzero(changes), len(keys[0])).astype(np.int64)


def count_visits(keys: list[pd.Series], searched: pd.Series) -> Ints:
    """How many searches visit no firm, and how many some. The first and the last may be cut off, and are left out."""
    return np.bincount(searched.groupby(keys, sort=False).any().to_numpy(bool)[1:-1], minlength=2)


def all_visit(counts: Ints) -> bool:
    """Whether `count_visits` says that those who visit nobody were left out of the data."""
    return bool(not counts[0] and counts[1] >= MANY_SEARCHES)


def check_shares(markets: pd.DataFrame) -> int:
    share = markets["share"].to_numpy(float)
    if (bad := np.flatnonzero(~(share > 0))).size:
        row, value = markets.iloc[bad[0]], "no share" if np.isnan(share[bad[0]]) else f"a share of {share[bad[0]]:g}"
        raise InputError(
            f'{place(markets, int(bad[0]))}: product "{row["product"]}" has {value} in market "{row["market"]}". '
            "Every share must be above zero: remove the row, or pool the product with another."
        )
    totals = markets.groupby("market")["share"].sum()
    for market, total in totals[totals >= 1 - 1e-12].items():
        raise InputError(
            f'input.markets: the shares of market "{market}" sum to {total:.6g}, which leaves nobody who buys nothing. '
            "Divide sales by the number of potential buyers, so that they sum to less than 1."
        )
    return len(markets)


def check_purchases(options: pd.DataFrame, searched: Mask) -> None:
    if (bad := np.flatnonzero((flags(options["bought"]) == 1) & ~searched)).size:
        row = options.iloc[bad[0]]
        raise InputError(
            f'{place(options, int(bad[0]))}: product "{row["product"]}" was bought but not searched in search '
            f'"{row["search"]}". Mark it as searched, or remove that search.'
        )


def _covariates(spec: SearchSpec) -> list[str]:
    return [name for key, formula in formulas(spec).items() if key != INSTRUMENTS for name in formula.columns()]


def _require_values(frame: pd.DataFrame, names: list[str]) -> None:
    for name in names:
        if (missing := frame[name].isna().to_numpy()).any():
            raise InputError(f'{place(frame, int(missing.argmax()))}: "{name}" has no value. Fill it in.')


def _markets(markets: pd.DataFrame) -> pd.DataFrame:
    if "share" in markets:
        check_shares(markets)
    _require_values(markets, [name for name in markets.columns if name not in ("firm", "owner")])
    return with_sellers(markets).sort_values(["market", "firm", "product"], ignore_index=True)


def _options(options: pd.DataFrame, markets: pd.DataFrame | None, cluster: str | None) -> pd.DataFrame:
    key = "market" if markets is not None else cluster if cluster in options else "search"
    bounds = offsets_of(options[key], options["search"])
    options = options.assign(**{NUMBER: np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))})
    if markets is None:
        options = with_sellers(options)
    else:
        products = markets.drop(columns=[FILE, LINE]).assign(**{POSITION: np.arange(len(markets))})
        products = products.drop(columns=options.columns.intersection(products.columns).drop(["market", "product"]))
        options = options.merge(products, how="left", on=["market", "product"])
        if (unknown := options[POSITION].isna().to_numpy()).any():
            row = options.iloc[unknown.argmax()]
            raise InputError(
                f'{place(options, int(unknown.argmax()))}: input.markets has no product "{row["product"]}" in market '
                f'"{row["market"]}". Add it there, or remove this row.'
            )
    return options.sort_values([NUMBER, "firm"], kind="stable", ignore_index=True)


def _outcomes(spec: SearchSpec, options: pd.DataFrame, aside: Counter[str]) -> pd.DataFrame:
    """A firm is searched if any of its rows says so. Searches are set aside whole, since each row bears on the rest."""

    def without(searches: Mask, reason: str) -> pd.DataFrame:
        aside[reason] += int(searches.sum())
        return options[~searches].reset_index(drop=True)

    outcomes = [name for name in ("searched", "bought") if name in options]
    incomplete = options[[*dict.fromkeys(_covariates(spec)), *outcomes]].isna().any(axis=1)
    options = without(incomplete.groupby(options[NUMBER]).transform("any").to_numpy(bool), "search_with_missing_value")
    options = options.astype(dict.fromkeys(outcomes, bool))
    if (again := (options["bought"] & (options.groupby(NUMBER)["bought"].cumsum() > 1)).to_numpy()).any():
        raise InputError(
            f'{place(options, int(again.argmax()))}: search "{options["search"].iloc[again.argmax()]}" has a second '
            "purchase. The model allows one: keep the main one, or give each purchase a search of its own."
        )
    if "searched" in options:
        options["searched"] = options.groupby([NUMBER, "firm"])["searched"].transform("any")
        check_purchases(options, options["searched"].to_numpy(bool))
        if spec.at_least_one_search:
            options = without(~options.groupby(NUMBER)["searched"].transform("any").to_numpy(bool), "nothing_searched")
    return options
