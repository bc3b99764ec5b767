"""What a finished run can be asked. Each answer covers the markets, or the searches, of one shard."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from sojourn.modelling.formulas import parse
from sojourn.modelling.model import Stored
from sojourn.modelling.questions import Predictor
from sojourn.modelling.shards import Partition
from sojourn.models.search import inputs
from sojourn.models.search.demand import Demand
from sojourn.models.search.market import Market, markets_of
from sojourn.models.search.rows import Rows, with_sellers
from sojourn.models.search.searches import Searches
from sojourn.models.search.terms import Coefficients, Terms
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.search import SearchJob
from sojourn.statistics.arrays import Floats

MODEL_FILE = "model.json"
OUTSIDE = "(nothing)"

Answer = dict[str, Any]  # the columns of one market's rows


@dataclass(frozen=True)
class Estimated:
    """All that questions need of a fit."""

    terms: Terms
    point: list[float]
    linear: list[float]
    unobserved: float = 0.0  # the mean of ξ, which is not zero if effects were absorbed

    @property
    def at(self) -> Coefficients:
        return self.terms.coefficients(np.array(self.point))

    def demands(self, rows: Rows, recall: Callable[[Market], Floats] | None = None) -> Iterator[Demand]:
        """Unobserved quality is what matches a market's shares; where it has none, what `recall` gives."""
        linear = np.array(self.linear)
        for market in markets_of(self.terms, rows):
            if market.kind == "market" and "share" in market.columns:
                yield Demand.matching_shares(market, self.at, linear)
            else:
                known = recall(market) if recall and market.kind == "market" else np.zeros(len(market))
                yield Demand(market, self.at, linear, known)


ESTIMATED = TypeAdapter(Estimated)


def predictor(job: SearchJob, run: Stored) -> Predictor:
    ask = Questions(ESTIMATED.validate_json(run.result.files[MODEL_FILE]), run)
    terms = ask.fit.terms
    questions = [ask.predict, ask.what_if, ask.elasticities, ask.diversion, ask.surplus]
    questions += [ask.markups] if terms.has_price else []
    questions += [ask.search_costs] if terms.has_price and terms.cost else []
    asked: list[Any] = questions
    return Predictor(inputs.tables(job, fitting=False), {question.__name__: question for question in asked})


@dataclass(frozen=True)
class Questions:
    fit: Estimated
    run: Stored

    def predict(self, given: Partition) -> pd.DataFrame:
        """The chance that each option is searched and that it is bought."""
        terms = self.fit.terms
        if terms.source == "markets":
            return self._table(given, lambda one: labels(one) | {"searched": one.searched, "bought": one.shares})
        rows, mean = Rows.of(terms.spec, given), None
        if terms.source == "both":
            mean = np.concatenate([np.empty(0), *(one.mean for one in self.fit.demands(rows, self._recall))])
        options = rows.tables["options"]
        chances = Searches.of(terms, options).chances(terms, self.fit.at, mean)
        keys = [*(["market"] if terms.source == "both" else []), "search", "product", "firm"]
        return options[keys].assign(searched=chances.searched, bought=chances.bought)

    def elasticities(self, given: Partition, column: str = "price") -> pd.DataFrame:
        """The per cent by which `product` gains as `other`'s column rises by 1%, and the same per unit of it."""
        self._require_number(column, "column", self.fit.terms.spec.demographics)

        def answer(one: Demand) -> Answer:
            responding, fixed = (one.derivatives(column, fixed) / one.shares[:, None] for fixed in (False, True))
            values = one.market.columns[column]
            return _pairs(
                one, elasticity=responding * values, elasticity_fixed_sets=fixed * values, semi_elasticity=responding
            )

        return self._table(given, answer)

    def diversion(self, given: Partition) -> pd.DataFrame:
        """Of the sales that `product` loses as its price rises, or its utility falls, the share that `other` gets."""

        def answer(one: Demand) -> Answer:
            ratios = {}
            for name, fixed in (("diversion", False), ("diversion_fixed_sets", True)):
                moved = one.derivatives("price" if one.market.terms.has_price else None, fixed)
                ratios[name] = -moved.T / np.diag(moved)[:, None]
                np.fill_diagonal(ratios[name], moved.sum(axis=0) / np.diag(moved))
            table = _pairs(one, **ratios)
            return table | {"other": np.where(table["other"] == table["product"], OUTSIDE, table["other"])}

        return self._table(given, answer)

    def markups(self, given: Partition) -> pd.DataFrame:
        return self._table(given, lambda one: labels(one) | margins(one))

    def surplus(self, given: Partition) -> pd.DataFrame:
        def answer(one: Demand) -> Answer:
            gross, net = one.surplus()
            return {one.market.kind: [one.market.name], "gross_surplus": [gross], "surplus": [net]}

        return self._table(given, answer)

    def search_costs(self, given: Partition) -> pd.DataFrame:
        def answer(one: Demand) -> Answer:
            market, names = one.market, one.market.terms.free["cost"]
            firms = market.columns["firm"][market.offsets[:-1]]
            table = {market.kind: market.name, "firm": firms.repeat(len(names)), "term": np.tile(names, len(firms))}
            return table | {"money": one.search_costs().ravel()}

        return self._table(given, answer)

    def what_if(
        self,
        given: Partition,
        change: Mapping[str, float | str] | None = None,
        owners: Mapping[str, str] | None = None,
        cost_factor: float = 1.0,
        full_information: bool = False,
        equilibrium: bool | None = None,
    ) -> pd.DataFrame:
        """Prices, shares and surplus before and after a change. Prices adjust, unless `change` sets them."""
        change, terms = _mapping(change, "change"), self.fit.terms
        owners = {str(old): str(new) for old, new in _mapping(owners, "owners").items()}
        for column in change:
            self._require_number(column, "change", ())
        if type(cost_factor) not in (int, float) or not np.isfinite(cost_factor):
            raise InputError(f"cost_factor is {cost_factor!r}. Give a number, such as 0.5 to halve the search costs.")
        adjusts = terms.has_price and "price" not in change if equilibrium is None else equilibrium
        if adjusts and (not terms.has_price or "price" in change):
            raise InputError('Equilibrium needs a "price" in spec.utility that `change` leaves free. Set it to false.')
        if owners and not adjusts:
            raise InputError("A change of owners acts only through equilibrium prices, which are not computed here.")

        if owners and "markets" in given:
            self._require_owners(set(owners), given["markets"])

        def answer(old: Demand) -> Answer:
            columns = {name: _evaluated(name, value, old.market) for name, value in change.items()}
            columns["owner"] = np.array([owners.get(owner, owner) for owner in old.market.columns["owner"]], object)
            new = replace(old.with_columns(columns), cost_factor=cost_factor, informed=full_information)
            table = labels(old)
            if terms.has_price:
                table["marginal_cost"] = margins(old)["marginal_cost"]
                new = new.equilibrium(table["marginal_cost"]) if adjusts else new
            before, after = _state(old), _state(new)
            return table | {
                key: side[name] for name in before for key, side in ((name, before), (f"new_{name}", after))
            }

        return self._table(given, answer)

    def _table(self, given: Partition, answer: Callable[[Demand], Answer]) -> pd.DataFrame:
        needed = {name: frame for name, frame in given.items() if name != "options" or "markets" not in given}
        return stacked(map(answer, self.fit.demands(Rows.of(self.fit.terms.spec, needed), self._recall)))

    def _recall(self, market: Market) -> Floats:
        """ξ as it was fitted in this market; else the product's mean over markets; else the mean of all."""
        products = pd.Series(market.columns["product"])
        fitted = self.run.rows("products", "product", products)
        here = fitted[fitted["market"] == market.name].set_index("product")["unobserved"]
        anywhere = fitted.groupby("product")["unobserved"].mean()
        return products.map(here).fillna(products.map(anywhere)).fillna(self.fit.unobserved).to_numpy(float)

    def _require_owners(self, names: set[str], markets: pd.DataFrame) -> None:
        """An owner may be in another shard's markets, so those of the fit count too."""
        here = set(with_sellers(markets)["owner"])
        for name in sorted(names - here):
            if self.run.rows("products", "owner", [name]).empty:
                raise InputError(f'`owners` names "{name}", who owns no product. {suggest(name, sorted(here))}')

    def _require_number(self, column: str, option: str, barred: Iterable[str]) -> None:
        if column not in (known := sorted(self.fit.terms.numeric_columns - set(barred))):
            raise InputError(
                f'`{option}` names "{column}", which is no numeric column of the formulas. {suggest(column, known)}'
            )


