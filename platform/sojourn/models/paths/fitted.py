"""What a run stores for predicting, for its report, and for starting the next fit."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sojourn.kernels.paths.layout import Forecasts
from sojourn.modelling.holdout import Holdout, Scores
from sojourn.modelling.storage import ArrayFile, JsonFile, ModelFiles
from sojourn.modelling.summary import FitSummary
from sojourn.models.paths.data.visits import Visits
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.estimation.particle_filter import PARTICLES, ParticleFilter, PreparedDraw, prepare_draws
from sojourn.models.paths.estimation.state import thin
from sojourn.models.paths.estimation.structure import Structure
from sojourn.statistics.arrays import Arrays, Draws, Integers

STORED_DRAWS = 8  # over all chains


class PathsSummary(FitSummary):
    """The `fit` of summary.json, whose observations are choices. A run of format 1 may lack some keys."""

    customers: int  # fitted ones
    steps: int  # their views whose next choice is known
    tied_views: int
    customers_held_out: int
    steps_held_out: int
    states: int
    restarted: bool  # these chains, or those that they go on from, started from the best of a set that disagreed


@dataclass(frozen=True)
class ScoreDetail:
    """The scores of the model and the baselines, in the detail that the report shows."""

    steps: int  # that were scored
    metrics: Holdout
    paths: list[dict[str, str | float]]  # the commonest two-step paths: `path`, `times` and each model's probability
    among_buyers: dict[str, Scores]  # by model: the mean probability given to visits that converted, by view
    calibration: dict[str, dict[str, list[float]]]  # by model: the columns of `BinaryScores.calibration`


ENCODING = JsonFile("encoding.json", Encoding)
DRAWS = ArrayFile("draws.npz")  # the fields of `estimation.state.Params`, each of shape (chain, draw, ...)
HOLDOUT_SCORES = JsonFile("holdout.json", ScoreDetail)
SAMPLE_SCORES = JsonFile("sample.json", ScoreDetail)  # of some fitted customers, where none were held out
CUSTOMERS = "customers"  # the table of each fitted customer's views, visits and shares of the states


@dataclass(frozen=True)
class Fitted:
    """A fitted model. Scoring and the questions need only its `encoding` and its forecasts."""

    encoding: Encoding
    draws: Draws  # a few of each chain, on the sampler's scale and with the states in their reported order

    @classmethod
    def thinned(cls, encoding: Encoding, draws: Draws) -> Self:
        """The model with about `STORED_DRAWS` of these draws, as many from each chain."""
        chains = len(draws["weights"])
        return cls(encoding, thin(draws, math.ceil(STORED_DRAWS / chains)))

    @classmethod
    def load(cls, files: ModelFiles) -> Self:
        """The model that a run stored."""
        encoding = ENCODING.read(files)
        draws = DRAWS.read(files)
        # A stored run may lack the last columns of Λ, the effects of the landing page, which is to say that they are 0.
        structure = Structure.of(encoding)
        if lacking := structure.columns - draws["weights"].shape[-1]:
            positions = np.full(lacking, structure.pages.stop - lacking)
            draws["weights"] = np.insert(draws["weights"], positions, 0, axis=-1)
        return cls(encoding, draws)

    def files(self) -> ModelFiles:
        """The files from which `load` makes this model again."""
        return ENCODING.write(self.encoding) | DRAWS.write(self.draws)

    def forecast(self, visits: Visits, horizon: Integers, particles: int = PARTICLES, ahead: int = 0) -> Forecasts:
        """A forecast at each view whose `horizon`, the number of steps on to look, is not 0.

        Each uses only the customer's views up to then. `ahead` is the number of coming pages to give probabilities of.
        """
        return ParticleFilter(self.encoding, visits, horizon).forecast(self._prepared, particles, ahead)

    def compare(
        self, visits: Visits, horizon: Integers, views: Arrays, first_views: Arrays, particles: int = PARTICLES
    ) -> tuple[Forecasts, Forecasts]:
        """What `forecast` gives, and the same in a scenario, with common random numbers.

        The scenario's columns have a row for each forecast: covariates are read from `views`, and demographics from
        `first_views`. What the history says of the customer and their state is the same in both.
        """
        return ParticleFilter(self.encoding, visits, horizon).compare(self._prepared, views, first_views, particles)

    @cached_property
    def _prepared(self) -> list[PreparedDraw]:
        return prepare_draws(self.encoding, self.draws)
