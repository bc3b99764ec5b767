"""The hidden states at the steps, by forward filtering and backward sampling.

A customer's *transitions* have shape (states + 1, states): exp(Q), and in the last row the starting probabilities ν.
"""

from sojourn.kernels.distributions import Stream, exp, pick
from sojourn.kernels.jit import kernel, members
from sojourn.kernels.lanes import Lanes, fill, lanes, lanewise, maximum, routine, where, zeros
from sojourn.kernels.paths.layout import FRESH, MOVE, Population, Singles, Tiles
from sojourn.kernels.paths.means import own_coefficients, set_means, set_row

MIN_STATE_PROBABILITY = 1e-20
_SQUARINGS = 18


@kernel
def set_transitions(rates: Singles, transitions: Singles) -> None:
    """exp(Q) from the rates of jumping, of shape (tiles, states, states, WIDTH), as (I + Q/2ⁿ) squared n times.

    Entries off the diagonal are sums of positive terms and keep their digits; the diagonal is what they leave.
    """
    rate = lanes(rates)
    out = lanes(transitions)
    count = rate.shape[1]
    square = zeros((count, count))
    for tile in range(len(rate)):
        power = out[tile]
        for squaring in range(_SQUARINGS + 1):
            for a in range(count):
                for b in range(count):
                    if squaring:
                        value = fill(0.0)
                        for via in range(count):
                            value += power[a, via] * power[via, b]
                    else:
                        value = rate[tile, a, b] * 2.0**-_SQUARINGS
                    square[a, b] = fill(0.0) if a == b else value
            for a in range(count):
                stay = fill(1.0)
                for b in range(count):
                    power[a, b] = square[a, b]
                    stay -= square[a, b]
                power[a, a] = maximum(stay, 1e-7)


@kernel
def draw_states(
    tiles: Tiles,
    population: Population,
    utilities: Singles,
    states: Singles,
    deviations: Singles,
    seeds: Stream,
    transitions: Singles,
) -> None:
    """Draw all of each customer's states at once, in place, given the utilities."""
    link = lanes(tiles.link)
    page = lanes(tiles.page)
    landing = lanes(tiles.landing)
    x = lanes(tiles.x)
    demographics = lanes(tiles.demographics)
    utility = lanes(utilities)
    state = lanes(states)
    own = lanes(deviations)
    count, categories, regressors = population.coefficients.shape
    stream = lanes(seeds)
    all_transitions = lanes(transitions)
    coefficients = zeros((count, categories, regressors))
    row = zeros((regressors + 1,))
    error = zeros((categories,))
    weight = zeros((count,))
    filtered = zeros((tiles.slots[min(1, len(own))] + 1, count))  # the first tile is the longest
    for tile in range(len(own)):
        own_coefficients(population, demographics[tile], own[tile], coefficients)
        transition = all_transitions[tile]
        first = tiles.slots[tile]
        end = tiles.slots[tile + 1]
        for s in range(count):
            filtered[0, s] = transition[count, s]
        for t in members(tiles.slots, tile):
            set_row(population.lags, x[t], utility[t - 1], landing[t], page[t], row)
            best = fill(-1e30)
            for s in range(count):
                set_means(population, coefficients, fill(s), row, error)
                for c in range(categories):
                    error[c] -= utility[t, c]
                weight[s] = where(link[t] >= FRESH, _log_density(population, s, error), 0.0)
                best = maximum(best, weight[s])
            for s in range(count):
                prior = fill(0.0)
                for before in range(count):
                    prior += filtered[t - first, before] * transition_probability(transition, link[t], before, s)
                weight[s] = maximum(prior * exp(weight[s] - best), 1e-30)
            normalise(weight, filtered[t - first + 1])
        sample_backwards(transition, link[first:end], filtered, weight, stream, state[first:end])


@lanewise
def normalise(weight: Lanes, out: Lanes) -> None:
    """Set `out` to the weights over their sum, with a floor."""
    mass = fill(0.0)
    for s in range(len(weight)):
        mass += weight[s]
    for s in range(len(weight)):
        out[s] = maximum(weight[s] / mass, MIN_STATE_PROBABILITY)


@routine
def sample_backwards(transition: Lanes, link: Lanes, filtered: Lanes, weight: Lanes, stream: Lanes, out: Lanes) -> None:
    """Draw a path of states into `out` from the filtered probabilities. A slot that is no step keeps its state."""
    out[len(link) - 1] = pick(filtered[len(link)], stream)
    for n in range(len(link) - 1, 0, -1):
        for before in range(len(weight)):
            onward = fill(0.0)
            for s in range(len(weight)):
                onward = where(out[n] == s, transition_probability(transition, link[n], before, s), onward)
            weight[before] = filtered[n, before] * onward
        out[n - 1] = pick(weight, stream)


@kernel
def add_occupancy(tiles: Tiles, states: Singles, occupancy: Singles) -> None:
    """Count each customer's steps in each state."""
    link = lanes(tiles.link)
    state = lanes(states)
    counts = lanes(occupancy)
    for tile in range(len(counts)):
        for t in members(tiles.slots, tile):
            for s in range(counts.shape[1]):
                counts[tile, s] += where((link[t] >= FRESH) & (state[t] == s), 1.0, 0.0)


@lanewise
def next_state(transition: Lanes, link: int, state: Lanes, weight: Lanes, stream: Lanes) -> Lanes:
    """Draw the next state from the customer's chain. `weight` is scratch, with a value for each state."""
    count = len(weight)
    if count == 1 or link not in (FRESH, MOVE):
        return state
    for s in range(count):
        weight[s] = transition[count, s]
        if link == MOVE:
            for before in range(count):
                weight[s] = where(state == before, transition[before, s], weight[s])
    return pick(weight, stream)


@lanewise
def transition_probability(transition: Lanes, link: Lanes, before: int, after: int) -> Lanes:
    """The probability of the state `after` given the state `before`, across each lane's kind of link."""
    kept = 1.0 if before == after else 0.0
    return where(
        link == FRESH, transition[len(transition) - 1, after], where(link == MOVE, transition[before, after], kept)
    )


@lanewise
def _log_density(population: Population, s: int, error: Lanes) -> Lanes:
    """The log density of N(0, Σ_s) at `error`, less a constant."""
    density = fill(-population.log_scale[s])
    for c in range(len(error)):
        value = 0.5 * population.precision[s, c, c] * error[c]
        for d in range(c):
            value += population.precision[s, c, d] * error[d]
        density -= value * error[c]
    return density
