"""The maximum of one group's penalised likelihood, for one number of segments."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sojourn.models.demand.data.resample import Resample
from sojourn.models.demand.data.shard import Blocks
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.estimation.family import POISSON, Family
from sojourn.models.demand.estimation.likelihood import EXPECTED, NO_CURVATURE, OBSERVED, log_likelihood
from sojourn.models.demand.estimation.overdispersion import improved_family, normaliser
from sojourn.models.demand.estimation.parameters import NO_EFFECTS, Parameters
from sojourn.models.demand.estimation.penalties import RIDGE, Penalty, demand_penalty
from sojourn.models.demand.estimation.profile import Profile, profile
from sojourn.models.demand.estimation.smoothing import Quadratic, choose_smoothing
from sojourn.statistics import optimise
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce
from sojourn.statistics.optimise import Evaluation, Optimum

TOLERANCE = 1e-7  # of the penalised log likelihood
MAX_EVALUATIONS = 200
PARAMETER_SCALE = 3.0  # a large but plausible change of a standardised coefficient
SMOOTHING_ROUNDS = 8
FAMILY_ROUNDS = 30
MAX_SMOOTHING_CHANGE = 2.0  # in one round for a mixture, whose quadratic approximation holds only nearby

# The names of `PenalisedFit`'s fields in checkpoints.
_STORED_NAMES = ("segments", "point", "first", "smoothing", "log_likelihood", "freedom", "bic", "converged")
_LATER_NAMES = ("absorbed", "overdispersion")  # which those of format 1 lack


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
    absorbed: Floats = NO_EFFECTS
    overdispersion: float = 0.0

    def to_arrays(self, prefix: str = "") -> Arrays:
        """The fit as a result of `Shards.solve`."""
        names = _STORED_NAMES + _LATER_NAMES
        return {prefix + name: np.asarray(value) for name, value in zip(names, self, strict=True)}

    @classmethod
    def from_arrays(cls, arrays: Arrays, prefix: str = "") -> Self:
        """The fit that `to_arrays` was given."""
        values = [arrays[prefix + name] for name in _STORED_NAMES]
        values += [arrays.get(prefix + name, np.asarray(cls._field_defaults[name])) for name in _LATER_NAMES]
        return cls._make(value if value.ndim else value.item() for value in values)


class Maximum(NamedTuple):
    """Where Newton's method ended, and the absorbed effects there."""

    optimum: Optimum
    absorbed: Floats


