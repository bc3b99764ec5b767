"""The probit's latent utilities: drawn in full, or with all but each step's winner integrated out.

Only the winner's utility is kept between sweeps, in `top`, which is 0 where nothing was chosen. `coefficients` has
shape (β and η, journeys). A set's alternatives are taken `WIDTH` at a time, its rows first and then its side one.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from sojourn.kernels.jit import at, inline, kernel, members, signed
from sojourn.kernels.journey.gauss import FLOOR, at_least, at_most, cdf, cdf_and_density, log, quantile
from sojourn.kernels.journey.lanes import (
    WIDTH,
    Lanes,
    counting,
    if_less,
    largest,
    load,
    spread,
    store,
    total,
    vectors_of,
)
from sojourn.kernels.journey.layout import SIDE, Floats, Index, Shard, Singles
from sojourn.kernels.normal import draw_above

ABSENT = -1e4  # the mean utility in a lane that holds no alternative
FACTORS = 16  # chances multiplied before their log is taken
TILE = 128  # vectors that stay in the fastest cache together


@inline
def _rows(shard: Shard, s: int) -> int:
    return signed(shard.set_rows[at(s + 1)]) - signed(shard.set_rows[at(s)])


@inline
def _alternatives(shard: Shard, s: int) -> int:
    return _rows(shard, s) + int(shard.set_side[at(s)] >= 0)


@inline
def _winner(shard: Shard, s: int, step: int) -> int:
    """Its place among the alternatives; negative if nothing was chosen."""
    return _rows(shard, s) if shard.choice[at(step)] == SIDE else signed(shard.choice[at(step)])


@inline
def _vectors(shard: Shard, s: int) -> int:
    return (_alternatives(shard, s) + WIDTH - 1) // WIDTH


@inline
def _in_lane(lane: int, then: Lanes, otherwise: Lanes) -> Lanes:
    distance = counting() - lane
    return if_less(distance * distance, 0.5, then, otherwise)


@inline
def _add(sums: Singles, line: int, values: Lanes) -> None:
    store(sums, line, 0, load(sums, line, 0) + values)


@inline
def _add_score(shard: Shard, s: int, start: int, residuals: Lanes, sums: Singles) -> None:
    """Add X'r, lane by lane."""
    x, first, rows = shard.x, signed(shard.set_rows[at(s)]) + start, _rows(shard, s) - start
    if shard.set_side[at(s)] >= 0:
        _add(sums, signed(shard.set_side[at(s)]), _in_lane(rows, residuals, 0))
    residuals = if_less(counting(), rows, residuals, 0)
    _add(sums, signed(shard.set_intercept[at(s)]), residuals)
    for a in range(len(x)):
        _add(sums, len(sums) - len(x) + a, residuals * load(x, a, first))


@inline
def _add_gram(shard: Shard, s: int, start: int, weights: Lanes, sums: Singles, size: int) -> None:
    """Add the lower triangle of X'WX, lane by lane."""
    x, first, rows = shard.x, signed(shard.set_rows[at(s)]) + start, _rows(shard, s) - start
    side, intercept, intercepts = signed(shard.set_side[at(s)]), signed(shard.set_intercept[at(s)]), size - len(x)
    if side >= 0:
        _add(sums, side * (side + 3) >> 1, _in_lane(rows, weights, 0))
    weights = if_less(counting(), rows, weights, 0)
    _add(sums, intercept * (intercept + 3) >> 1, weights)
    for a in range(len(x)):
        weighted, line = weights * load(x, a, first), (intercepts + a) * (intercepts + a + 1) >> 1
        _add(sums, line + intercept, weighted)
        for b in range(a + 1):
            _add(sums, line + intercepts + b, weighted * load(x, b, first))


@inline
def _hand_over(sums: Singles, out: Floats, j: int) -> None:
    for line in range(len(sums)):
        out[line, j] = total(load(sums, line, 0))
        store(sums, line, 0, 0.0)


@kernel
def _zeros(count: int) -> Singles:
    zeros = vectors_of(count)
    zeros[:] = 0
    return zeros


@kernel
def fill_gram(shard: Shard, size: int) -> None:
    """X'X of each journey, in which a row counts once for each step on its set."""
    sums = _zeros(len(shard.gram))
    for j in range(len(shard.journey_sets) - 1):
        for s in members(shard.journey_sets, j):
            for start in range(0, _alternatives(shard, s), WIDTH):
                _add_gram(shard, s, start, spread(len(members(shard.set_steps, s))), sums, size)
        _hand_over(sums, shard.gram, j)


