"""The questions that a finished run answers. Each answer covers the markets, or the searches, of one shard."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.changes import WhatIfOptions, require_changeable
from sojourn.modelling.model import Stored
from sojourn.modelling.questions import Options, Predictor, Question
from sojourn.modelling.shards import Partition
from sojourn.models.search.data.market import Market
from sojourn.models.search.data.searches import Searches
from sojourn.models.search.fitted import PRODUCTS_TABLE, Fitted, FittedModel
from sojourn.models.search.inputs.rows import Rows, search_keys, with_sellers
from sojourn.models.search.inputs.tables import tables
from sojourn.models.search.predict.answers import Answer, margins, product_labels, stacked
from sojourn.models.search.predict.economics import MarketDemand, market_demands
from sojourn.models.search.predict.probabilities import mean_utilities, option_probabilities
from sojourn.models.search.predict.what_if import Counterfactual
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.search import SearchJob
from sojourn.statistics.arrays import Arrays, Floats

OUTSIDE_OPTION = "(nothing)"

Owner = str | int | float  # an identifier, which on the command line may look like a number


class ElasticityOptions(Options):
    """The options of `elasticities`."""

    column: str = "price"
    """The numeric column of the products whose change is asked about."""


class SearchWhatIfOptions(WhatIfOptions):
    """The options of `what_if`. With none, it compares each market with itself."""

    owners: Mapping[Owner, Owner] | None = None
    """Mergers, as a mapping from each owner to the one who takes over its products. Write owners.OLD=NEW."""
    cost_factor: float = 1.0
    """A number that multiplies every search cost, such as 0.5 to halve them."""
    full_information: bool | None = False
    """Whether everyone sees every firm, at no cost."""
    equilibrium: bool | None = None
    """Whether prices move to their new equilibrium. By default they do, unless `change` sets them."""


def predictor(job: SearchJob, run: Stored) -> Predictor:
    """The questions that a run answers, and the tables that they read."""
    model = Fitted.load(run.result.files).model
    # A run with no means refuses a new level, so there is nothing to warn of.
    designs = model.encoding.designs if model.encoding.means else []
    return Predictor(tables(job, fitting=False), Questions(model, run).by_name(), designs)


@dataclass(frozen=True)
class Questions:
    """The answering functions of one fitted model."""

    model: FittedModel
    run: Stored

    def by_name(self) -> dict[str, Question]:
        """The questions that this model can answer. Those in money need a price."""
        encoding = self.model.encoding
        questions: dict[str, Question] = {
            "predict": Question(Options, self.predict),
            "what_if": Question(SearchWhatIfOptions, self.what_if),
            "elasticities": Question(ElasticityOptions, self.elasticities),
            "diversion": Question(Options, self.diversion),
            "surplus": Question(Options, self.surplus),
        }
        if encoding.has_price:
            questions["markups"] = Question(Options, self.markups)
        if encoding.has_price and encoding.cost:
            questions["search_costs"] = Question(Options, self.search_costs)
        return questions

    def predict(self, given: Partition, options: Options) -> pd.DataFrame:
        """The chance that each option is searched and that it is bought."""
        encoding = self.model.encoding
        if encoding.source == "markets":
            return self._by_market(given, _shares, required=())
        rows = self._rows(given, required=())
        mean_utility = mean_utilities(self.model, rows, self._fitted_quality)
        offered = rows.tables["options"]
        probabilities = option_probabilities(self.model, Searches.of(encoding, offered), mean_utility)
        keys = [*search_keys(encoding.source), "product", "firm"]
        return offered[keys].assign(searched=probabilities.searched, bought=probabilities.bought)

    def elasticities(self, given: Partition, options: ElasticityOptions) -> pd.DataFrame:
        """The per cent by which `product` gains as `other`'s column rises by 1%, and the same per unit of it."""
        encoding = self.model.encoding
        numeric = sorted(encoding.numeric_columns - set(encoding.spec.demographics))
        if options.column not in numeric:
            hint = suggest(options.column, numeric)
            raise InputError(f'`column` names "{options.column}", which is no numeric column of the formulas. {hint}')
        return self._by_market(given, partial(_elasticities, options.column), required=["price", options.column])

    def diversion(self, given: Partition, options: Options) -> pd.DataFrame:
        """Of the sales that `product` loses as its price rises, or its utility falls, the share that `other` gets."""
        return self._by_market(given, _diversion)

    def markups(self, given: Partition, options: Options) -> pd.DataFrame:
        """Each product's markup and marginal cost, if owners set prices to maximise profit."""
        return self._by_market(given, _markups)

    def surplus(self, given: Partition, options: Options) -> pd.DataFrame:
        """Consumer surplus per consumer, before and after search costs. It is in money if there is a price."""
        return self._by_market(given, _surplus)

    def search_costs(self, given: Partition, options: Options) -> pd.DataFrame:
        """For each firm and term of cost, the cut in the firm's prices that makes up for one more unit of the term."""
        return self._by_market(given, _search_costs)

    def what_if(self, given: Partition, options: SearchWhatIfOptions) -> pd.DataFrame:
        """Prices, shares and surplus before and after a change. Prices adjust, unless `change` sets them."""
        encoding = self.model.encoding
        change = require_changeable(options.change, encoding.attribute_columns) if options.change else {}
        owners = {str(old): str(new) for old, new in (options.owners or {}).items()}

        is_price_free = encoding.has_price and "price" not in change
        equilibrium = is_price_free if options.equilibrium is None else options.equilibrium
        if equilibrium and not is_price_free:
            raise InputError('Equilibrium needs a "price" in spec.utility that `change` leaves free. Set it to false.')
        if owners and not equilibrium:
            raise InputError("A change of owners acts only through equilibrium prices, which are not computed here.")
        if owners and "markets" in given:
            self._require_owners(set(owners), given["markets"])
        counterfactual = Counterfactual(
            change, owners, options.cost_factor, bool(options.full_information), equilibrium
        )
        return self._by_market(given, counterfactual.compare)

    def _rows(self, given: Partition, required: Collection[str]) -> Rows:
        """The rows in order. A missing value counts as average, except in the `required` columns."""
        encoding = self.model.encoding
        may_lack = encoding.attribute_columns.difference(required) if encoding.means else set()
        return Rows.of(encoding.spec, given, may_lack)

    def _by_market(
        self, given: Partition, answer: Callable[[MarketDemand], Answer], required: Collection[str] = ("price",)
    ) -> pd.DataFrame:
        """The answers for each market; or, for a fit to options alone, for each search."""
        if "markets" in given:
            given = {name: table for name, table in given.items() if name != "options"}
        rows = self._rows(given, required)
        return stacked(map(answer, market_demands(self.model, rows, self._fitted_quality)))

    def _fitted_quality(self, market: Market) -> Floats:
        """ξ as it was fitted in this market; else the product's mean over markets; else the mean of all."""
        products = pd.Series(market.columns["product"])
        fitted = self.run.rows(PRODUCTS_TABLE, "product", products)
        in_market = fitted[fitted["market"] == market.name].set_index("product")["unobserved"]
        over_markets = fitted.groupby("product")["unobserved"].mean()
        quality = products.map(in_market).fillna(products.map(over_markets)).fillna(self.model.unobserved)
        return quality.to_numpy(float)

    def _require_owners(self, names: set[str], markets: pd.DataFrame) -> None:
        """Refuse an unknown owner. One may be in another shard's markets, so those of the fit count too."""
        present = set(with_sellers(markets)["owner"])
        for name in sorted(names - present):
            if self.run.rows(PRODUCTS_TABLE, "owner", [name]).empty:
                raise InputError(f'`owners` names "{name}", who owns no product. {suggest(name, sorted(present))}')


