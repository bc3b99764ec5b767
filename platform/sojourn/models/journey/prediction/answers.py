"""The questions that a finished run answers, as tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sojourn.modelling.model import Stored
from sojourn.modelling.names import set_apart
from sojourn.modelling.questions import Predictor
from sojourn.modelling.shards import Partition
from sojourn.models.journey import inputs
from sojourn.models.journey.log import PURCHASE, Log, as_times
from sojourn.models.journey.prediction import memory
from sojourn.models.journey.prediction.attributes import attribute_columns, expected, likeliest_level
from sojourn.models.journey.prediction.candidates import Candidates
from sojourn.models.journey.prediction.forecast import Forecast, Forecaster
from sojourn.models.journey.prediction.horizon import Partial, after_steps, so_far
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.journey import JourneyJob
from sojourn.schemas.tables import Column

Columns = dict[str, Any]
OF_EVERY_ANSWER = ("customer", "began", "bought")


def predictor(job: JourneyJob, stored: Stored) -> Predictor:
    answers = _Answers(job, stored, Forecaster.read(stored.result.files))
    encoding, events = answers.forecaster.encoding, inputs.tables(job)["events"]
    needed = {"rank": encoding.first_rank is not None, "page_type": len(encoding.page_types) > 1}
    columns = events.columns | {
        name: Column(events.columns[name].kind, asked_by="the fitted model") for name in needed if needed[name]
    }
    questions = ("predict", "products", "preferences", "what_if")
    return Predictor({"events": replace(events, columns=columns)}, {name: getattr(answers, name) for name in questions})


@dataclass(frozen=True)
class _Answers:
    job: JourneyJob
    stored: Stored
    forecaster: Forecaster

    def predict(self, rows: Partition, steps: int | None = None) -> pd.DataFrame:
        """A row for each journey."""

        def columns(journeys: Partial, forecast: Forecast) -> Columns:
            log, (seen, beliefs, outlook, *_) = journeys.log, forecast
            likeliest, products = seen.best(outlook.bought), log.columns["product"][seen.rows]
            attributes = {}
            for name in attribute_columns(self.forecaster.encoding):
                values = log.columns[name][seen.rows]
                attributes[f"predicted_{name}"] = (
                    likeliest_level(seen, outlook.bought, values)
                    if values.dtype == object
                    else expected(seen.journey, outlook.bought, values)
                )
            return {
                "steps": seen.progress[:, :2].sum(axis=1) - 1,
                "purchase_probability": outlook.purchase,
                "product": products[likeliest],
                "product_probability": outlook.bought[likeliest],
                "unseen_probability": outlook.other + outlook.unseen,
                "ad_product": products[seen.best(forecast.utility)],
                "context": beliefs.context[:, :-1].argmax(axis=1) + 1,
                "context_probability": beliefs.context[:, :-1].max(axis=1),
                "new_context_probability": beliefs.context[:, -1],
            } | attributes

        return self._table(rows, steps, columns)

    def products(self, rows: Partition, steps: int | None = None) -> pd.DataFrame:
        """A row for each product that a journey has seen."""

        def columns(journeys: Partial, forecast: Forecast) -> Columns:
            return {
                "product": journeys.log.columns["product"][forecast.seen.rows],
                "consideration_probability": forecast.outlook.considered,
                "purchase_probability": forecast.outlook.bought,
                "utility": forecast.utility,
            }

        return self._table(rows, steps, columns, by_product=True)

    def preferences(self, rows: Partition, steps: int | None = None) -> pd.DataFrame:
        """The posterior mean and sd of each journey's β, on the scale of the user's columns."""
        encoding = self.forecaster.encoding

        def columns(journeys: Partial, forecast: Forecast) -> Columns:
            values = np.hstack([forecast.beliefs.mean @ encoding.to_user_scale[:-1].T, forecast.beliefs.sd])
            return dict(zip(encoding.moment_columns(OF_EVERY_ANSWER), values.T, strict=True))

        return self._table(rows, steps, columns)

    def what_if(
        self, rows: Partition, scale: Mapping[str, float], product: str | None = None, steps: int | None = None
    ) -> pd.DataFrame:
        """The chance of buying if, from now on, columns are multiplied by `scale` for `product`, or for all seen."""
        encoding = self.forecaster.encoding
        if not (isinstance(scale, Mapping) and all(isinstance(by, int | float) and by > 0 for by in scale.values())):
            raise InputError(f'scale is {scale!r}. Give a positive factor for each column, as in {{"price": 0.9}}.')

        def columns(journeys: Partial, forecast: Forecast) -> Columns:
            log, seen = journeys.log, forecast.seen
            numbers = [name for name in attribute_columns(encoding) if log.columns[name].dtype != object]
            for name in set(scale) - set(numbers):
                raise InputError(f'scale: "{name}" is not a numeric attribute. {suggest(name, numbers)}')
            touched = (log.columns["product"] == str(product)) | (product is None)
            scaled = {name: log.columns[name] * np.where(touched, by, 1) for name, by in scale.items()}
            changed = replace(log, columns=log.columns | scaled)
            outlook = self.forecaster.revised(forecast, Candidates.of(encoding, changed, encoding.browse(changed)))
            answer = {}
            for suffix, one in (("", forecast.outlook), ("_after", outlook)):
                answer[f"purchase_probability{suffix}"] = one.purchase
                answer[f"product_probability{suffix}"] = np.bincount(seen.journey, one.bought * touched[seen.rows])
            return answer

        return self._table(rows, steps, columns)

    def _table(
        self,
        rows: Partition,
        steps: int | None,
        columns: Callable[[Partial, Forecast], Columns],
        by_product: bool = False,
    ) -> pd.DataFrame:
        if not (steps is None or (isinstance(steps, int) and steps >= 0)):
            raise InputError(f"steps is {steps!r}. Give a whole number from 0, or leave it out.")
        log = Log.of(rows)
        if not log.journeys:
            return pd.DataFrame({"customer": pd.array([], "str"), "began": as_times(log.time)})
        known = memory.Memory(self.forecaster.prior, self.job.seed, self.job.journeys.gap)
        if known.is_used:
            for table in [memory.TABLE, *[memory.SUMMARIES] * self.stored.result.fit.get("sampled", False)]:
                known.recall(self.stored.rows(table, "customer", log.names))
        known.catch_up(log, np.ones(log.journeys, bool))
        journeys = so_far(log) if steps is None else after_steps(log, self.job.spec, steps, finished=False)
        keys = [key for key in dict.fromkeys(self.job.journeys.key) if key != "customer"]
        described: list[Any] = [log.names, as_times(log.began), *map(log.first_values, keys), log.has(PURCHASE)]
        tables = []
        for span, batch in journeys.batches():
            forecast = self.forecaster.forecast(batch, known)
            own = columns(batch, forecast)
            which = span.start + (forecast.seen.journey if by_product else np.arange(span.stop - span.start))
            names = ["customer", "began", *set_apart(keys, [*OF_EVERY_ANSWER, *own]), "bought"]
            own = {name: values[which] for name, values in zip(names, described, strict=True)} | own
            tables.append(
                pd.DataFrame({name: pd.array(v, "str") if v.dtype == object else v for name, v in own.items()})
            )
        return tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)