@kernel
def _rooms(shard: Shard, coefficients: Floats, top: Floats) -> Singles:
    """top - v of every alternative, a set's steps one after another, each in whole vectors.

    The long arithmetic then runs over this array alone, where no branch stalls it.
    """
    x, needed, line = shard.x, 0, 0
    for s in range(len(shard.set_side)):
        needed += _vectors(shard, s) * len(members(shard.set_steps, s))
    rooms, slopes = vectors_of(needed), np.empty(len(x), np.float32)
    for j in range(coefficients.shape[1]):
        for a in range(len(x)):
            slopes[a] = coefficients[at(len(coefficients) - len(x) + a), j]
        for s in members(shard.journey_sets, j):
            side, vectors, steps = shard.set_side[at(s)], _vectors(shard, s), members(shard.set_steps, s)
            for v in range(vectors):
                first, rows = signed(shard.set_rows[at(s)]) + v * WIDTH, _rows(shard, s) - v * WIDTH
                mean = spread(coefficients[shard.set_intercept[at(s)], j])
                for a in range(len(x)):
                    mean += slopes[a] * load(x, a, first)
                beyond = _in_lane(rows, coefficients[at(side), j] if side >= 0 else ABSENT, ABSENT)
                mean = if_less(counting(), rows, mean, beyond)
                for step in steps:
                    store(rooms, line + (step - steps.start) * vectors + v, 0, top[at(step)] - mean)
            line += vectors * len(steps)
    return rooms


