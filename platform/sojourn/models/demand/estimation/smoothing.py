"""Choose the smoothing parameters by BIC, on a quadratic approximation of the log likelihood (section 5.2).

Throughout, `smoothing` is the log, to base 10, of the weight ρ of each spline's penalty.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sojourn.models.demand.estimation.penalties import Penalty
from sojourn.statistics.arrays import Floats

MIN_SMOOTHING = -2.0
MAX_SMOOTHING = 8.0
GRID_STEP = 0.5
MAX_CYCLES = 3  # through the splines
MIN_GAIN = 0.01  # in BIC


@dataclass(frozen=True)
class Quadratic:
    """The second-order approximation of the unpenalised log likelihood near a point."""

    point: Floats
    gradient: Floats
    information: Floats

    def maximum(self, penalty: Floats) -> tuple[Floats, float]:
        """The penalised maximum, and the effective degrees of freedom trace((F + P)⁻¹F) (the paper's A.6)."""
        right_sides = np.column_stack([self.gradient - penalty @ self.point, self.information])
        solved = linalg.lu_solve(linalg.lu_factor(self.information + penalty), right_sides, check_finite=False)
        return self.point + solved[:, 0], float(np.trace(solved[:, 1:]))

    def bic(self, penalty: Floats, rows: int) -> float:
        """The BIC at the penalised maximum, less a constant."""
        maximum, degrees_of_freedom = self.maximum(penalty)
        step = maximum - self.point
        deviance = step @ self.information @ step - 2 * step @ self.gradient
        return float(deviance + math.log(rows) * degrees_of_freedom)


def choose_smoothing(
    quadratic: Quadratic, penalty: Penalty, start: Floats, rows: int, max_change: float = math.inf
) -> Floats:
    """The smoothing with the lowest BIC, by coordinate descent on a grid. It is `start` itself if none is better."""
    grid = np.arange(MIN_SMOOTHING, MAX_SMOOTHING + GRID_STEP, GRID_STEP)
    best = start
    best_bic = quadratic.bic(penalty.at(start), rows)
    for _ in range(MAX_CYCLES):
        before = best
        for spline in range(len(start)):
            for value in grid[np.abs(grid - start[spline]) <= max_change]:
                trial = np.where(np.arange(len(start)) == spline, value, best)
                bic = quadratic.bic(penalty.at(trial), rows)
                if bic < best_bic - MIN_GAIN:
                    best = trial
                    best_bic = bic
        if best is before or len(start) == 1:
            break
    return best