def labels(demand: Demand) -> Answer:
    return {name: demand.market.columns[name] for name in (demand.market.kind, "product", "firm")}


def margins(demand: Demand) -> Answer:
    price, markup = demand.market.columns["price"], demand.markups()
    return {"price": price, "markup": markup, "marginal_cost": price - markup}


def stacked(answers: Iterable[Answer]) -> pd.DataFrame:
    """One table from the markets' answers, in which a single value stands for all the rows of its market."""
    parts = [dict(zip(answer, np.broadcast_arrays(*answer.values()), strict=True)) for answer in answers]
    return pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in (parts[0] if parts else ())})


def _pairs(demand: Demand, **matrices: Floats) -> Answer:
    market, products = demand.market, demand.market.columns["product"]
    table = {market.kind: market.name, "product": products.repeat(len(market)), "other": np.tile(products, len(market))}
    return table | {name: values.ravel() for name, values in matrices.items()}


def _state(demand: Demand) -> Answer:
    price = {"price": demand.market.columns["price"]} if demand.market.terms.has_price else {}
    gross, net = demand.surplus()
    return price | {"share": demand.shares, "searched": demand.searched, "gross_surplus": gross, "surplus": net}


def _mapping(value: Any, option: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping | None):
        raise InputError(f"`{option}` is {value!r}. Give a mapping, written {option}.NAME=VALUE on the command line.")
    return value or {}


def _evaluated(column: str, value: float | str, market: Market) -> Floats:
    """A column's new values, from a number or from arithmetic on the columns as they were."""
    key, is_personal = f"change.{column}", column in market.people
    data = market.grid(market.columns | market.people) if is_personal else market.columns
    try:
        values = np.full(len(data[column]), float(value))
    except (TypeError, ValueError):
        (factor, *_) = parse(f"I({value})", key).factors.values()
        for name, kind in factor.columns.items():
            if name not in data or (data[name].dtype == object) != (kind == "text"):
                hint = 'Compare text like product == "7".' if name in data else suggest(name, data)
                raise InputError(f'{key} cannot use "{name}" in this way. {hint}') from None
        values = np.asarray(factor.evaluate(data), float)
    if not np.isfinite(values).all():
        raise InputError(f'{key}: "{value}" is not a finite number throughout {market}. Mend it.')
    return values.reshape(-1, len(market)) if is_personal else values
