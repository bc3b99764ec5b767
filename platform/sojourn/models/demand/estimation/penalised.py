"""The maximum of one group's penalised likelihood, for one number of segments."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sojourn.models.demand.data.resample import Resample
from sojourn.models.demand.data.shard import Blocks
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.estimation.likelihood import EXPECTED, NO_CURVATURE, OBSERVED, log_likelihood
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.models.demand.estimation.penalties import Penalty, demand_penalty
from sojourn.models.demand.estimation.smoothing import Quadratic, choose_smoothing
from sojourn.statistics import optimise
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce
from sojourn.statistics.optimise import Evaluation, Optimum

TOLERANCE = 1e-7  # of the penalised log likelihood
MAX_EVALUATIONS = 200
PARAMETER_SCALE = 3.0  # a large but plausible change of a standardised coefficient
SMOOTHING_ROUNDS = 8
MAX_SMOOTHING_CHANGE = 2.0  # in one round for a mixture, whose quadratic approximation holds only nearby

# The names of `PenalisedFit`'s fields in checkpoints.
_STORED_NAMES = ("segments", "point", "first", "smoothing", "log_likelihood", "freedom", "bic", "converged")


class PenalisedFit(NamedTuple):
    """A maximum of the penalised likelihood."""

    segments: int
    point: Floats  # see `Parameters.point`
    first_stage: Floats
    smoothing: Floats  # of the baseline's splines, then the mix's
    log_likelihood: float  # with no penalty
    degrees_of_freedom: float  # effective
    bic: float
    converged: bool

    def to_arrays(self, prefix: str = "") -> Arrays:
        """The fit as a result of `Shards.solve`."""
        return {prefix + name: np.asarray(value) for name, value in zip(_STORED_NAMES, self, strict=True)}

    @classmethod
    def from_arrays(cls, arrays: Arrays, prefix: str = "") -> Self:
        """The fit that `to_arrays` was given."""
        values = [arrays[prefix + name] for name in _STORED_NAMES]
        return cls._make(value if value.ndim else value.item() for value in values)


@dataclass(frozen=True)
class Problem:
    """One optimisation problem: all that is held fixed while the penalised likelihood is maximised."""

    group: str
    encoding: Encoding
    segments: int
    first_stage: Floats
    resample: Resample | None = None

    def parameters(self, point: Floats) -> Parameters:
        """The parameters at a point."""
        return Parameters.of(self.encoding, self.segments, point, self.first_stage)

    @cached_property
    def penalty(self) -> Penalty:
        """The penalty on a point."""
        return demand_penalty(self.encoding, self.segments, has_control=len(self.first_stage) > 0)

    def log_likelihood(self, point: Floats, information: int) -> MapReduce[Blocks, Evaluation]:
        """The log likelihood at a point, with no penalty, and with the kind of `information` named."""
        return log_likelihood(self.group, self.parameters(point), self.resample, information)

    def maximise(
        self,
        start: Floats,
        smoothing: Floats,
        *,
        tolerance: float = TOLERANCE,
        max_evaluations: int = MAX_EVALUATIONS,
        curvature: Floats | None = None,
        refresh: int = 1,
    ) -> MapReduce[Blocks, Optimum]:
        """Newton's method on the penalised log likelihood. The options are those of `optimise.maximise`."""
        penalty = self.penalty.at(smoothing)

        def objective(point: Floats, with_curvature: bool) -> MapReduce[Blocks, Evaluation]:
            unpenalised = yield from self.log_likelihood(point, OBSERVED if with_curvature else NO_CURVATURE)
            penalty_gradient = penalty @ point
            return Evaluation(
                value=unpenalised.value - point @ penalty_gradient / 2,
                gradient=unpenalised.gradient - penalty_gradient,
                curvature=None if unpenalised.curvature is None else unpenalised.curvature + penalty,
            )

        return optimise.maximise(
            objective,
            start,
            scale=PARAMETER_SCALE,
            tolerance=tolerance,
            max_evaluations=max_evaluations,
            curvature=curvature,
            refresh=refresh,
        )

    def fit(self, start: Floats, smoothing: Floats) -> MapReduce[Blocks, tuple[PenalisedFit, Quadratic]]:
        """The fit at this smoothing, with its segments in order, and the log likelihood's approximation there."""
        optimum = yield from self.maximise(start, smoothing)
        point = self.parameters(optimum.point).ordered().point
        penalty = self.penalty.at(smoothing)
        if self.segments == 1:  # the observed information is then the expected one, so no further pass is needed
            value = optimum.value + point @ penalty @ point / 2
            quadratic = Quadratic(point, optimum.gradient + penalty @ point, optimum.curvature - penalty)
        else:
            value, gradient, information = yield from self.log_likelihood(point, EXPECTED)
            assert information is not None
            quadratic = Quadratic(point, gradient, information)
        value -= self.encoding.log_factorials
        _, degrees_of_freedom = quadratic.maximum(penalty)
        fit = PenalisedFit(
            segments=self.segments,
            point=point,
            first_stage=self.first_stage,
            smoothing=smoothing,
            log_likelihood=value,
            degrees_of_freedom=degrees_of_freedom,
            bic=math.log(self.encoding.rows) * degrees_of_freedom - 2 * value,
            converged=optimum.converged,
        )
        return fit, quadratic

    def fit_and_smooth(self, start: Floats, smoothing: Floats) -> MapReduce[Blocks, PenalisedFit]:
        """The fit at the smoothing with the lowest BIC, found from this one.

        The quadratic at each fit proposes new smoothing, which stands only if the refit's own BIC is lower.
        """
        best, quadratic = yield from self.fit(start, smoothing)
        max_change = math.inf if self.segments == 1 else MAX_SMOOTHING_CHANGE
        for _ in range(SMOOTHING_ROUNDS):
            smoothing = choose_smoothing(quadratic, self.penalty, best.smoothing, self.encoding.rows, max_change)
            if smoothing is best.smoothing:
                break
            start = best.point
            if self.segments == 1:
                start, _ = quadratic.maximum(self.penalty.at(smoothing))
            trial, trial_quadratic = yield from self.fit(start, smoothing)
            if trial.bic < best.bic and (trial.converged or not best.converged):
                best = trial
                quadratic = trial_quadratic
            else:
                max_change = np.abs(smoothing - best.smoothing).max() / 2
        return best
