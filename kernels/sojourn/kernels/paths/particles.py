"""Follow each customer's history with a particle filter, which sees only what has happened so far.

A particle holds a state, the latest utilities and the customer's own parameters. It also carries the sums that η
depends on, so that η can be drawn afresh after resampling (Storvik 2002) and does not degenerate over long histories.
"""

from typing import NamedTuple

import numpy as np

from sojourn.kernels.distributions import Stream, uniform
from sojourn.kernels.jit import kernel, members
from sojourn.kernels.lanes import WIDTH, Lanes, clear, fill, lane, lanes, lanewise, routine, total, view, zeros
from sojourn.kernels.paths.choices import draw_entry, draw_given_choice
from sojourn.kernels.paths.customers import add_sufficient_statistics, draw_from_prior, redraw, workspace
from sojourn.kernels.paths.layout import (
    ForecastParams,
    Forecasts,
    Integers,
    Population,
    Requests,
    Scenario,
    Singles,
    Steps,
)
from sojourn.kernels.paths.means import expected_coefficients, own_coefficients, set_means, set_row
from sojourn.kernels.paths.rollouts import Origin, add_next_choice, roll_out, scratch
from sojourn.kernels.paths.states import next_state


class Group(NamedTuple):
    """WIDTH particles, as views of one piece of memory."""

    state: Lanes  # (1,)
    utility: Lanes
    transitions: Lanes
    deviations: Lanes
    sufficient: Lanes


def particle_size(population: Population) -> int:
    """How many numbers one particle holds."""
    (count, size, _) = population.coefficients.shape
    varying = int(population.blocks[-1])
    return int(1 + size + count * (count + 1 + (2 * size + varying) * varying))


@lanewise
def _group(memory: Singles, count: int, size: int, varying: int) -> Group:
    """The fields of the `WIDTH` particles that lie in `memory`."""
    own = 1 + size + (count + 1) * count
    return Group(
        view(memory, 0, (1,)),
        view(memory, WIDTH, (size,)),
        view(memory, WIDTH * (1 + size), (count + 1, count)),
        view(memory, WIDTH * own, (count, size, varying)),
        view(memory, WIDTH * (own + count * size * varying), (count, varying + size, varying)),
    )


