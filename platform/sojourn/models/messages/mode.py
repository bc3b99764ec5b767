"""Stage II without sampling the data: Newton's method, and draws from the Gaussian approximation at its mode.

The path and the search for decay rates compare many models this way, and the Gibbs sampler starts from it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sojourn.models.messages.cells import Sums
from sojourn.models.messages.effects import Effects, Spreads, Structure
from sojourn.models.messages.gibbs import State, record, update
from sojourn.models.messages.quadratic import Quadratic
from sojourn.statistics.arrays import Arrays, Draws
from sojourn.statistics.mapreduce import MapReduce
from sojourn.statistics.streams import generator

TOLERANCE = 0.01  # in log posterior
MAX_STEPS = 60
APPROXIMATE_WARMUP, APPROXIMATE_DRAWS = 30, 100

Assess = Callable[[Effects, Any], tuple[float, Sums]]  # (effects, shard) -> the log likelihood and its quadratic


def state_of(arrays: Arrays) -> State:
    return State(Effects.of(arrays), Spreads.of(arrays))


def find_mode(
    structure: Structure, assess: Assess, start: State, most_steps: int = MAX_STEPS
) -> MapReduce[Any, Arrays]:
    """The effects' mode at the spreads of `start`, with the last `value` and the `gain` expected of the last step."""
    trial, spreads = start
    best, value = trial, -np.inf
    for _ in range(most_steps):
        likelihood, tried = yield partial(assess, trial)
        if (reached := likelihood + structure.log_prior(trial, spreads)) < value:
            trial = best.towards(trial, 0.5)
            continue
        best, value, sums = trial, reached, tried
        quadratic = Quadratic.of(structure, sums)
        trial = quadratic.solve(spreads)
        step = trial.minus(best)
        direction = quadratic.spelled_out(step)
        gain = (direction * quadratic.times(direction)).sum() / 2 - structure.log_prior(step, spreads)
        if gain < TOLERANCE:
            best = trial
            break
    return {**best._asdict(), **spreads._asdict(), **sums._asdict(), "value": np.array(value), "gain": np.array(gain)}


def settle(structure: Structure, assess: Assess, start: State, seed: int) -> MapReduce[Any, Arrays]:
    """The mode, with the spreads at their approximate posterior means."""
    found = yield from find_mode(structure, assess, start)
    draws = approximate_draws(structure, found, seed)
    spreads = Spreads(np.sqrt((draws["scales"] ** 2).mean(axis=(0, 1))), draws["intercepts"].mean(axis=(0, 1)))
    effects = Quadratic.of(structure, Sums.of(found)).solve(spreads)
    return (yield from find_mode(structure, assess, State(effects, spreads)))


def approximate_draws(structure: Structure, mode: Arrays, seed: int) -> Draws:
    """One chain, with the likelihood replaced by its quadratic at the mode. It reads no data."""
    quadratic, state, rng = Quadratic.of(structure, Sums.of(mode)), state_of(mode), generator(seed, structure.segments)
    kept = []
    for _ in range(APPROXIMATE_WARMUP + APPROXIMATE_DRAWS):
        state = update(quadratic, state, rng)
        kept.append(record(state))
    return {name: np.array([[draw[name] for draw in kept[APPROXIMATE_WARMUP:]]]) for name in kept[0]}
