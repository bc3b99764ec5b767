"""Stage II's posterior mode by Newton's method, and draws under the Laplace approximation to its likelihood.

The path and the search for decay rates compare many models this way, and the sampler starts from it.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from sojourn.models.messages.estimation.gibbs import gibbs_update
from sojourn.models.messages.estimation.likelihood import ResponseSums
from sojourn.models.messages.estimation.parameters import Effects, Spreads, State
from sojourn.models.messages.estimation.quadratic import Quadratic
from sojourn.models.messages.estimation.structure import Structure
from sojourn.statistics.arrays import Arrays, Draws
from sojourn.statistics.mapreduce import MapReduce, summed
from sojourn.statistics.streams import generator

TOLERANCE = 0.01  # in log posterior
MAX_STEPS = 60
APPROXIMATE_WARMUP = 30
APPROXIMATE_DRAWS = 100

ShardT = TypeVar("ShardT")
Expansion = Callable[[Effects, ShardT], tuple[float, ResponseSums]]  # as `likelihood.newton_sums`


def find_mode(
    structure: Structure, expand: Expansion[ShardT], start: State, max_steps: int = MAX_STEPS
) -> MapReduce[ShardT, Arrays]:
    """The mode of the effects at the spreads of `start`, by Newton's method with step halving.

    The result has the fields of `Effects`, `Spreads` and `ResponseSums`, the last `value` of the log posterior, and the
    `gain` that the step from there is expected to bring.
    """
    trial, spreads = start
    best = trial
    value = -np.inf
    for _ in range(max_steps):
        log_likelihood, trial_sums = yield from summed(partial(expand, trial))
        trial_value = log_likelihood + structure.log_prior(trial, spreads)
        if trial_value < value:
            trial = best.towards(trial, 0.5)
            continue
        best, value, sums = trial, trial_value, trial_sums

        quadratic = Quadratic.of(structure, sums)
        trial = quadratic.solve(spreads)
        step = trial.minus(best)
        direction = quadratic.vectors(step)
        gain = (direction * quadratic.hessian_times(direction)).sum() / 2 - structure.log_prior(step, spreads)
        if gain < TOLERANCE:
            best = trial
            break
    return {**best._asdict(), **spreads._asdict(), **sums._asdict(), "value": np.array(value), "gain": np.array(gain)}


def find_mode_and_spreads(
    structure: Structure, expand: Expansion[ShardT], start: State, seed: int
) -> MapReduce[ShardT, Arrays]:
    """`find_mode`, with the spreads at their approximate posterior means."""
    first = yield from find_mode(structure, expand, start)
    draws = approximate_draws(structure, first, seed)
    scales = np.sqrt((draws["scales"] ** 2).mean(axis=(0, 1)))
    spreads = Spreads(scales, draws["intercepts"].mean(axis=(0, 1)))
    effects = Quadratic.of(structure, ResponseSums.of(first)).solve(spreads)
    return (yield from find_mode(structure, expand, State(effects, spreads)))


def approximate_draws(structure: Structure, mode: Arrays, seed: int) -> Draws:
    """One chain, with the log likelihood replaced by its quadratic at the mode. It reads no data."""
    quadratic = Quadratic.of(structure, ResponseSums.of(mode))
    state = State.of(mode)
    rng = generator(seed, structure.segments)
    records = []
    for _ in range(APPROXIMATE_WARMUP + APPROXIMATE_DRAWS):
        state = gibbs_update(quadratic, state, rng).params
        records.append(state.record())
    kept = records[APPROXIMATE_WARMUP:]
    return {name: np.array([[draw[name] for draw in kept]]) for name in kept[0]}
