"""The price with the greatest margin, when demand is a sum of exponentials and the margin may have several peaks."""

import math

import numpy as np

from sojourn.kernels.demand.layout import Floats
from sojourn.kernels.jit import inline, kernel

GRID_STEPS = 100
BISECTIONS = 32


@kernel
def best_prices(levels: Floats, price_effects: Floats, cost: Floats, low: Floats, high: Floats, best: Floats) -> None:
    """For each row, the p in [low, high] that maximises (p − cost) Σ_k exp(levels[row, k] + price_effects[k]·p).

    Each local maximum is bracketed on a geometric grid and found by bisection. The answers are written to `best`.
    Rows with the same bounds share a grid, so they should come together.
    """
    grid = np.zeros(GRID_STEPS + 1)
    decay = np.empty((GRID_STEPS + 1, len(price_effects)))
    demand_at_low = np.empty(len(price_effects))
    for row in range(len(best)):
        lowest = low[row]
        if lowest != grid[0] or high[row] != grid[GRID_STEPS]:
            _fill_grid(price_effects, lowest, high[row], grid, decay)
        for k in range(len(price_effects)):
            demand_at_low[k] = math.exp(levels[row, k] + price_effects[k] * lowest)
        best[row] = high[row]
        best_margin = _margin(demand_at_low, price_effects, cost[row], lowest, high[row])[0]
        was_rising = True
        for step in range(GRID_STEPS + 1):
            derivative = 0.0
            for k in range(len(price_effects)):
                derivative += demand_at_low[k] * decay[step, k] * (1 + price_effects[k] * (grid[step] - cost[row]))
            if was_rising and derivative <= 0:
                peak = lowest
                if step:
                    peak = _bisect(demand_at_low, price_effects, cost[row], lowest, grid[step - 1], grid[step])
                margin = _margin(demand_at_low, price_effects, cost[row], lowest, peak)[0]
                if margin > best_margin:
                    best[row] = peak
                    best_margin = margin
            was_rising = derivative > 0


@inline
def _fill_grid(price_effects: Floats, low: float, high: float, grid: Floats, decay: Floats) -> None:
    """Write the grid of prices, and each segment's demand there as a multiple of that at `low`."""
    for step in range(GRID_STEPS + 1):
        grid[step] = high if step == GRID_STEPS else low * (high / low) ** (step / GRID_STEPS)
        for k in range(len(price_effects)):
            decay[step, k] = math.exp(price_effects[k] * (grid[step] - low))


@inline
def _margin(demand_at_low: Floats, price_effects: Floats, cost: float, low: float, price: float) -> tuple[float, float]:
    """The margin at a price, and its derivative. `demand_at_low` is each segment's demand at the price `low`."""
    margin = 0.0
    derivative = 0.0
    for k in range(len(price_effects)):
        demand = demand_at_low[k] * math.exp(price_effects[k] * (price - low))
        margin += demand * (price - cost)
        derivative += demand * (1 + price_effects[k] * (price - cost))
    return margin, derivative


@inline
def _bisect(demand_at_low: Floats, price_effects: Floats, cost: float, low: float, below: float, above: float) -> float:
    """The local maximum of the margin between two prices, where its derivative changes sign."""
    for _ in range(BISECTIONS):
        middle = (below + above) / 2
        if _margin(demand_at_low, price_effects, cost, low, middle)[1] > 0:
            below = middle
        else:
            above = middle
    return (below + above) / 2
