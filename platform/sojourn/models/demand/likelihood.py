"""The penalised likelihood of one group, summed over shards, and its maximum."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg

from sojourn.kernels.demand.poisson import EXPECTED, NO_CURVATURE, OBSERVED, log_likelihood
from sojourn.models.demand import first_stage
from sojourn.models.demand.cells import ask
from sojourn.models.demand.encoding import Encoding
from sojourn.models.demand.pack import Block, Resample
from sojourn.models.demand.parameters import Parameters
from sojourn.models.demand.smoothing import Penalty, Quadratic, choose
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce
from sojourn.statistics.optimise import Evaluation, Optimum, maximise

Blocks = Mapping[str, Block]

# These keep finite the coefficients that the data would send to infinity, and move no other by a visible amount.
RIDGE = 1e-4  # a standard deviation of 100, for a level with no bookings
MIX_RIDGE = 1e-2  # one of 10, for a segment that vanishes
TOLERANCE, SMOOTHING_ROUNDS = 1e-7, 8


class Fit(NamedTuple):
    """A maximum of the penalised likelihood."""

    segments: int
    point: Floats
    first: Floats
    smoothing: Floats  # of the baseline's splines, then the mix's
    log_likelihood: float
    freedom: float
    bic: float
    converged: bool

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        return cls._make(arrays[name] if arrays[name].ndim else arrays[name].item() for name in cls._fields)


@dataclass(frozen=True)
class Problem:
    """What is held fixed while the likelihood is maximised."""

    group: str
    encoding: Encoding
    segments: int
    first: Floats
    resample: Resample | None = None

    def parameters(self, point: Floats) -> Parameters:
        return Parameters.of(self.encoding, self.segments, point, self.first)

    @cached_property
    def penalty(self) -> Penalty:
        """The mix's is on each segment's departure from the mean of all, so that no label is special."""
        baseline, mix = self.encoding.baseline, self.encoding.mix
        contrasts = 2 * (np.eye(self.segments - 1) - 1 / self.segments)
        slopes = np.eye(self.segments * (2 if len(self.first) else 1)) * (MIX_RIDGE if self.segments > 1 else RIDGE)
        blocks = [baseline.fixed_penalty(RIDGE), np.kron(contrasts, mix.fixed_penalty(MIX_RIDGE, on_all=True)), slopes]
        zero = [0 * block for block in blocks]
        roughness = [linalg.block_diag(one, *zero[1:]) for one in baseline.roughness()]
        if self.segments > 1:
            roughness += [linalg.block_diag(zero[0], np.kron(contrasts, one), zero[2]) for one in mix.roughness()]
        fixed = linalg.block_diag(*blocks)
        return Penalty(fixed, np.reshape(roughness, (len(roughness), *fixed.shape)))

    def evaluate(self, point: Floats, kind: int) -> MapReduce[Blocks, Evaluation]:
        """With no penalty."""
        value, gradient, lower = yield from ask(
            self.group, partial(evaluate_block, self.parameters(point), self.resample, kind)
        )
        return Evaluation(value, gradient, None if lower is None else lower + np.tril(lower, -1).T)

    def climb(self, start: Floats, smoothing: Floats, **options: Any) -> MapReduce[Blocks, Optimum]:
        """The options are those of `maximise`."""
        penalty = self.penalty.at(smoothing)

        def objective(point: Floats, curved: bool) -> MapReduce[Blocks, Evaluation]:
            value, gradient, curvature = yield from self.evaluate(point, OBSERVED if curved else NO_CURVATURE)
            pull = penalty @ point
            return Evaluation(
                value - point @ pull / 2, gradient - pull, None if curvature is None else curvature + penalty
            )

        return maximise(objective, start, scale=3.0, **options)

    def fit(self, start: Floats, smoothing: Floats) -> MapReduce[Blocks, tuple[Fit, Quadratic]]:
        """With the smoothing given. Segments come out in order."""
        optimum = yield from self.climb(start, smoothing, tolerance=TOLERANCE)
        point, penalty = self.parameters(optimum.point).ordered().point, self.penalty.at(smoothing)
        if self.segments == 1:  # the observed information is then the expected one, so no further pass is needed
            value = optimum.value + point @ penalty @ point / 2
            quadratic = Quadratic(point, optimum.gradient + penalty @ point, optimum.curvature - penalty)
        else:
            value, gradient, information = yield from self.evaluate(point, EXPECTED)
            assert information is not None
            quadratic = Quadratic(point, gradient, information)
        value -= self.encoding.log_factorials
        freedom = quadratic.peak(penalty)[1]
        bic = math.log(self.encoding.rows) * freedom - 2 * value
        return Fit(self.segments, point, self.first, smoothing, value, freedom, bic, optimum.converged), quadratic

    def fit_and_smooth(self, start: Floats, smoothing: Floats) -> MapReduce[Blocks, Fit]:
        """The quadratic at each fit proposes new smoothing, which stands only if the refit's own BIC is lower."""
        best, quadratic = yield from self.fit(start, smoothing)
        reach = math.inf if self.segments == 1 else 2.0
        for _ in range(SMOOTHING_ROUNDS):
            smoothing = choose(quadratic, self.penalty, best.smoothing, self.encoding.rows, reach)
            if smoothing is best.smoothing:
                break
            start = quadratic.peak(self.penalty.at(smoothing))[0] if self.segments == 1 else best.point
            trial, near = yield from self.fit(start, smoothing)
            if trial.bic < best.bic and trial.converged >= best.converged:
                best, quadratic = trial, near
            else:
                reach = np.abs(smoothing - best.smoothing).max() / 2
        return best


def evaluate_block(parameters: Parameters, resample: Resample | None, kind: int, block: Block) -> Evaluation:
    point = parameters.point
    gradient, curvature = np.zeros(len(point)), np.zeros((0, 0) if kind == NO_CURVATURE else (len(point),) * 2)
    design, residual = (block.rows, block.baseline, block.mix), first_stage.residual(parameters.first, block)
    value = log_likelihood(
        *design, residual, block.weights(resample), point, parameters.segments, kind, gradient, curvature
    )
    return Evaluation(value, gradient, None if kind == NO_CURVATURE else curvature)