@dataclass(frozen=True)
class Problem:
    """One optimisation problem: all that is held fixed while the penalised likelihood is maximised."""

    group: str
    encoding: Encoding
    segments: int
    first_stage: Floats
    resample: Resample | None = None
    absorbed: Floats = field(default_factory=lambda: NO_EFFECTS)  # where the search for the effects begins
    family: Family = POISSON
    fits_family: bool = False  # whether `fit` estimates κ, for which `family` is then the start

    def at(self, fit: PenalisedFit) -> Self:
        """The same problem, with the absorbed effects and the κ of a fit."""
        return replace(self, absorbed=fit.absorbed, family=Family(fit.overdispersion))

    def parameters(self, point: Floats) -> Parameters:
        """The parameters at a point."""
        return Parameters.of(self.encoding, self.segments, point, self.first_stage, self.absorbed, self.family)

    @cached_property
    def penalty(self) -> Penalty:
        """The penalty on a point."""
        return demand_penalty(self.encoding, self.segments, has_control=len(self.first_stage) > 0)

    def log_likelihood(self, point: Floats, information: int) -> MapReduce[Blocks, Evaluation]:
        """The log likelihood at a point, with no penalty, and with the kind of `information` named."""
        if self.encoding.absorbed:
            return (yield from self.profile(point, information)).evaluation
        return (yield from log_likelihood(self.group, self.parameters(point), self.resample, information))

    def profile(self, point: Floats, information: int, nearby: Profile | None = None) -> MapReduce[Blocks, Profile]:
        """The profile likelihood of a model with absorbed effects. Their search begins from a `nearby` one's."""
        parameters = self.parameters(point)
        if nearby:
            parameters = parameters._replace(absorbed=nearby.effects_at(point))
        previous_value = nearby.evaluation.value if nearby else None
        return profile(self.group, self.encoding.absorbed_sizes, parameters, self.resample, information, previous_value)

    def maximise(
        self,
        start: Floats,
        smoothing: Floats,
        *,
        tolerance: float = TOLERANCE,
        max_evaluations: int = MAX_EVALUATIONS,
        curvature: Floats | None = None,
        refresh: int = 1,
    ) -> MapReduce[Blocks, Maximum]:
        """Newton's method on the penalised log likelihood. The options are those of `optimise.maximise`."""
        penalty = self.penalty.at(smoothing)
        best: Profile | None = None

        def penalised(found: Profile) -> float:
            return float(found.evaluation.value - found.point @ penalty @ found.point / 2)

        def objective(point: Floats, with_curvature: bool) -> MapReduce[Blocks, Evaluation]:
            nonlocal best
            if self.encoding.absorbed:
                found = yield from self.profile(point, OBSERVED, best)
                best = max(best or found, found, key=penalised)
                unpenalised = found.evaluation
            else:
                unpenalised = yield from self.log_likelihood(point, OBSERVED if with_curvature else NO_CURVATURE)
            penalty_gradient = penalty @ point
            return Evaluation(
                value=unpenalised.value - point @ penalty_gradient / 2,
                gradient=unpenalised.gradient - penalty_gradient,
                curvature=None if unpenalised.curvature is None else unpenalised.curvature + penalty,
            )

        optimum = yield from optimise.maximise(
            objective,
            start,
            scale=PARAMETER_SCALE,
            tolerance=tolerance,
            max_evaluations=max_evaluations,
            curvature=curvature,
            refresh=refresh,
        )
        return Maximum(optimum, best.effects_at(optimum.point) if best else NO_EFFECTS)

    def fit(self, start: Floats, smoothing: Floats) -> MapReduce[Blocks, tuple[PenalisedFit, Quadratic]]:
        """The fit at this smoothing, with its segments in order, and the log likelihood's approximation there."""
        problem, optimum = yield from self._maximise_with_family(start, smoothing)
        point = self.parameters(optimum.point).ordered().point
        penalty = self.penalty.at(smoothing)
        if self.segments == 1:  # the observed information is then positive, so no further pass is needed
            value = optimum.value + point @ penalty @ point / 2
            quadratic = Quadratic(point, optimum.gradient + penalty @ point, optimum.curvature - penalty)
        else:
            value, gradient, information = yield from problem.log_likelihood(point, EXPECTED)
            assert information is not None
            quadratic = Quadratic(point, gradient, information)
        value += RIDGE * problem.absorbed @ problem.absorbed / 2 - self.encoding.log_factorials
        value += yield from normaliser(self.group, problem.family)
        _, degrees_of_freedom = quadratic.maximum(penalty)
        degrees_of_freedom += sum(size - 1 for size in self.encoding.absorbed_sizes) + self.fits_family
        fit = PenalisedFit(
            segments=self.segments,
            point=point,
            first_stage=self.first_stage,
            smoothing=smoothing,
            log_likelihood=value,
            degrees_of_freedom=degrees_of_freedom,
            bic=math.log(self.encoding.rows) * degrees_of_freedom - 2 * value,
            converged=optimum.converged,
            absorbed=problem.absorbed,
            overdispersion=problem.family.overdispersion,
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
            trial, trial_quadratic = yield from self.at(best).fit(start, smoothing)
            if trial.bic < best.bic and (trial.converged or not best.converged):
                best = trial
                quadratic = trial_quadratic
            else:
                max_change = np.abs(smoothing - best.smoothing).max() / 2
        return best

    def _maximise_with_family(self, start: Floats, smoothing: Floats) -> MapReduce[Blocks, tuple[Self, Optimum]]:
        """The maximum, by turns with κ if that is fitted, and the problem with the κ and absorbed effects there."""
        problem = self
        for turn in range(1, FAMILY_ROUNDS + 1):
            optimum, absorbed = yield from problem.maximise(start, smoothing)
            problem = replace(problem, absorbed=absorbed)
            if not self.fits_family or turn == FAMILY_ROUNDS:
                break
            family = yield from improved_family(self.group, problem.parameters(optimum.point))
            if family == problem.family:
                break
            problem = replace(problem, family=family)
            start = optimum.point
        return problem, optimum