@kernel
def forecast(
    steps: Steps,
    population: Population,
    params: ForecastParams,
    requests: Requests,
    particles: Singles,
    seeds: Stream,
    out: Forecasts,
    scenario: Scenario,
    scenario_out: Forecasts,
) -> None:
    """Add one draw's forecasts to `out`, and those under the `scenario` to `scenario_out`.

    `particles` is scratch, of shape (groups, `particle_size`, WIDTH). A scenario starts from the same particles,
    filtered through the true history, and uses the same random numbers.
    """
    (count, size, regressors) = population.coefficients.shape
    varying = population.blocks[-1]
    groups = len(particles)
    expected = zeros((count, size, regressors))
    coefficients = zeros((count, size, regressors))
    demographics = zeros((steps.demographics.shape[1],))
    mean = zeros((size,))
    chains = lanes(params.transitions)
    weights = np.zeros((groups, WIDTH), np.float32)
    copies = np.zeros(groups * WIDTH, np.int64)
    weight = lanes(weights)
    work = scratch(population)
    ahead = scratch(population)
    deviation_work = workspace(size, varying)
    # Two scratches and two streams, so that what is asked cannot change how the history is followed.
    stream = lanes(np.zeros((4, WIDTH), np.uint32))
    rollout_stream = lanes(np.zeros((4, WIDTH), np.uint32))
    scenario_stream = lanes(np.zeros((4, WIDTH), np.uint32))
    scenario_demographics = zeros((len(demographics),))
    scenario_coefficients = zeros((count, size, regressors))
    scenario_mean = zeros((size,))
    for i in range(len(steps.customers) - 1):
        key = requests.keys[i]
        first = steps.customers[i]
        end = steps.customers[i + 1]
        _seed(stream, lanes(seeds), key)
        _fill_all(steps.demographics[i], demographics)
        expected_coefficients(population, demographics, expected)
        for g in range(groups):
            clear(lanes(particles[g]))
            group = _group(particles[g], count, size, varying)
            chain = chains[(key * groups + g) % len(chains)]
            for a in range(count + 1):
                for b in range(count):
                    group.transitions[a, b] = chain[a, b]
            draw_from_prior(population, group.deviations, deviation_work, stream)
            weight[g] = fill(1 / (groups * WIDTH))

        for t in members(steps.customers, i):
            answer = requests.row[t]
            choice = max(steps.choice[t], 0)
            mass = 0.0
            squares = 0.0
            _seed(rollout_stream, lanes(seeds), key + 1 + t - first)
            for g in range(groups):
                group = _group(particles[g], count, size, varying)
                state = group.state[0] = next_state(
                    group.transitions, steps.link[t], group.state[0], work.state_weights, stream
                )
                if population.lags and steps.landing[t]:
                    draw_entry(steps.page[t], group.utility, stream)
                _fill_all(steps.x[t], work.x)
                landing = fill(steps.landing[t])
                page = fill(steps.page[t])
                set_row(population.lags, work.x, group.utility, landing, page, work.row)
                own_coefficients(population, demographics, group.deviations, coefficients)
                set_means(population, coefficients, state, work.row, mean)
                if answer >= 0 and len(scenario.x):
                    for word in range(4):
                        scenario_stream[word] = rollout_stream[word]
                    _fill_all(scenario.x[answer], ahead.x)
                    _fill_all(scenario.demographics[answer], scenario_demographics)
                    set_row(population.lags, ahead.x, group.utility, landing, page, ahead.row)
                    own_coefficients(population, scenario_demographics, group.deviations, scenario_coefficients)
                    set_means(population, scenario_coefficients, state, ahead.row, scenario_mean)
                    origin = Origin(scenario_coefficients, group.transitions, state, scenario_mean, weight[g])
                    add_next_choice(params, origin, answer, scenario_out, ahead, scenario_stream)
                    roll_out(
                        population,
                        params,
                        requests,
                        scenario.future,
                        origin,
                        answer,
                        scenario_out,
                        ahead,
                        scenario_stream,
                    )
                if answer >= 0:
                    origin = Origin(coefficients, group.transitions, state, mean, weight[g])
                    add_next_choice(params, origin, answer, out, ahead, rollout_stream)
                    roll_out(population, params, requests, requests.future, origin, answer, out, ahead, rollout_stream)
                # An unknown choice ends the history. It uses up random numbers as a known one would.
                weight[g] *= draw_given_choice(params.roots, choice, state, mean, work.noise, group.utility, stream)
                set_means(population, expected, state, work.row, mean)
                add_sufficient_statistics(state, work.row, group.utility, mean, group.sufficient)
                mass += total(weight[g])
            for g in range(groups):
                weight[g] /= mass
                squares += total(weight[g] * weight[g])
            if t + 1 < end and squares * groups * WIDTH > 2:  # the effective sample size is below half
                _resample(particles, weights, copies, lane(uniform(stream), 0))
                for g in range(groups):
                    group = _group(particles[g], count, size, varying)
                    redraw(population, group.sufficient, group.deviations, deviation_work, stream)


@lanewise
def _fill_all(values: Singles, out: Lanes) -> None:
    """Set every lane of `out` to the same `values`."""
    for k in range(len(out)):
        out[k] = fill(values[k])


@lanewise
def _seed(stream: Lanes, seeds: Lanes, key: int) -> None:
    """Start `stream` at a place that depends only on `seeds` and `key`."""
    mixed = key
    for word in range(4):
        mixed = (mixed ^ (mixed >> 29)) * 0x2545F4914F6CDD1D + 1
        stream[word] = seeds[word] + ((mixed >> 24) & 0xFFFFFFFF)


@routine
def _resample(particles: Singles, weights: Singles, copies: Integers, offset: float) -> None:
    """Systematic resampling, in place: further copies take the places of particles that get none."""
    size = len(copies)
    cumulative = 0.0
    assigned = 0
    for p in range(size):
        cumulative += weights[p // WIDTH, p % WIDTH] * size
        copies[p] = (min(int(cumulative + offset), size) if p + 1 < size else size) - assigned
        assigned += copies[p]
        weights[p // WIDTH, p % WIDTH] = 1 / size
    source = 0
    for p in range(size):
        if not copies[p]:
            while copies[source] < 2:
                source += 1
            copies[source] -= 1
            for field in range(particles.shape[1]):
                particles[p // WIDTH, field, p % WIDTH] = particles[source // WIDTH, field, source % WIDTH]
