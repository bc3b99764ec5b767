"""The hidden states at the steps, by forward filtering and backward sampling.

A customer's *moves* have shape (states + 1, states): exp(Q), and in the last row the starting chances ν.
"""

from sojourn.kernels.distributions import Stream, exp, pick
from sojourn.kernels.jit import kernel, members
from sojourn.kernels.lanes import Lanes, fill, lanes, lanewise, maximum, routine, where, zeros
from sojourn.kernels.paths.layout import FRESH, MOVE, Population, Singles, Tiles
from sojourn.kernels.paths.means import own_coefficients, set_means, set_row

LEAST = 1e-20  # of a state's chance
_SQUARINGS = 18


@kernel
def set_transitions(rates: Singles, moves: Singles) -> None:
    """exp(Q) from the rates of jumping, of shape (tiles, states, states, WIDTH), as (I + Q/2ⁿ) squared n times.

    Entries off the diagonal are sums of positive terms and keep their digits; the diagonal is what they leave.
    """
    rate, out = lanes(rates), lanes(moves)
    count = rate.shape[1]
    square = zeros((count, count))
    for tile in range(len(rate)):
        power = out[tile]
        for squaring in range(_SQUARINGS + 1):
            for a in range(count):
                for b in range(count):
                    value = fill(0.0) if squaring else rate[tile, a, b] * 2.0**-_SQUARINGS
                    for via in range(count if squaring else 0):
                        value += power[a, via] * power[via, b]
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
    moves: Singles,
) -> None:
    """All of a customer's states at once, given the utilities."""
    link, page, landing, x = lanes(tiles.link), lanes(tiles.page), lanes(tiles.landing), lanes(tiles.x)
    demographics, utility, state, own = lanes(tiles.demographics), lanes(utilities), lanes(states), lanes(deviations)
    count, categories, regressors = population.coefficients.shape
    stream, all_moves = lanes(seeds), lanes(moves)
    coefficients, row = zeros((count, categories, regressors)), zeros((regressors + 1,))
    error, weight = zeros((categories,)), zeros((count,))
    filtered = zeros((tiles.slots[min(1, len(own))] + 1, count))  # the first tile is the longest
    for tile in range(len(own)):
        own_coefficients(population, demographics[tile], own[tile], coefficients)
        move, first, end = all_moves[tile], tiles.slots[tile], tiles.slots[tile + 1]
        for s in range(count):
            filtered[0, s] = move[count, s]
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
                    prior += filtered[t - first, before] * chance_of_move(move, link[t], before, s)
                weight[s] = maximum(prior * exp(weight[s] - best), 1e-30)
            normalise(weight, filtered[t - first + 1])
        sample_backwards(move, link[first:end], filtered, weight, stream, state[first:end])


@lanewise
def normalise(weight: Lanes, out: Lanes) -> None:
    mass = fill(0.0)
    for s in range(len(weight)):
        mass += weight[s]
    for s in range(len(weight)):
        out[s] = maximum(weight[s] / mass, LEAST)


@routine
def sample_backwards(move: Lanes, link: Lanes, filtered: Lanes, weight: Lanes, stream: Lanes, out: Lanes) -> None:
    """A slot that is no step keeps the state before it."""
    out[len(link) - 1] = pick(filtered[len(link)], stream)
    for n in range(len(link) - 1, 0, -1):
        for before in range(len(weight)):
            onward = fill(0.0)
            for s in range(len(weight)):
                onward = where(out[n] == s, chance_of_move(move, link[n], before, s), onward)
            weight[before] = filtered[n, before] * onward
        out[n - 1] = pick(weight, stream)


@kernel
def add_occupancy(tiles: Tiles, states: Singles, occupancy: Singles) -> None:
    """Count each customer's steps in each state."""
    link, state, counts = lanes(tiles.link), lanes(states), lanes(occupancy)
    for tile in range(len(counts)):
        for t in members(tiles.slots, tile):
            for s in range(counts.shape[1]):
                counts[tile, s] += where((link[t] >= FRESH) & (state[t] == s), 1.0, 0.0)


@lanewise
def next_state(move: Lanes, link: int, state: Lanes, weight: Lanes, stream: Lanes) -> Lanes:
    """A draw from the prior. `weight` is room for a value for each state."""
    count = len(weight)
    if count == 1 or link not in (FRESH, MOVE):
        return state
    for s in range(count):
        weight[s] = move[count, s]
        for before in range(count if link == MOVE else 0):
            weight[s] = where(state == before, move[before, s], weight[s])
    return pick(weight, stream)


@lanewise
def chance_of_move(move: Lanes, link: Lanes, before: int, after: int) -> Lanes:
    kept = 1.0 if before == after else 0.0
    return where(link == FRESH, move[len(move) - 1, after], where(link == MOVE, move[before, after], kept))


@lanewise
def _log_density(population: Population, s: int, error: Lanes) -> Lanes:
    density = fill(-population.log_scale[s])
    for c in range(len(error)):
        value = 0.5 * population.precision[s, c, c] * error[c]
        for d in range(c):
            value += population.precision[s, c, d] * error[d]
        density -= value * error[c]
    return density
