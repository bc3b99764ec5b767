"""The questions that a finished run answers. Each answer covers the markets, or the searches, of one shard."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import pandas as pd

from sojourn.modelling import totals
from sojourn.modelling.model import Stored
from sojourn.modelling.questions import Options, Predictor, Question, Review
from sojourn.modelling.shards import Partition
from sojourn.models.search.data.searches import Searches
from sojourn.models.search.fitted import PRODUCTS_TABLE, Fitted, FittedModel
from sojourn.models.search.inputs.rows import Rows, search_keys
from sojourn.models.search.inputs.tables import tables
from sojourn.models.search.predict import market_answers, reviews
from sojourn.models.search.predict.answers import Answer, stacked
from sojourn.models.search.predict.demands import FittedQuality, market_demands
from sojourn.models.search.predict.economics import MarketDemand
from sojourn.models.search.predict.linearisation import Linearisation
from sojourn.models.search.predict.probabilities import mean_utilities, option_probabilities
from sojourn.models.search.predict.totals import total_sums
from sojourn.models.search.predict.what_if import Counterfactual, SearchWhatIfOptions, require_known_effect
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.search import SearchJob


class ElasticityOptions(Options):
    """The options of `elasticities`."""

    column: str = "price"
    """The numeric column of the products whose change is asked about."""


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
            "what_if": Question(SearchWhatIfOptions, self.what_if),
            totals.QUESTION: totals.totals_question(SearchWhatIfOptions, self.what_if_totals),
            "elasticities": Question(ElasticityOptions, self.elasticities),
            "diversion": Question(Options, self.diversion),
            "surplus": Question(Options, self.surplus),
        }
        if encoding.has_price:
            questions["markups"] = Question(Options, self.markups)
        if encoding.has_price and encoding.cost:
            questions["search_costs"] = Question(Options, self.search_costs)
        judge = partial(reviews.judge, encoding.absorbed)
        review = Review(partial(reviews.find, self._fitted_quality, False), judge)
        unread = ["options"] if encoding.source == "both" else []  # all these answer for markets
        questions = {name: replace(question, review=review, unread=unread) for name, question in questions.items()}
        review = Review(partial(reviews.find, self._fitted_quality, True), judge)
        return {"predict": Question(Options, self.predict, review=review), **questions}

    def predict(self, given: Partition, options: Options) -> pd.DataFrame:
        """The chance that each option is searched and that it is bought."""
        encoding = self.model.encoding
        if encoding.source == "markets":
            return self._by_market(given, market_answers.shares, required=())
        rows = self._rows(given, required=())
        mean_utility = mean_utilities(self.model, rows, self._fitted_quality(given))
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
        require_known_effect(encoding, options.column, "column")
        answer = partial(market_answers.elasticities, options.column)
        return self._by_market(given, answer, required=["price", options.column])

    def diversion(self, given: Partition, options: Options) -> pd.DataFrame:
        """Of the sales that `product` loses as its price rises, or its utility falls, the share that `other` gets."""
        return self._by_market(given, market_answers.diversion)

    def markups(self, given: Partition, options: Options) -> pd.DataFrame:
        """Each product's markup and marginal cost, if owners set prices to maximise profit."""
        return self._by_market(given, market_answers.markups)

    def surplus(self, given: Partition, options: Options) -> pd.DataFrame:
        """Consumer surplus per consumer, before and after search costs. It is in money if there is a price."""
        return self._by_market(given, market_answers.surplus_level)

    def search_costs(self, given: Partition, options: Options) -> pd.DataFrame:
        """For each firm and term of cost, the cut in the firm's prices that makes up for one more unit of the term."""
        return self._by_market(given, market_answers.search_costs)

    def what_if(self, given: Partition, options: SearchWhatIfOptions) -> pd.DataFrame:
        """Prices, shares and surplus before and after a change. Prices adjust, unless `change` sets them."""
        return self._by_market(given, Counterfactual.of(self.model.encoding, options).answer)

    def what_if_totals(self, given: Partition, options: SearchWhatIfOptions) -> pd.DataFrame:
        """The means of a what-if over all markets and for each owner, with 95% intervals."""
        counterfactual = Counterfactual.of(self.model.encoding, options)
        return total_sums(counterfactual, self._linearisation, self._demands(given, required=("price",)))

    @cached_property
    def _linearisation(self) -> Linearisation:
        result = self.run.result
        return Linearisation.of(self.model, result.posterior, result.fit["converged"])

    def _rows(self, given: Partition, required: Collection[str]) -> Rows:
        """The rows in order. A missing value counts as average, except in the `required` columns."""
        encoding = self.model.encoding
        may_lack = encoding.attribute_columns.difference(required) if encoding.means else set()
        return Rows.of(encoding.spec, given, may_lack)

    def _by_market(
        self, given: Partition, answer: Callable[[MarketDemand], Answer], required: Collection[str] = ("price",)
    ) -> pd.DataFrame:
        """The answers for each market; or, for a fit to options alone, for each search."""
        return stacked(map(answer, self._demands(given, required)))

    def _demands(self, given: Partition, required: Collection[str]) -> Iterator[MarketDemand]:
        if "markets" in given:
            given = {name: table for name, table in given.items() if name != "options"}
        return market_demands(self.model, self._rows(given, required), self._fitted_quality(given))

    def _fitted_quality(self, given: Partition) -> FittedQuality | None:
        if "markets" not in given:
            return None
        products = self.run.rows(PRODUCTS_TABLE, "product", given["markets"]["product"].unique())
        return FittedQuality(products, self.model.unobserved)
