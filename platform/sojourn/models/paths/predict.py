"""The questions that a fitted paths model answers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from sojourn.kernels.paths.layout import Forecasts
from sojourn.modelling.model import Stored
from sojourn.modelling.questions import Predictor
from sojourn.modelling.shards import Partition
from sojourn.models.paths.data.outcomes import WHOLE_VISIT
from sojourn.models.paths.data.visits import Visits
from sojourn.models.paths.estimates.labels import state_names
from sojourn.models.paths.estimation.particle_filter import PARTICLES
from sojourn.models.paths.fitted import Fitted
from sojourn.models.paths.inputs.tables import tables
from sojourn.schemas.errors import InputError
from sojourn.schemas.paths import PathsJob
from sojourn.statistics.arrays import Array, Flags, Floats

SHOWN_AHEAD = 3  # coming pages that `predict` names
MAX_PARTICLES = 65_536

Table = dict[str, Array | ExtensionArray | pd.Index]  # the columns of an answer


def predictor(job: PathsJob, run: Stored) -> Predictor:
    """The questions of a finished run."""
    answers = _Answers(job, Fitted.load(run.result.files))
    return Predictor(tables(job), {"predict": answers.predict, "pages_ahead": answers.pages_ahead})


@dataclass(frozen=True)
class _Answers:
    """The functions that answer the questions. Each customer's latest visit is taken to be in progress."""

    job: PathsJob
    fitted: Fitted

    def predict(self, rows: Partition, every_view: bool = False, particles: int = PARTICLES) -> pd.DataFrame:
        """The next page, the views left and the chance of conversion, at each customer's latest view."""
        _check_count("particles", particles, MAX_PARTICLES)
        if not isinstance(every_view, bool):
            raise InputError(f'The option "every_view" is {every_view!r}. Give true or false.')
        encoding = self.fitted.encoding
        visits = Visits.of(self.job, None, rows)
        wanted = visits.is_open | every_view
        forecasts = self.fitted.forecast(visits, _horizon(wanted), particles, SHOWN_AHEAD)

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

    def pages_ahead(self, rows: Partition, steps: int = 5, particles: int = PARTICLES) -> pd.DataFrame:
        """For each customer's latest view, the chance of each category some steps on, and of having left by then."""
        _check_count("steps", steps, WHOLE_VISIT)
        _check_count("particles", particles, MAX_PARTICLES)
        encoding = self.fitted.encoding
        visits = Visits.of(self.job, None, rows)
        forecasts = self.fitted.forecast(visits, _horizon(visits.is_open), particles, steps)

        views = pd.DataFrame(_identifying_columns(visits, visits.is_open))
        table = views.loc[views.index.repeat(steps)].reset_index(drop=True)
        table["step"] = np.tile(np.arange(steps) + 1, len(views))
        on_site = forecasts.ahead.reshape(len(table), len(encoding.categories))
        has_left = (1 - on_site.sum(axis=1)).clip(0)
        return table.join(pd.DataFrame(_by_name("at_", encoding.choices, np.column_stack([on_site, has_left]))))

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


def _check_count(option: str, value: object, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or not 1 <= value <= most:
        raise InputError(f'The option "{option}" is {value!r}. Give a whole number from 1 to {most:,}.')
