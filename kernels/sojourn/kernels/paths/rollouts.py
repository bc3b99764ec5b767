"""Look ahead from each lane's particle: to the next choice, and through the rest of the visit."""

from typing import NamedTuple

from sojourn.kernels.distributions import cdf, normal
from sojourn.kernels.lanes import (
    WIDTH,
    Lanes,
    allocating,
    any_of,
    fill,
    lane,
    lanewise,
    maximum,
    routine,
    sqrt,
    total,
    where,
    zeros,
)
from sojourn.kernels.paths.choices import draw_given_choice
from sojourn.kernels.paths.layout import Forecasts, Outlook, Population, Questions
from sojourn.kernels.paths.means import by_state, set_means, set_row
from sojourn.kernels.paths.states import next_state


class Origin(NamedTuple):
    """Some particles, just before a choice."""

    coefficients: Lanes
    moves: Lanes
    state: Lanes
    mean: Lanes
    weight: Lanes


class Scratch(NamedTuple):
    x: Lanes
    row: Lanes
    mean: Lanes
    noise: Lanes
    utility: Lanes
    views: Lanes
    by_state: Lanes


@allocating
def scratch(population: Population) -> Scratch:
    count, size, regressors = population.coefficients.shape
    x, row = zeros((population.demographic.shape[2],)), zeros((regressors + 1,))
    return Scratch(x, row, zeros((size,)), zeros((size,)), zeros((size,)), zeros((size,)), zeros((count,)))


@lanewise
def add_next_choice(
    outlook: Outlook, origin: Origin, answer: int, out: Forecasts, work: Scratch, stream: Lanes
) -> None:
    """The coming choice's chances, and those of its state."""
    for s in range(out.state.shape[1]):
        out.state[answer, s] += total(where(origin.state == s, origin.weight, 0.0))
    for c in range(out.next.shape[1]):
        chance = draw_given_choice(outlook.roots, c, origin.state, origin.mean, work.noise, work.utility, stream)
        out.next[answer, c] += total(origin.weight * chance)


@routine
def roll_out(
    population: Population,
    outlook: Outlook,
    questions: Questions,
    origin: Origin,
    answer: int,
    out: Forecasts,
    work: Scratch,
    stream: Lanes,
) -> None:
    """Add the weighted outcomes to one row of `out`."""
    coefficients, moves, state, first_mean, weight = origin
    x, row, mean, noise, utility, views, by_states = work
    size, target, knots = len(mean), outlook.target, questions.knots
    unconverted, converts, page, knot = weight, fill(0.0), fill(0.0), 0
    for c in range(size):
        mean[c], views[c] = first_mean[c], fill(0.0)
    for step in range(questions.horizon[answer]):
        if step:
            knot += step > knots[knot + 1]
            part = (step - knots[knot]) / (knots[knot + 1] - knots[knot])
            for k in range(len(x)):
                x[k] = fill(
                    (1 - part) * questions.future[answer, knot, k] + part * questions.future[answer, knot + 1, k]
                )
            for factor in range(outlook.spread.shape[1]):
                value = normal(stream)
                for k in range(len(x)):
                    x[k] += outlook.spread[k, factor] * value
            set_row(population.lags, x, utility, fill(0.0), page, row)
            state = next_state(moves, outlook.link, state, by_states, stream)
            set_means(population, coefficients, state, row, mean)
        before, page, best = page, fill(size), fill(0.0)
        for c in range(size):
            noise[c], value = normal(stream), mean[c]
            for d in range(c + 1):
                value += by_state(population.root, state, c, d) * noise[d]
            utility[c], page, best = value, where(value > best, c, page), maximum(value, best)
        if target >= 0:
            converts += unconverted * _chance_given_rivals(population, state, mean, utility, target)
        if step == 1:
            for i in range(WIDTH):
                out.paths[answer, min(int(lane(before, i)), size - 1), int(lane(page, i))] += lane(weight, i)
        weight = where(page == size, 0.0, weight)
        unconverted = where((page == size) | (page == target), 0.0, unconverted)
        for c in range(size):
            views[c] += where(page == c, weight, 0.0)
            if step < out.ahead.shape[1]:
                out.ahead[answer, step, c] += total(where(page == c, weight, 0.0))
        if not any_of(weight > 0.0):
            break
    out.conversion[answer] += total(converts)
    for c in range(size):
        out.left[answer, c] += total(views[c])


@lanewise
def _chance_given_rivals(population: Population, state: Lanes, mean: Lanes, utility: Lanes, c: int) -> Lanes:
    """That `c` is chosen, given the other utilities. For a rare page this is far less noisy than counting."""
    pull, rival = fill(0.0), fill(0.0)
    for d in range(len(mean)):
        if d != c:
            pull += by_state(population.precision, state, c, d) * (utility[d] - mean[d])
            rival = maximum(rival, utility[d])
    precision = by_state(population.precision, state, c, c)
    return cdf((mean[c] - pull / precision - rival) * sqrt(precision))
