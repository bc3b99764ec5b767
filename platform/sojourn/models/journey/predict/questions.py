"""The questions that a finished run answers, as tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.model import Stored
from sojourn.modelling.names import set_apart
from sojourn.modelling.questions import Predictor, Question
from sojourn.modelling.shards import Partition
from sojourn.models.journey import inputs
from sojourn.models.journey.data.log import PURCHASE, Log, as_times
from sojourn.models.journey.data.partial import after_steps, so_far
from sojourn.models.journey.fitted import HISTORY_TABLE, SUMMARIES_TABLE, Fitted
from sojourn.models.journey.predict.attributes import attribute_columns, expected_value, most_probable_level
from sojourn.models.journey.predict.candidates import LISTED_CLICKS, PAGES
from sojourn.models.journey.predict.forecast import Forecast, Forecaster
from sojourn.models.journey.predict.history import CustomerHistory
from sojourn.models.journey.predict.options import ForecastOptions, JourneyWhatIfOptions
from sojourn.models.journey.predict.what_if import what_if_columns
from sojourn.schemas.journey import JourneyJob
from sojourn.schemas.tables import Column
from sojourn.statistics.arrays import Array, Arrays

OF_EVERY_ANSWER = ("customer", "began", "bought")


def predictor(job: JourneyJob, stored: Stored) -> Predictor:
    """The questions of a stored run, and the table that they read."""
    fitted = Fitted.load(stored.result.files)
    events = inputs.tables(job)["events"]
    columns = dict(events.columns)
    is_required = {"rank": fitted.encoding.first_rank is not None, "page_type": len(fitted.encoding.page_types) > 1}
    for name, required in is_required.items():
        if required:
            columns[name] = Column(columns[name].kind, asked_by="the fitted model")
    answers = _Answers(job, stored, Forecaster(fitted))
    questions: dict[str, Question] = {
        "predict": Question(ForecastOptions, answers.predict),
        "products": Question(ForecastOptions, answers.products),
        "preferences": Question(ForecastOptions, answers.preferences),
        "what_if": Question(JourneyWhatIfOptions, answers.what_if),
    }
    return Predictor({"events": replace(events, columns=columns)}, questions, designs=[fitted.encoding.design])


@dataclass(frozen=True)
class _Answers:
    job: JourneyJob
    stored: Stored
    forecaster: Forecaster

    def predict(self, rows: Partition, options: ForecastOptions) -> pd.DataFrame:
        """For each journey, the probability of a purchase, the likeliest product and the likeliest context."""
        return self._table(rows, options.steps, self._journey_columns)

    def products(self, rows: Partition, options: ForecastOptions) -> pd.DataFrame:
        """For each product that a journey has seen, the probabilities that it will be considered and bought."""
        return self._table(rows, options.steps, self._product_columns, by_product=True)

    def preferences(self, rows: Partition, options: ForecastOptions) -> pd.DataFrame:
        """For each journey, the posterior mean and sd of its preferences, on the scale of your columns."""
        return self._table(rows, options.steps, self._preference_columns)

    def what_if(self, rows: Partition, options: JourneyWhatIfOptions) -> pd.DataFrame:
        """For each journey, the probability of buying if the products seen had other attributes from now on."""
        return self._table(rows, options.steps, partial(what_if_columns, self.forecaster, options))

    def _journey_columns(self, log: Log, forecast: Forecast) -> Arrays:
        seen = forecast.seen
        probabilities = forecast.probabilities
        contexts = forecast.preferences.context
        products = log.columns["product"][seen.rows]
        likeliest = seen.best(probabilities.bought)
        columns = {
            "steps": seen.progress[:, PAGES] + seen.progress[:, LISTED_CLICKS] - 1,
            "purchase_probability": probabilities.purchase,
            "product": products[likeliest],
            "product_probability": probabilities.bought[likeliest],
            "unseen_probability": probabilities.other + probabilities.unseen,
            "ad_product": products[seen.best(forecast.utility)],
            "context": contexts[:, :-1].argmax(axis=1) + 1,
            "context_probability": contexts[:, :-1].max(axis=1),
            "new_context_probability": contexts[:, -1],
        }
        for name in attribute_columns(self.forecaster.encoding):
            values = log.columns[name][seen.rows]
            if values.dtype == object:
                columns[f"predicted_{name}"] = most_probable_level(seen, probabilities.bought, values)
            else:
                columns[f"predicted_{name}"] = expected_value(seen.journey, probabilities.bought, values)
        return columns

    def _product_columns(self, log: Log, forecast: Forecast) -> Arrays:
        return {
            "product": log.columns["product"][forecast.seen.rows],
            "consideration_probability": forecast.probabilities.considered,
            "purchase_probability": forecast.probabilities.bought,
            "utility": forecast.utility,
        }

    def _preference_columns(self, log: Log, forecast: Forecast) -> Arrays:
        encoding = self.forecaster.encoding
        mean = forecast.preferences.mean @ encoding.to_user_scale[:-1].T
        values = np.hstack([mean, forecast.preferences.sd])
        return dict(zip(encoding.moment_columns(OF_EVERY_ANSWER), values.T, strict=True))

    def _history(self, log: Log) -> CustomerHistory:
        """The past of the log's customers: the journeys stored with the run, and then those in the log itself."""
        history = CustomerHistory(self.forecaster.prior, self.job.seed, self.job.journeys.gap)
        if history.is_used:
            history.load_rows(self.stored.rows(HISTORY_TABLE, "customer", log.customer_ids))
            if self.stored.result.fit.get("sampled"):
                history.load_rows(self.stored.rows(SUMMARIES_TABLE, "customer", log.customer_ids))
        history.catch_up(log, np.ones(log.journeys, bool))
        return history

    def _table(
        self,
        rows: Partition,
        steps: int | None,
        columns_of: Callable[[Log, Forecast], Arrays],
        by_product: bool = False,
    ) -> pd.DataFrame:
        """Forecast the journeys batch by batch, and put `columns_of` each batch beside the columns that name them."""
        log = Log.of(rows)
        if not log.journeys:
            return pd.DataFrame({"customer": pd.array([], "str"), "began": as_times(log.time)})
        history = self._history(log)
        journeys = so_far(log) if steps is None else after_steps(log, self.job.spec, steps, finished=False)
        keys = [key for key in dict.fromkeys(self.job.journeys.key) if key != "customer"]
        labels: list[Array | pd.DatetimeIndex] = [
            log.customer_ids,
            as_times(log.began),
            *map(log.first_values, keys),
            log.has(PURCHASE),
        ]
        tables = []
        for span, batch in journeys.batches():
            forecast = self.forecaster.forecast(batch, history)
            answer = columns_of(batch.log, forecast)
            journey = span.start + forecast.seen.journey if by_product else np.arange(span.start, span.stop)
            names = ["customer", "began", *set_apart(keys, [*OF_EVERY_ANSWER, *answer]), "bought"]
            columns = {name: values[journey] for name, values in zip(names, labels, strict=True)} | answer
            typed = {
                name: pd.array(np.asarray(values), "str") if values.dtype == object else values
                for name, values in columns.items()
            }
            tables.append(pd.DataFrame(typed))
        return tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)
