"""What the hidden chain did between the steps, by uniformisation (Hobolth and Stone 2009)."""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from sojourn.kernels.jit import inline, kernel, members
from sojourn.kernels.lanes import WIDTH
from sojourn.kernels.paths.layout import FRESH, MOVE, Singles, Tiles

FASTEST = 30.0  # jumps per step; by then one step's state says nothing of the next
_MAX_TICKS = 100

Floats = NDArray[np.float64]


@kernel
def draw_jumps(
    tiles: Tiles, states: Singles, rates: Singles, moves: Singles, counts: Singles, time: Singles, rng: Generator
) -> None:
    """Add to each customer's `time` in each state, and to `counts` of their jumps and, in the last row, starts."""
    count, links = rates.shape[1], tiles.link
    tick, reach, spent = np.zeros((count, count)), np.zeros((_MAX_TICKS + 1, count)), np.zeros(count)
    for tile in range(len(rates)):
        for i in range(WIDTH):
            pace = _set_tick(rates[tile, :, :, i], tick)
            still = math.exp(-pace)
            for t in members(tiles.slots, tile):
                if links[t, i] == FRESH:
                    counts[tile, count, int(states[t, i]), i] += 1
                elif links[t, i] == MOVE:
                    state, last = int(states[t - 1, i]), int(states[t, i])
                    target = rng.random() * moves[tile, state, last, i]
                    if state == last and target <= still:
                        time[tile, state, i] += 1
                        continue
                    whole = 0.0
                    for left in range(_count_ticks(tick, pace, still, state, last, target, reach), -1, -1):
                        span = rng.standard_exponential()
                        spent[state] += span
                        whole += span
                        after = _after(tick, reach, state, left, rng.random()) if left else state
                        counts[tile, state, after, i] += after != state
                        state = after
                    for s in range(count):
                        time[tile, s, i] += spent[s] / whole
                        spent[s] = 0.0


@inline
def _set_tick(rate: Singles, tick: Floats) -> float:
    """The chain as one that moves by `tick` at the times of a Poisson process. Returns that process's rate."""
    pace = 1e-30
    for a in range(len(tick)):
        tick[a, a] = 0.0
        for b in range(len(tick)):
            tick[a, a] += rate[a, b]
        pace = max(pace, 1.01 * tick[a, a])
    for a in range(len(tick)):
        for b in range(len(tick)):
            tick[a, b] = 1 - tick[a, a] / pace if a == b else rate[a, b] / pace
    return pace


@inline
def _count_ticks(tick: Floats, pace: float, weight: float, first: int, last: int, target: float, reach: Floats) -> int:
    """Invert the distribution of the number of ticks. `reach[n, a]` becomes the chance that n lead from a to `last`."""
    for a in range(len(tick)):
        reach[0, a] = a == last
    ticks, mass = 0, weight * reach[0, first]
    while mass <= target and ticks < _MAX_TICKS and (ticks < pace + len(tick) or weight > 1e-7 * mass):
        ticks += 1
        weight *= pace / ticks
        for a in range(len(tick)):
            reach[ticks, a] = 0.0
            for b in range(len(tick)):
                reach[ticks, a] += tick[a, b] * reach[ticks - 1, b]
        mass += weight * reach[ticks, first]
    return ticks


@inline
def _after(tick: Floats, reach: Floats, state: int, left: int, uniform: float) -> int:
    target, after = uniform * reach[left, state], state
    for b in range(len(tick)):
        weight = tick[state, b] * reach[left - 1, b]
        if target >= 0 and weight > 0:
            after = b
        target -= weight
    return after