def _shares(demand: MarketDemand) -> Answer:
    return product_labels(demand) | {"searched": demand.searched, "bought": demand.shares}


def _elasticities(column: str, demand: MarketDemand) -> Answer:
    values = demand.market.columns[column]
    responding = demand.jacobian(column, fixed_sets=False) / demand.shares[:, None]
    fixed = demand.jacobian(column, fixed_sets=True) / demand.shares[:, None]
    return _product_pairs(demand.market) | {
        "elasticity": (responding * values).ravel(),
        "elasticity_fixed_sets": (fixed * values).ravel(),
        "semi_elasticity": responding.ravel(),
    }


def _diversion(demand: MarketDemand) -> Answer:
    """A product's row with itself holds the diversion to the outside option."""
    answer = _product_pairs(demand.market)
    answer["other"] = np.where(answer["other"] == answer["product"], OUTSIDE_OPTION, answer["other"])
    column = "price" if demand.market.encoding.has_price else None
    for name, fixed_sets in (("diversion", False), ("diversion_fixed_sets", True)):
        jacobian = demand.jacobian(column, fixed_sets)
        ratios = -jacobian.T / np.diag(jacobian)[:, None]
        np.fill_diagonal(ratios, jacobian.sum(axis=0) / np.diag(jacobian))
        answer[name] = ratios.ravel()
    return answer


def _markups(demand: MarketDemand) -> Answer:
    return product_labels(demand) | margins(demand)


def _surplus(demand: MarketDemand) -> Answer:
    gross, net = demand.surplus()
    return {demand.market.kind: np.array([demand.market.name]), "gross_surplus": gross, "surplus": net}


def _search_costs(demand: MarketDemand) -> Answer:
    market = demand.market
    terms = market.encoding.nonlinear["cost"]
    return {
        market.kind: market.name,
        "firm": market.firm_names.repeat(len(terms)),
        "term": np.tile(terms, len(market.firm_names)),
        "money": demand.search_costs().ravel(),
    }


def _product_pairs(market: Market) -> Arrays:
    """The labels of a row for each `product` and each `other`, in the order of a flattened matrix."""
    products = market.columns["product"]
    return {
        market.kind: np.array([market.name]),
        "product": products.repeat(len(market)),
        "other": np.tile(products, len(market)),
    }
