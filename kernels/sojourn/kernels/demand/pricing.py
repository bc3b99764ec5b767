"""The price with the greatest margin, when demand is a sum of exponentials and the margin may have several peaks."""

import math

import numpy as np

from sojourn.kernels.demand.layout import Array
from sojourn.kernels.jit import inline, kernel

STEPS, HALVINGS = 100, 32


@kernel
def best_prices(levels: Array, slopes: Array, cost: Array, low: float, high: float, best: Array) -> None:
    """For each row, the p in [low, high] that maximises (p − cost) Σ_k exp(levels[row, k] + slopes[k]·p)."""
    grid, table, mass = np.empty(STEPS + 1), np.empty((STEPS + 1, len(slopes))), np.empty(len(slopes))
    for step in range(STEPS + 1):
        grid[step] = high if step == STEPS else low * (high / low) ** (step / STEPS)
        for k in range(len(slopes)):
            table[step, k] = math.exp(slopes[k] * (grid[step] - low))
    for row in range(len(best)):
        for k in range(len(slopes)):
            mass[k] = math.exp(levels[row, k] + slopes[k] * low)
        best[row], record = high, _margin(mass, slopes, cost[row], low, high)[0]
        was_rising = True
        for step in range(STEPS + 1):
            rise = 0.0
            for k in range(len(slopes)):
                rise += mass[k] * table[step, k] * (1 + slopes[k] * (grid[step] - cost[row]))
            if was_rising and rise <= 0:
                peak = _peak(mass, slopes, cost[row], low, grid[step - 1], grid[step]) if step else low
                margin = _margin(mass, slopes, cost[row], low, peak)[0]
                if margin > record:
                    best[row], record = peak, margin
            was_rising = rise > 0


@inline
def _margin(mass: Array, slopes: Array, cost: float, low: float, price: float) -> tuple[float, float]:
    """And its derivative. `mass` is each segment's demand at the price `low`."""
    margin, rise = 0.0, 0.0
    for k in range(len(slopes)):
        demand = mass[k] * math.exp(slopes[k] * (price - low))
        margin += demand * (price - cost)
        rise += demand * (1 + slopes[k] * (price - cost))
    return margin, rise


@inline
def _peak(mass: Array, slopes: Array, cost: float, low: float, below: float, above: float) -> float:
    for _ in range(HALVINGS):
        middle = (below + above) / 2
        if _margin(mass, slopes, cost, low, middle)[1] > 0:
            below = middle
        else:
            above = middle
    return (below + above) / 2
