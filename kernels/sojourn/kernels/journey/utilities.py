"""The probit's latent utilities: drawn in full, or with all but each step's winner integrated out.

Only the winner's utility is kept between sweeps, in `top`, which is 0 where nothing was chosen. `coefficients` has
shape (β and η, journeys).
"""

import numpy as np
from numpy.random import Generator

from sojourn.kernels.jit import at, inline, kernel, members, signed
from sojourn.kernels.journey.layout import NOTHING, PADDING, SIDE, Floats, Shard, Singles
from sojourn.kernels.normal import draw_above, draw_below, log_cdf_terms


@inline
def _scratch_rows(shard: Shard) -> int:
    most = 0
    for j in range(len(shard.journey_sets) - 1):
        most = max(most, signed(shard.set_rows[shard.journey_sets[j + 1]] - shard.set_rows[shard.journey_sets[j]]))
    return most + PADDING


@inline
def _padded(rows: int) -> int:
    return (rows + PADDING - 1) // PADDING * PADDING


@inline
def _attribute_utilities(x: Singles, first: int, rows: int, coefficients: Floats, j: int, out: Singles) -> None:
    """x'β + η log rank of the rows from `first` on."""
    intercepts = len(coefficients) - len(x)
    for k in range(rows):
        out[k] = 0.0
    for a in range(len(x)):
        weight = np.float32(coefficients[intercepts + a, j])
        for k in range(rows):
            out[k] += weight * x[a, at(first + k)]


@inline
def _dot(x: Singles, a: int, first: int, weights: Singles, rows: int) -> np.float32:
    total = np.float32(0.0)
    for k in range(rows):
        total += weights[k] * x[a, at(first + k)]
    return total


@kernel
def draw_utilities(shard: Shard, coefficients: Floats, top: Floats, rng: Generator) -> Floats:
    """Draw each step's losers given its winner, then the winner. Returns X'(u - Xβ) of each journey."""
    x, set_rows, set_steps = shard.x, shard.set_rows, shard.set_steps
    intercepts = len(coefficients) - len(x)
    score = np.zeros(coefficients.shape)
    mean = np.empty(_scratch_rows(shard), np.float32)
    residual = np.empty_like(mean)
    for j in range(coefficients.shape[1]):
        first = signed(set_rows[shard.journey_sets[j]])
        rows = _padded(signed(set_rows[shard.journey_sets[j + 1]] - first))
        _attribute_utilities(x, first, rows, coefficients, j, mean)
        residual[:rows] = 0.0
        for s in members(shard.journey_sets, j):
            start, stop = signed(set_rows[s] - first), signed(set_rows[s + 1] - first)
            intercept, side = coefficients[shard.set_intercept[s], j], shard.set_side[s]
            total = 0.0
            for step in members(set_steps, s):
                choice, bound, runner_up = shard.choice[step], top[step], 0.0
                winner = start + choice if choice >= 0 else -1
                for k in range(at(start), at(stop)):
                    if signed(k) != winner:
                        error = draw_below(bound - intercept - mean[k], rng)
                        residual[k] += error
                        total += error
                        runner_up = max(runner_up, intercept + mean[k] + error)
                if side >= 0 and choice != SIDE:
                    error = draw_below(bound - coefficients[side, j], rng)
                    score[side, j] += error
                    runner_up = max(runner_up, coefficients[side, j] + error)
                if choice != NOTHING:
                    centre = coefficients[side, j] if choice == SIDE else intercept + mean[winner]
                    error = draw_above(runner_up - centre, rng)
                    top[step] = centre + error
                    if choice == SIDE:
                        score[side, j] += error
                    else:
                        residual[winner] += error
                        total += error
            score[shard.set_intercept[s], j] += total
        for a in range(len(x)):
            score[intercepts + a, j] = _dot(x, a, first, residual, rows)
    return score


