"""The questions that a fitted paths model answers."""

from typing import Any

import numpy as np
import pandas as pd

from sojourn.kernels.paths.layout import Forecasts
from sojourn.modelling.model import Stored
from sojourn.modelling.questions import Predictor
from sojourn.modelling.shards import Partition
from sojourn.models.paths.forecasting import PARTICLES, WHOLE_VISIT, Asked, forecasters
from sojourn.models.paths.inputs import tables
from sojourn.models.paths.posterior import state_names
from sojourn.models.paths.stored import Fitted
from sojourn.models.paths.visits import Flags, Visits, running_total
from sojourn.schemas.errors import InputError
from sojourn.schemas.paths import PathsJob

SHOWN_AHEAD = 3
MAX_PARTICLES = 65_536


def predictor(job: PathsJob, run: Stored) -> Predictor:
    answers = _Answers(job, Fitted.of(run.result))
    return Predictor(tables(job), {"predict": answers.predict, "pages_ahead": answers.pages_ahead})


class _Answers:
    def __init__(self, job: PathsJob, fit: Fitted) -> None:
        self._job, self._encoding, self._draws = job, fit.encoding, forecasters(fit.encoding, fit.draws)

    def predict(self, rows: Partition, every_view: bool = False, particles: int = PARTICLES) -> pd.DataFrame:
        """A row for each customer's latest view, or for every view, from what was known at it."""
        encoding = self._encoding
        visits, wanted, out = self._forecast(rows, every_view, particles, SHOWN_AHEAD)
        page = encoding.pages(visits)
        table = _identified(visits, wanted)
        if len(states := state_names(encoding.spec.states)) > 1:
            table["state"] = out.state.argmax(axis=1) + 1
            table |= {f"state_{name}": chances for name, chances in zip(states, out.state.T, strict=True)}
        table["likeliest"] = _text(encoding.choices, out.next.argmax(axis=1))
        table |= {f"next_{name}": chances for name, chances in zip(encoding.choices, out.next.T, strict=True)}
        table |= {
            f"page_{step + 1}": _text(encoding.categories, out.ahead[:, step].argmax(axis=1))
            for step in range(SHOWN_AHEAD)
        }
        table["views_left"] = out.left.sum(axis=1)
        if encoding.conversion:
            converted = running_total(page == encoding.target, visits.is_landing)[wanted] > 0
            table["conversion"] = np.where(converted, np.float32(1), out.conversion)
        return pd.DataFrame(table)

    def pages_ahead(self, rows: Partition, steps: int = 5, particles: int = PARTICLES) -> pd.DataFrame:
        """For each customer's latest view, the chance of each category some steps on, and of having left by then."""
        _check_count("steps", steps, WHOLE_VISIT)
        visits, wanted, out = self._forecast(rows, False, particles, steps)
        table = pd.DataFrame(_identified(visits, wanted))
        table = table.loc[table.index.repeat(steps)].assign(step=np.tile(np.arange(steps) + 1, len(table)))
        pages = out.ahead.reshape(len(table), len(self._encoding.categories))
        chances = np.column_stack([pages, (1 - pages.sum(axis=1)).clip(0)])
        return table.reset_index(drop=True).join(
            pd.DataFrame(chances, columns=[f"at_{name}" for name in self._encoding.choices])
        )

    def _forecast(
        self, rows: Partition, every_view: bool, particles: int, ahead: int
    ) -> tuple[Visits, Flags, Forecasts]:
        _check_count("particles", particles, MAX_PARTICLES)
        if not isinstance(every_view, bool):
            raise InputError(f'The option "every_view" is {every_view!r}. Give true or false.')
        visits = Visits.of(self._job, None, rows)
        wanted = visits.is_open | every_view
        return visits, wanted, Asked(self._encoding, visits, wanted * WHOLE_VISIT).answer(self._draws, particles, ahead)


def _identified(visits: Visits, wanted: Flags) -> dict[str, Any]:
    return {
        "customer": pd.array(visits.ids[visits.owner[wanted]], "str"),
        "time": pd.DatetimeIndex(visits.time[wanted].view("datetime64[us]"), tz="UTC"),
        "depth": visits.columns["depth"][wanted].astype(np.int64),
        "category": _text(visits.names, visits.category[wanted]),
    }


def _text(names: list[str], positions: Any) -> Any:
    return pd.array(np.array(names, object)[positions], "str")


def _check_count(option: str, value: Any, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or not 1 <= value <= most:
        raise InputError(f'The option "{option}" is {value!r}. Give a whole number from 1 to {most:,}.')
