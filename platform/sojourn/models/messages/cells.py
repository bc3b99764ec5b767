"""Stage II on the workers: rows sorted by (stage, segment, message), and the sums that leave them."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from polyagamma import random_polyagamma

from sojourn.kernels.messages import cells as kernels
from sojourn.models.messages.effects import Effects, Structure
from sojourn.models.messages.memory import Memory, Timeline, recall
from sojourn.statistics.arrays import Arrays, Floats

Singles = NDArray[np.float32]
Integers = NDArray[np.int64]

EXTREME = 50.0  # polyagamma's default method goes wrong from about 200


class Sums(NamedTuple):
    """With a weight w and a response r for each row, all that the quadratic Σ (r·ψ − w·ψ²/2) needs."""

    by_cell: Floats  # (stages, segments, messages, covariates + 2): Σ w·x, Σ w and Σ r
    by_segment: Floats  # (stages, segments, covariates + 1, covariates): the lower triangle of Σ w·xx', and Σ r·x

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        return cls(*(arrays[name] for name in cls._fields))


@dataclass(frozen=True)
class Cells:
    """A row for each send at each stage that it faced."""

    structure: Structure
    bounds: Integers  # the first row of each cell, and the end
    send: NDArray[np.int32]
    x: Singles  # (covariates, rows); those made from earlier sends come last
    offset: Singles
    passed: NDArray[np.bool_]

    @classmethod
    def of(cls, structure: Structure, segment: Integers, message: Integers, depth: Integers, x: Singles) -> Self:
        """From arrays over sends. A depth of -1 leaves a send out. Rows that `x` lacks are for `remembering`."""
        stage, send = np.nonzero(depth >= np.arange(structure.stages)[:, None])
        cell = (stage * structure.segments + segment[send]) * structure.messages + message[send]
        cells = structure.stages * structure.segments * structure.messages
        order = np.argsort(cell.astype(np.min_scalar_type(cells)), kind="stable")
        stage, send = stage[order], send[order]
        covariates = np.zeros((structure.covariates, len(send)), np.float32)
        covariates[: len(x)] = x.take(send, axis=1)
        bounds = np.searchsorted(cell[order], np.arange(cells + 1))
        return cls(
            structure, bounds, send.astype(np.int32), covariates, np.zeros(len(send), np.float32), depth[send] > stage
        )

    def remembering(self, memory: Memory, timeline: Timeline) -> Self:
        """The same rows, with the covariates from earlier sends at these decay rates."""
        columns, offset = recall(memory, timeline)
        x = np.concatenate([self.x[: len(self.x) - len(columns)], columns.astype(np.float32).take(self.send, axis=1)])
        return replace(self, x=x, offset=offset.astype(np.float32).take(self.send))

    def log_odds(self, effects: Effects) -> Floats:
        return self._log_odds(effects, 0, self.structure.stages)

    def log_likelihood(self, effects: Effects, stage: int) -> float:
        cells = self.structure.segments * self.structure.messages
        rows = slice(self.bounds[stage * cells], self.bounds[(stage + 1) * cells])
        log_odds = self._log_odds(effects, stage, stage + 1)[rows]
        return float(
            (self.passed[rows] * log_odds - np.maximum(log_odds, 0) - np.log1p(np.exp(-np.abs(log_odds)))).sum()
        )

    def sums(self, weight: Floats, response: Floats) -> Sums:
        structure, columns = self.structure, len(self.x)
        lead, groups = (structure.stages, structure.segments), structure.stages * structure.segments
        by_cell, by_group = np.empty((len(self.bounds) - 1, columns + 2)), np.zeros((groups, columns + 1, columns))
        kernels.sum_by_cell(self.bounds, self.x, weight, response, by_cell)
        kernels.sum_by_group(self.bounds, self.x, weight, response, by_group, np.empty(kernels.TILE))
        return Sums(by_cell.reshape(*lead, structure.messages, -1), by_group.reshape(*lead, columns + 1, columns))

    def losses(self, effects: Effects) -> Floats:
        """Minus the log likelihood of each row."""
        log_odds = self.log_odds(effects)
        return np.logaddexp(0, np.where(self.passed, -log_odds, log_odds))

    def _log_odds(self, effects: Effects, first: int, end: int) -> Floats:
        """Only the rows of the stages from `first` up to `end` are filled in."""
        structure, coefficients = self.structure, effects.coefficients()[first:end]
        constants = coefficients[..., : structure.fixed] @ structure.constants.T
        constants += effects.residuals(structure.messages)[first:end]
        slopes = coefficients[..., structure.fixed :].reshape((end - first) * structure.segments, len(self.x)).copy()
        bounds, values = self.bounds[first * structure.segments * structure.messages :], np.empty(len(self.send))
        kernels.log_odds(bounds, self.x, self.offset, constants.ravel(), slopes, values)
        return values


def augmented_sums(effects: Effects, cells: Cells, rng: Generator) -> Sums:
    """Given a fresh ω for each row, the log likelihood is this quadratic."""
    omega = draw_polya_gamma(cells.log_odds(effects), rng)
    return cells.sums(omega, cells.passed - 0.5 - omega * cells.offset)


def newton_sums(effects: Effects, cells: Cells) -> tuple[float, Sums]:
    """The log likelihood, and the quadratic that touches it at these effects."""
    log_odds = cells.log_odds(effects)
    small = np.exp(-np.abs(log_odds))
    likelier = 1 / (1 + small)
    weight = small * likelier * likelier
    value = np.log(likelier).sum() + (cells.passed * log_odds - np.maximum(log_odds, 0)).sum()
    surprise = cells.passed - 0.5 - np.copysign(likelier - 0.5, log_odds)
    return float(value), cells.sums(weight, surprise + weight * (log_odds - cells.offset))


def draw_polya_gamma(log_odds: Floats, rng: Generator) -> Floats:
    """ω ~ PG(1, log_odds)."""
    largest = np.abs(log_odds).max(initial=0)
    if not np.isfinite(largest):  # polyagamma would never return
        raise FloatingPointError("the log odds of a send are not finite")
    omega = np.empty(len(log_odds))
    if largest <= EXTREME:
        random_polyagamma(1, log_odds, out=omega, random_state=rng)
    else:
        extreme = np.abs(log_odds) > EXTREME
        random_polyagamma(1, np.where(extreme, 0, log_odds), out=omega, random_state=rng)
        omega[extreme] = random_polyagamma(1, log_odds[extreme], method="alternate", random_state=rng)
    return omega