@inline
def _add_rows(
    x: Singles, first: int, rows: int, weights: Singles, work: Singles, intercept: int, gram: Singles, j: int, size: int
) -> None:
    """Add X'WX of rows that share an intercept to a journey's lower triangle. `weights` is 0 in its padding."""
    intercepts = size - len(x)
    total = np.float32(0.0)
    for k in range(rows):
        total += weights[k]
    gram[intercept * (intercept + 3) // 2, j] += total
    for a in range(len(x)):
        total = np.float32(0.0)
        for k in range(rows):
            work[k] = weights[k] * x[a, at(first + k)]
            total += work[k]
        line = (intercepts + a) * (intercepts + a + 1) // 2
        gram[line + intercept, j] += total
        for b in range(a + 1):
            gram[line + intercepts + b, j] += _dot(x, b, first, work, rows)


@kernel
def fill_gram(shard: Shard, size: int) -> None:
    """X'X of each journey, in which a row counts once for each step on its set."""
    weights = np.empty(_scratch_rows(shard), np.float32)
    work = np.empty_like(weights)
    for j in range(len(shard.journey_sets) - 1):
        for s in members(shard.journey_sets, j):
            steps, rows = shard.set_steps[s + 1] - shard.set_steps[s], signed(shard.set_rows[s + 1] - shard.set_rows[s])
            weights[:rows] = steps
            _add_rows(
                shard.x,
                signed(shard.set_rows[s]),
                rows,
                weights,
                work,
                signed(shard.set_intercept[s]),
                shard.gram,
                j,
                size,
            )
            side = shard.set_side[s]
            if side >= 0:
                shard.gram[side * (side + 3) // 2, j] += steps


@kernel
def integrate_losers(shard: Shard, coefficients: Floats, top: Floats) -> tuple[Floats, Floats, Singles]:
    """Each journey's log density of its choices and winning utilities, with its gradient and negated Hessian.

    A loser adds log Φ(top - v) and a winner -(top - v)²/2. The Hessian is packed like `Shard.gram`.
    """
    x, set_rows, set_steps = shard.x, shard.set_rows, shard.set_steps
    size, journeys = coefficients.shape
    value, score, gram = np.zeros(journeys), np.zeros((size, journeys)), np.zeros(shard.gram.shape, np.float32)
    mean = np.empty(_scratch_rows(shard), np.float32)
    slopes, curvatures, work = np.empty_like(mean), np.empty_like(mean), np.empty_like(mean)
    for j in range(journeys):
        log_density = 0.0
        s, last = signed(shard.journey_sets[j]), signed(shard.journey_sets[j + 1])
        while s < last:
            # A run of sets with one intercept is one stretch of rows.
            position, end = signed(shard.set_intercept[s]), s + 1
            while end < last and shard.set_intercept[end] == position:
                end += 1
            first, intercept = signed(set_rows[s]), coefficients[position, j]
            rows = _padded(signed(set_rows[end] - first))
            _attribute_utilities(x, first, rows, coefficients, j, mean)
            for k in range(rows):
                slopes[k] = curvatures[k] = 0.0
            for each in range(s, end):
                start, stop, side = (
                    signed(set_rows[each] - first),
                    signed(set_rows[each + 1] - first),
                    shard.set_side[each],
                )
                for step in members(set_steps, each):
                    choice, room = shard.choice[step], top[step] - intercept
                    for k in range(at(start), at(stop)):
                        log_cdf, slope, curvature = log_cdf_terms(room - mean[k])
                        log_density += log_cdf
                        slopes[k] -= slope
                        curvatures[k] += curvature
                    if choice >= 0:  # mending the winner afterwards keeps a branch out of the loop
                        winner = start + choice
                        error = room - mean[winner]
                        log_cdf, slope, curvature = log_cdf_terms(error)
                        log_density -= log_cdf + 0.5 * error * error
                        slopes[winner] += slope + error
                        curvatures[winner] += 1.0 - curvature
                    if side >= 0:
                        error = top[step] - coefficients[side, j]
                        log_cdf, slope, curvature = log_cdf_terms(error)
                        log_density += -0.5 * error * error if choice == SIDE else log_cdf
                        score[side, j] += error if choice == SIDE else -slope
                        gram[side * (side + 3) // 2, j] += 1.0 if choice == SIDE else curvature
            if rows:
                total = np.float32(0.0)
                for k in range(rows):
                    total += slopes[k]
                score[position, j] += total
                for a in range(len(x)):
                    score[size - len(x) + a, j] += _dot(x, a, first, slopes, rows)
                _add_rows(x, first, rows, curvatures, work, position, gram, j, size)
            s = end
        value[j] = log_density
    return value, score, gram
