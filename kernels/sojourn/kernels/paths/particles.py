"""Follow each customer's history with a particle filter, which sees only what has happened so far.

A particle holds a state, the latest utilities and the customer's own parameters. It also carries the sums that η
depends on, so that η can be drawn afresh after resampling (Storvik 2002) and long histories do not wear it down.
"""

from typing import NamedTuple

import numpy as np

from sojourn.kernels.distributions import Stream, uniform
from sojourn.kernels.jit import kernel, members
from sojourn.kernels.lanes import WIDTH, Lanes, clear, fill, lane, lanes, lanewise, routine, total, view, zeros
from sojourn.kernels.paths.choices import draw_entry, draw_given_choice
from sojourn.kernels.paths.customers import add_evidence, draw_from_prior, redraw, workspace
from sojourn.kernels.paths.layout import Forecasts, Index, Outlook, Population, Questions, Singles, Steps
from sojourn.kernels.paths.means import expected_coefficients, own_coefficients, set_means, set_row
from sojourn.kernels.paths.rollouts import Origin, add_next_choice, roll_out, scratch
from sojourn.kernels.paths.states import next_state


class Group(NamedTuple):
    """WIDTH particles, as views of one piece of memory."""

    state: Lanes  # (1,)
    utility: Lanes
    moves: Lanes
    deviations: Lanes
    evidence: Lanes


def particle_size(population: Population) -> int:
    (count, size, _), varying = population.coefficients.shape, int(population.blocks[-1])
    return int(1 + size + count * (count + 1 + (2 * size + varying) * varying))


@lanewise
def _group(memory: Singles, count: int, size: int, varying: int) -> Group:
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
    outlook: Outlook,
    questions: Questions,
    cloud: Singles,
    seeds: Stream,
    out: Forecasts,
) -> None:
    """Add one draw's forecasts to `out`. `cloud` is room for the particles: (groups, `particle_size`, WIDTH)."""
    (count, size, regressors), varying, groups = population.coefficients.shape, population.blocks[-1], len(cloud)
    expected, coefficients = zeros((count, size, regressors)), zeros((count, size, regressors))
    demographics, mean, chains = zeros((steps.demographics.shape[1],)), zeros((size,)), lanes(outlook.moves)
    weights, copies = np.zeros((groups, WIDTH), np.float32), np.zeros(groups * WIDTH, np.int64)
    weight, work, ahead, room = lanes(weights), scratch(population), scratch(population), workspace(size, varying)
    # Two scratches and two streams, so that what is asked cannot change how the history is followed.
    stream, asking = lanes(np.zeros((4, WIDTH), np.uint32)), lanes(np.zeros((4, WIDTH), np.uint32))
    for i in range(len(steps.customers) - 1):
        ticket, first, end = questions.tickets[i], steps.customers[i], steps.customers[i + 1]
        _seed(stream, lanes(seeds), ticket)
        for d in range(len(demographics)):
            demographics[d] = fill(steps.demographics[i, d])
        expected_coefficients(population, demographics, expected)
        for g in range(groups):
            clear(lanes(cloud[g]))
            group, chain = _group(cloud[g], count, size, varying), chains[(ticket * groups + g) % len(chains)]
            for a in range(count + 1):
                for b in range(count):
                    group.moves[a, b] = chain[a, b]
            draw_from_prior(population, group.deviations, room, stream)
            weight[g] = fill(1 / (groups * WIDTH))

        for t in members(steps.customers, i):
            answer, choice, mass, squares = questions.row[t], max(steps.choice[t], 0), 0.0, 0.0
            _seed(asking, lanes(seeds), ticket + 1 + t - first)
            for g in range(groups):
                group = _group(cloud[g], count, size, varying)
                state = group.state[0] = next_state(group.moves, steps.link[t], group.state[0], work.by_state, stream)
                if population.lags and steps.landing[t]:
                    draw_entry(steps.page[t], group.utility, stream)
                for k in range(len(work.x)):
                    work.x[k] = fill(steps.x[t, k])
                landing, page = fill(steps.landing[t]), fill(steps.page[t])
                set_row(population.lags, work.x, group.utility, landing, page, work.row)
                own_coefficients(population, demographics, group.deviations, coefficients)
                set_means(population, coefficients, state, work.row, mean)
                if answer >= 0:
                    origin = Origin(coefficients, group.moves, state, mean, weight[g])
                    add_next_choice(outlook, origin, answer, out, ahead, asking)
                    roll_out(population, outlook, questions, origin, answer, out, ahead, asking)
                # An unknown choice ends the history. It uses up random numbers as a known one would.
                weight[g] *= draw_given_choice(outlook.roots, choice, state, mean, work.noise, group.utility, stream)
                set_means(population, expected, state, work.row, mean)
                add_evidence(state, work.row, group.utility, mean, group.evidence)
                mass += total(weight[g])
            for g in range(groups):
                weight[g] /= mass
                squares += total(weight[g] * weight[g])
            if t + 1 < end and squares * groups * WIDTH > 2:  # fewer than half of the particles count
                _resample(cloud, weights, copies, lane(uniform(stream), 0))
                for g in range(groups):
                    group = _group(cloud[g], count, size, varying)
                    redraw(population, group.evidence, group.deviations, room, stream)


@lanewise
def _seed(stream: Lanes, seeds: Lanes, key: int) -> None:
    mixed = key
    for word in range(4):
        mixed = (mixed ^ (mixed >> 29)) * 0x2545F4914F6CDD1D + 1
        stream[word] = seeds[word] + ((mixed >> 24) & 0xFFFFFFFF)


@routine
def _resample(cloud: Singles, weights: Singles, copies: Index, offset: float) -> None:
    """Systematic resampling, in place: further copies take the places of particles that get none."""
    size, reached, dealt = len(copies), 0.0, 0
    for p in range(size):
        reached += weights[p // WIDTH, p % WIDTH] * size
        copies[p] = (min(int(reached + offset), size) if p + 1 < size else size) - dealt
        dealt += copies[p]
        weights[p // WIDTH, p % WIDTH] = 1 / size
    source = 0
    for p in range(size):
        if not copies[p]:
            while copies[source] < 2:
                source += 1
            copies[source] -= 1
            for field in range(cloud.shape[1]):
                cloud[p // WIDTH, field, p % WIDTH] = cloud[source // WIDTH, field, source % WIDTH]
