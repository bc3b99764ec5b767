"""The names of `sojourn.modelling.model`, at the path that the first release gave them."""

from collections.abc import Callable

import pandas as pd

from sojourn.modelling.model import Counts, Data, Files, Model, Result, Simulation, Stored
from sojourn.modelling.questions import Predictor

__all__ = ["Counts", "Data", "Files", "Model", "Predictor", "Question", "Result", "Simulation", "Stored"]

Question = Callable[..., pd.DataFrame]