def draw_utilities(shard: Shard, coefficients: Floats, top: Floats, rng: Generator) -> Floats:
    """Draw each step's losers given its winner, then the winner. Returns X'(u - Xβ) of each journey."""
    rooms = _rooms(shard, coefficients, top)
    bits = rng.bit_generator.random_raw(rooms.size // 2).view(np.uint32).reshape(rooms.shape)
    return _draw_utilities(shard, len(coefficients), top, rooms, bits, rng)


@kernel
def _draw_utilities(
    shard: Shard, size: int, top: Floats, rooms: Singles, bits: NDArray[np.uint32], rng: Generator
) -> Floats:
    errors = bits.view(np.float32)  # each vector of random bits gives way to what it draws
    for line in range(len(rooms)):
        uniform = at_most((load(bits, line, 0) + 0.5) * 2.0**-32, 1 - 2.0**-24)
        store(errors, line, 0, uniform * cdf(load(rooms, line, 0)))
    for line in range(len(rooms)):
        store(errors, line, 0, at_most(quantile(load(errors, line, 0)), load(rooms, line, 0)))

    line = 0
    for s in range(len(shard.set_side)):
        for step in members(shard.set_steps, s):
            winner = _winner(shard, s, step)
            if winner >= 0:
                runner_up = spread(-top[at(step)])  # from `top`
                for v in range(_vectors(shard, s)):
                    below = load(errors, line + v, 0) - load(rooms, line + v, 0)
                    runner_up = at_least(_in_lane(winner - v * WIDTH, ABSENT, below), runner_up)
                place = at(line + winner // WIDTH), at(winner % WIDTH)
                error = draw_above(float(largest(runner_up) + rooms[place]), rng)
                top[at(step)], errors[place] = top[at(step)] - rooms[place] + error, error
            line += _vectors(shard, s)

    score, sums, line = np.empty((size, len(shard.journey_sets) - 1)), _zeros(size), 0
    for j in range(score.shape[1]):
        for s in members(shard.journey_sets, j):
            vectors, steps = _vectors(shard, s), len(members(shard.set_steps, s))
            for v in range(vectors):
                residuals = spread(0)
                for step in range(steps):
                    residuals += load(errors, line + step * vectors + v, 0)
                _add_score(shard, s, v * WIDTH, residuals, sums)
            line += vectors * steps
        _hand_over(sums, score, j)
    return score


def integrate_losers(shard: Shard, coefficients: Floats, top: Floats) -> tuple[Floats, Floats, Singles]:
    """Each journey's log density of its choices and winning utilities, with its gradient and negated Hessian.

    A loser adds log Φ(top - v) and a winner -(top - v)²/2. The Hessian is packed like `Shard.gram`.
    """
    return _integrate_losers(shard, len(coefficients), _rooms(shard, coefficients, top))


@kernel
def _integrate_losers(shard: Shard, size: int, rooms: Singles) -> tuple[Floats, Floats, Singles]:
    journeys, line = len(shard.journey_sets) - 1, 0
    value, score, gram = np.empty(journeys), np.empty((size, journeys)), np.empty(shard.gram.shape, np.float32)
    score_sums, gram_sums = _zeros(size), _zeros(len(gram))
    tile = TILE
    for s in range(len(shard.set_side)):
        tile = max(tile, _vectors(shard, s) * len(members(shard.set_steps, s)))
    logs, hazards, done = vectors_of(tile), vectors_of(tile), -tile
    for j in range(journeys):
        log_density = spread(0)
        for s in members(shard.journey_sets, j):
            vectors, steps = _vectors(shard, s), members(shard.set_steps, s)
            if line + vectors * len(steps) > done + len(logs):
                done = line
                _fill_tile(rooms, done, logs, hazards)
            for v in range(vectors):
                slopes, curvatures = spread(0), spread(0)
                for step in steps:
                    here, lane = line + (step - steps.start) * vectors + v, _winner(shard, s, step) - v * WIDTH
                    room, hazard = load(rooms, here, 0), load(hazards, here - done, 0)
                    slopes += _in_lane(lane, room, 0 - hazard)
                    curvatures += _in_lane(lane, 1, at_least(hazard * (hazard + room), 1e-9))
                    log_density += _in_lane(lane, -0.5 * room * room, load(logs, here - done, 0))
                _add_score(shard, s, v * WIDTH, slopes, score_sums)
                _add_gram(shard, s, v * WIDTH, curvatures, gram_sums, size)
            line += vectors * len(steps)
        value[j] = total(log_density)
        _hand_over(score_sums, score, j)
        _hand_over(gram_sums, gram, j)
    return value, score, gram


@inline
def _fill_tile(rooms: Singles, first: int, logs: Singles, hazards: Singles) -> None:
    count = min(len(logs), len(rooms) - first)
    for line in range(count):
        below, density = cdf_and_density(load(rooms, first + line, 0))
        store(logs, line, 0, below)
        store(hazards, line, 0, density / below)
    for line in range(count):
        store(logs, line, 0, log(load(logs, line, 0)))


@kernel
def context_likelihoods(shard: Shard, own: Floats, preferences: Singles, group: Index, top: Floats) -> Singles:
    """The same log density in each of `WIDTH` contexts, a lane for each. The result has shape (journeys, `WIDTH`).

    `own` is each journey's (μ, η), and `preferences` is θ, of shape (β and η, groups × `WIDTH`).
    """
    x, intercepts = shard.x, len(own) - len(shard.x)
    result, beta = vectors_of(len(group)), vectors_of(len(own))
    means = vectors_of(np.diff(shard.set_rows).max() + 1 if len(shard.set_side) else 0)
    for j in range(len(group)):
        for a in range(len(own)):
            store(beta, a, 0, own[a, j] + load(preferences, a, group[j] * WIDTH))
        log_density = spread(0)
        for s in members(shard.journey_sets, j):
            first, rows, count = signed(shard.set_rows[at(s)]), _rows(shard, s), _alternatives(shard, s)
            for k in range(rows):
                mean = load(beta, shard.set_intercept[at(s)], 0)
                for a in range(len(x)):
                    mean += x[a, at(first + k)] * load(beta, intercepts + a, 0)
                store(means, k, 0, mean)
            store(means, rows, 0, load(beta, max(shard.set_side[at(s)], 0), 0))
            for step in members(shard.set_steps, s):
                level, winner, product = spread(top[at(step)]), _winner(shard, s, step), spread(1)
                for k in range(count):
                    below = cdf(level - load(means, k, 0))
                    product = at_least(product * if_less(abs(k - winner), 0.5, 1, below), FLOOR)
                    if k % FACTORS == FACTORS - 1:
                        log_density, product = log_density + log(product), spread(1)
                error = if_less(winner, 0, 0, level - load(means, max(winner, 0), 0))
                log_density += log(product) - 0.5 * error * error
        store(result, j, 0, log_density)
    return result
