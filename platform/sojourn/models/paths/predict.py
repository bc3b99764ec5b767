"""The questions that a fitted paths model answers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from pydantic import Field

from sojourn.kernels.paths.layout import Forecasts
from sojourn.modelling.changes import WhatIfOptions, changed_columns, require_changeable
from sojourn.modelling.formulas import parse
from sojourn.modelling.model import Stored
from sojourn.modelling.names import set_apart
from sojourn.modelling.questions import Options, Predictor, Question
from sojourn.modelling.shards import Partition
from sojourn.models.paths.data.outcomes import WHOLE_VISIT
from sojourn.models.paths.data.visits import COVARIATES, DEMOGRAPHICS, Visits
from sojourn.models.paths.estimates.labels import state_names
from sojourn.models.paths.estimation.particle_filter import PARTICLES
from sojourn.models.paths.fitted import Fitted
from sojourn.models.paths.inputs.tables import tables
from sojourn.schemas.paths import PathsJob
from sojourn.statistics.arrays import Array, Flags, Floats

SHOWN_AHEAD = 3  # coming pages that `predict` names
MAX_PARTICLES = 65_536

Table = dict[str, Array | ExtensionArray | pd.Index]  # the columns of an answer


class _ForecastOptions(Options):
    particles: int = Field(default=PARTICLES, ge=1, le=MAX_PARTICLES, strict=True)
    """Particles for each stored draw. Four times as many halve the Monte Carlo noise."""


class PredictOptions(_ForecastOptions):
    """The options of `predict`."""

    every_view: bool = Field(default=False, strict=True)
    """Give a row for every view, from what was known at it, and not only for each customer's latest."""


class PagesAheadOptions(_ForecastOptions):
    """The options of `pages_ahead`."""

    steps: int = Field(default=5, ge=1, le=WHOLE_VISIT, strict=True)
    """How many views on to look."""


class PathsWhatIfOptions(WhatIfOptions, _ForecastOptions):
    """The options of `what_if`."""


def predictor(job: PathsJob, run: Stored) -> Predictor:
    """The questions of a finished run."""
    fitted = Fitted.load(run.result.files)
    answers = _Answers(job, fitted)
    questions: dict[str, Question] = {
        "predict": Question(PredictOptions, answers.predict),
        "pages_ahead": Question(PagesAheadOptions, answers.pages_ahead),
        "what_if": Question(PathsWhatIfOptions, answers.what_if),
    }
    designs = [fitted.encoding.covariates.design, fitted.encoding.demographics.design]
    return Predictor(tables(job), questions, designs)


@dataclass(frozen=True)
class _Answers:
    """The functions that answer the questions. Each customer's latest visit is taken to be in progress."""

    job: PathsJob
    fitted: Fitted

    def predict(self, rows: Partition, options: PredictOptions) -> pd.DataFrame:
        """The next page, the views left and the chance of conversion, at each customer's latest view."""
        encoding = self.fitted.encoding
        visits = Visits.of(self.job, None, rows)
        wanted = visits.is_open | options.every_view
        forecasts = self.fitted.forecast(visits, _horizon(wanted), options.particles, SHOWN_AHEAD)

        table = _identifying_columns(visits, wanted)
        if encoding.spec.states > 1:
            table["state"] = forecasts.state.argmax(axis=1) + 1
            table |= _by_name("state_", state_names(encoding.spec.states), forecasts.state)
        table["likeliest"] = _text(encoding.choices, forecasts.next.argmax(axis=1))
        table |= _by_name("next_", encoding.choices, forecasts.next)
        for step in range(SHOWN_AHEAD):
            table[f"page_{step + 1}"] = _text(encoding.categories, forecasts.ahead[:, step].argmax(axis=1))
        table |= self._rest_of_visit(visits, wanted, forecasts)
        return pd.DataFrame(table)

    def pages_ahead(self, rows: Partition, options: PagesAheadOptions) -> pd.DataFrame:
        """For each customer's latest view, the chance of each category some steps on, and of having left by then."""
        steps = options.steps
        encoding = self.fitted.encoding
        visits = Visits.of(self.job, None, rows)
        forecasts = self.fitted.forecast(visits, _horizon(visits.is_open), options.particles, steps)

        views = pd.DataFrame(_identifying_columns(visits, visits.is_open))
        table = views.loc[views.index.repeat(steps)].reset_index(drop=True)
        table["step"] = np.tile(np.arange(steps) + 1, len(views))
        on_site = forecasts.ahead.reshape(len(table), len(encoding.categories))
        has_left = (1 - on_site.sum(axis=1)).clip(0)
        return table.join(pd.DataFrame(_by_name("at_", encoding.choices, np.column_stack([on_site, has_left]))))

    def what_if(self, rows: Partition, options: PathsWhatIfOptions) -> pd.DataFrame:
        """The chances of the next page and of conversion at each customer's latest view, before and after a change.

        The views before it stay as they were. Both answers use the same particles and the same random numbers.
        """
        spec = self.job.spec
        of_demographics = parse(spec.demographics, DEMOGRAPHICS).columns()
        used = parse(spec.covariates, COVARIATES).columns() | of_demographics
        change = require_changeable(options.change, used.keys() - {"depth"})  # depth is the history's own length
        visits = Visits.of(self.job, None, rows)
        latest = visits.is_open
        views = visits.columns_at(latest)
        first_views = visits.columns_at(visits.is_first)
        views |= changed_columns(change, views)
        first_views |= changed_columns({name: change[name] for name in change if name in of_demographics}, first_views)
        scenarios = self.fitted.compare(visits, _horizon(latest), views, first_views, options.particles)

        before, after = (
            _by_name("next_", self.fitted.encoding.choices, forecasts.next)
            | self._rest_of_visit(visits, latest, forecasts)
            for forecasts in scenarios
        )
        # One category may be called "cart" and another "cart_after".
        names_after = set_apart([f"{name}_after" for name in after], taken=before)
        table = _identifying_columns(visits, latest) | before
        table.update(zip(names_after, after.values(), strict=True))
        return pd.DataFrame(table)

    def _rest_of_visit(self, visits: Visits, wanted: Flags, forecasts: Forecasts) -> Table:
        """The columns `views_left` and, if the model has such a page, `conversion`."""
        encoding = self.fitted.encoding
        table: Table = {"views_left": forecasts.views_left.sum(axis=1)}
        if encoding.conversion:
            table["conversion"] = np.where(encoding.has_converted(visits)[wanted], np.float32(1), forecasts.conversion)
        return table


def _horizon(wanted: Flags) -> Array:
    return np.where(wanted, WHOLE_VISIT, 0)


def _identifying_columns(visits: Visits, wanted: Flags) -> Table:
    """The columns that say which view each row of an answer is about."""
    return {
        "customer": pd.array(visits.ids[visits.customer[wanted]], "str"),
        "time": pd.DatetimeIndex(visits.time[wanted].view("datetime64[us]"), tz="UTC"),
        "depth": visits.columns["depth"][wanted].astype(np.int64),
        "category": _text(visits.names, visits.category[wanted]),
    }


def _by_name(prefix: str, names: list[str], probabilities: Floats) -> Table:
    """A column for each name, from probabilities of shape (rows, names)."""
    return {prefix + name: column for name, column in zip(names, probabilities.T, strict=True)}


def _text(names: list[str], positions: Array) -> ExtensionArray:
    return pd.array(np.array(names, object)[positions], "str")
