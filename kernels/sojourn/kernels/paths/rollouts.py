"""Simulate forward from each lane's particle: the next choice, and the rest of the visit."""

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
from sojourn.kernels.paths.layout import ForecastParams, Forecasts, Population, Requests, Singles
from sojourn.kernels.paths.means import by_state, set_means, set_row
from sojourn.kernels.paths.states import next_state


class Origin(NamedTuple):
    """Some particles, just before a choice."""

    coefficients: Lanes
    transitions: Lanes
    state: Lanes
    mean: Lanes
    weight: Lanes


class Scratch(NamedTuple):
    """Scratch arrays for one step."""

    x: Lanes
    row: Lanes
    mean: Lanes
    noise: Lanes
    utility: Lanes
    views: Lanes
    state_weights: Lanes


@allocating
def scratch(population: Population) -> Scratch:
    """A new `Scratch`."""
    count, size, regressors = population.coefficients.shape
    x = zeros((population.demographic.shape[2],))
    row = zeros((regressors + 1,))
    return Scratch(x, row, zeros((size,)), zeros((size,)), zeros((size,)), zeros((size,)), zeros((count,)))


@lanewise
def add_next_choice(
    params: ForecastParams, origin: Origin, answer: int, out: Forecasts, work: Scratch, stream: Lanes
) -> None:
    """Add the weighted probabilities of the coming choice, by GHK, and of its state to the row `answer` of `out`."""
    for s in range(out.state.shape[1]):
        out.state[answer, s] += total(where(origin.state == s, origin.weight, 0.0))
    for c in range(out.next.shape[1]):
        probability = draw_given_choice(params.roots, c, origin.state, origin.mean, work.noise, work.utility, stream)
        out.next[answer, c] += total(origin.weight * probability)


@routine
def roll_out(
    population: Population,
    params: ForecastParams,
    requests: Requests,
    future: Singles,
    origin: Origin,
    answer: int,
    out: Forecasts,
    work: Scratch,
    stream: Lanes,
) -> None:
    """Simulate the visit up to its horizon, and add the weighted outcomes to the row `answer` of `out`.

    `future` takes the place of `requests.future`, so that a scenario can have its own.
    """
    coefficients, transitions, state, first_mean, weight = origin
    x, row, mean, noise, utility, views, state_weights = work
    size = len(mean)
    conversion_page = params.conversion_page
    knots = requests.knots
    unconverted = weight
    converts = fill(0.0)
    page = fill(0.0)
    knot = 0
    for c in range(size):
        mean[c] = first_mean[c]
        views[c] = fill(0.0)
    for step in range(requests.horizon[answer]):
        if step:
            knot += step > knots[knot + 1]
            part = (step - knots[knot]) / (knots[knot + 1] - knots[knot])
            for k in range(len(x)):
                x[k] = fill((1 - part) * future[answer, knot, k] + part * future[answer, knot + 1, k])
            for factor in range(params.covariate_root.shape[1]):
                value = normal(stream)
                for k in range(len(x)):
                    x[k] += params.covariate_root[k, factor] * value
            set_row(population.lags, x, utility, fill(0.0), page, row)
            state = next_state(transitions, params.link, state, state_weights, stream)
            set_means(population, coefficients, state, row, mean)
        before = page
        page = fill(size)
        best = fill(0.0)
        for c in range(size):
            noise[c] = normal(stream)
            value = mean[c]
            for d in range(c + 1):
                value += by_state(population.root, state, c, d) * noise[d]
            utility[c] = value
            page = where(value > best, c, page)
            best = maximum(value, best)
        if conversion_page >= 0:
            converts += unconverted * _probability_given_others(population, state, mean, utility, conversion_page)
        if step == 1:
            for i in range(WIDTH):
                out.paths[answer, min(int(lane(before, i)), size - 1), int(lane(page, i))] += lane(weight, i)
        weight = where(page == size, 0.0, weight)
        unconverted = where((page == size) | (page == conversion_page), 0.0, unconverted)
        for c in range(size):
            views[c] += where(page == c, weight, 0.0)
            if step < out.ahead.shape[1]:
                out.ahead[answer, step, c] += total(where(page == c, weight, 0.0))
        if not any_of(weight > 0.0):
            break
    out.conversion[answer] += total(converts)
    for c in range(size):
        out.views_left[answer, c] += total(views[c])


@lanewise
def _probability_given_others(population: Population, state: Lanes, mean: Lanes, utility: Lanes, c: int) -> Lanes:
    """The probability that `c` is chosen, given the other utilities.

    This Rao-Blackwellisation is far less noisy than counting, for a rare page.
    """
    weighted_errors = fill(0.0)
    best_other = fill(0.0)
    for d in range(len(mean)):
        if d != c:
            weighted_errors += by_state(population.precision, state, c, d) * (utility[d] - mean[d])
            best_other = maximum(best_other, utility[d])
    precision = by_state(population.precision, state, c, c)
    return cdf((mean[c] - weighted_errors / precision - best_other) * sqrt(precision))
