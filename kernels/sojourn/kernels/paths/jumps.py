"""What the hidden chain did between the steps, by uniformisation (Hobolth and Stone 2009)."""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from sojourn.kernels.jit import inline, kernel, members
from sojourn.kernels.lanes import WIDTH
from sojourn.kernels.paths.layout import FRESH, MOVE, Singles, Tiles

MAX_RATE = 30.0  # jumps per step; by then one step's state says nothing of the next
_MAX_EVENTS = 100

Floats = NDArray[np.float64]


@kernel
def draw_jumps(
    tiles: Tiles, states: Singles, rates: Singles, transitions: Singles, counts: Singles, time: Singles, rng: Generator
) -> None:
    """Add to each customer's `time` in each state, and to `counts` of their jumps and, in the last row, starts."""
    count = rates.shape[1]
    links = tiles.link
    jump_matrix = np.zeros((count, count))
    arrival = np.zeros((_MAX_EVENTS + 1, count))
    spent = np.zeros(count)
    for tile in range(len(rates)):
        for i in range(WIDTH):
            event_rate = _uniformise(rates[tile, :, :, i], jump_matrix)
            no_event = math.exp(-event_rate)
            for t in members(tiles.slots, tile):
                if links[t, i] == FRESH:
                    counts[tile, count, int(states[t, i]), i] += 1
                elif links[t, i] == MOVE:
                    state = int(states[t - 1, i])
                    last = int(states[t, i])
                    target = rng.random() * transitions[tile, state, last, i]
                    if state == last and target <= no_event:
                        time[tile, state, i] += 1
                        continue
                    whole = 0.0
                    for left in range(
                        _count_events(jump_matrix, event_rate, no_event, state, last, target, arrival), -1, -1
                    ):
                        span = rng.standard_exponential()
                        spent[state] += span
                        whole += span
                        after = _state_after_event(jump_matrix, arrival, state, left, rng.random()) if left else state
                        counts[tile, state, after, i] += after != state
                        state = after
                    for s in range(count):
                        time[tile, s, i] += spent[s] / whole
                        spent[s] = 0.0


@inline
def _uniformise(rate: Singles, jump_matrix: Floats) -> float:
    """Write the chain as one that moves by `jump_matrix` at the events of a Poisson process, and return its rate."""
    event_rate = 1e-30
    for a in range(len(jump_matrix)):
        jump_matrix[a, a] = 0.0
        for b in range(len(jump_matrix)):
            jump_matrix[a, a] += rate[a, b]
        event_rate = max(event_rate, 1.01 * jump_matrix[a, a])
    for a in range(len(jump_matrix)):
        for b in range(len(jump_matrix)):
            jump_matrix[a, b] = 1 - jump_matrix[a, a] / event_rate if a == b else rate[a, b] / event_rate
    return event_rate


@inline
def _count_events(
    jump_matrix: Floats, event_rate: float, weight: float, first: int, last: int, target: float, arrival: Floats
) -> int:
    """Draw the number of events between two given states, by inverting its distribution function at `target`.

    `arrival[n, a]` becomes the probability that n events lead from the state a to `last`.
    """
    for a in range(len(jump_matrix)):
        arrival[0, a] = a == last
    events = 0
    mass = weight * arrival[0, first]
    while mass <= target and events < _MAX_EVENTS and (events < event_rate + len(jump_matrix) or weight > 1e-7 * mass):
        events += 1
        weight *= event_rate / events
        for a in range(len(jump_matrix)):
            arrival[events, a] = 0.0
            for b in range(len(jump_matrix)):
                arrival[events, a] += jump_matrix[a, b] * arrival[events - 1, b]
        mass += weight * arrival[events, first]
    return events


@inline
def _state_after_event(jump_matrix: Floats, arrival: Floats, state: int, left: int, uniform: float) -> int:
    """Draw the state after the next event, given that `left` events lead to the known last state."""
    target = uniform * arrival[left, state]
    after = state
    for b in range(len(jump_matrix)):
        weight = jump_matrix[state, b] * arrival[left - 1, b]
        if target >= 0 and weight > 0:
            after = b
        target -= weight
    return after
