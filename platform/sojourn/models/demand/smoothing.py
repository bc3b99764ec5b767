"""Choose the weights of the splines' penalties by BIC, on a quadratic that stands in for the log likelihood."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sojourn.statistics.arrays import Floats

LEAST, MOST, STEP = -2.0, 8.0, 0.5  # smoothing is the log, to base 10, of a penalty's weight ρ


@dataclass(frozen=True)
class Penalty:
    """θ'Pθ / 2 is taken from the log likelihood."""

    fixed: Floats
    roughness: Floats  # (splines, parameters, parameters)

    def at(self, smoothing: Floats) -> Floats:
        """P."""
        return self.fixed + np.tensordot(10.0**smoothing, self.roughness, 1)


@dataclass(frozen=True)
class Quadratic:
    """The log likelihood near a point."""

    point: Floats
    gradient: Floats
    information: Floats

    def peak(self, penalty: Floats) -> tuple[Floats, float]:
        """The penalised maximum, and the effective degrees of freedom."""
        sides = np.column_stack([self.gradient - penalty @ self.point, self.information])
        solved = linalg.lu_solve(linalg.lu_factor(self.information + penalty), sides, check_finite=False)
        return self.point + solved[:, 0], float(np.trace(solved[:, 1:]))

    def bic(self, penalty: Floats, rows: int) -> float:
        """Less a constant."""
        peak, freedom = self.peak(penalty)
        step = peak - self.point
        return float(step @ self.information @ step - 2 * step @ self.gradient + math.log(rows) * freedom)


def choose(quadratic: Quadratic, penalty: Penalty, start: Floats, rows: int, reach: float = math.inf) -> Floats:
    """Search a grid, one spline at a time, no further than `reach` from the start."""
    grid = np.arange(LEAST, MOST + STEP, STEP)
    best, record = start, quadratic.bic(penalty.at(start), rows)
    for _ in range(3):
        before = best
        for spline in range(len(start)):
            for value in grid[np.abs(grid - start[spline]) <= reach]:
                trial = np.where(np.arange(len(start)) == spline, value, best)
                if (bic := quadratic.bic(penalty.at(trial), rows)) < record - 0.01:
                    best, record = trial, bic
        if best is before or len(start) == 1:
            break
    return best
