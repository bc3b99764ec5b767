"""How rows become numbers. It is fixed once, for all shards, and saved with the run."""

import numpy as np
import pandas as pd
from pydantic import BaseModel

from sojourn.modelling.design import as_array
from sojourn.models.messages.columns import Columns
from sojourn.models.messages.effects import Structure
from sojourn.models.messages.families import HistoryColumn
from sojourn.models.messages.memory import Memory, fitted_traces
from sojourn.models.messages.segments import Histories
from sojourn.statistics.arrays import Floats


class Encoding(BaseModel, frozen=True):
    stages: list[str]
    components: Columns
    covariates: Columns
    origins: dict[str, str]  # each column that the covariates use -> its table
    history: list[HistoryColumn]
    history_covariates: Columns
    messages: dict[str, list[float]]  # each message that was sent -> its components, as `components` scales them
    last_send: int  # in microseconds

    @property
    def constants(self) -> Floats:
        return np.array([[1.0, *components] for components in self.messages.values()])

    @property
    def history_shape(self) -> tuple[int, int]:
        """How many of Stage I's covariates are segment-specific, and how many global."""
        return self.history_covariates.varying, len(self.history_covariates.terms) - self.history_covariates.varying

    def terms(self, memory: Memory) -> list[str]:
        """The names of Stage II's features."""
        return ["Intercept", *self.components.terms, *self.covariates.terms, *(t.name for t in fitted_traces(memory))]

    def structure(self, segments: int, memory: Memory, residuals: bool) -> Structure:
        covariates = len(self.covariates.terms) + len(fitted_traces(memory))
        return Structure(len(self.stages), segments, self.constants, covariates, self.covariates.varying, residuals)

    def histories(self, customers: pd.DataFrame) -> Histories:
        values = np.empty((len(self.history), len(customers)))
        for row, column in zip(values, self.history, strict=True):
            row[:] = column.encode(as_array(customers[column.name]))
        return Histories.of(self.history, values, self.history_covariates.matrix(customers, len(customers)))
