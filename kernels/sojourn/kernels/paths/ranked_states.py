"""The hidden states given the ranks, which leave them far freer than the utilities do.

Through the lags, a step's likelihood then depends on all of its visit's states so far. So forward filtering and
backward sampling give only a proposal, which each visit takes or leaves. Without lags it is always taken.
"""

from typing import NamedTuple

from sojourn.kernels.distributions import Stream, log, uniform
from sojourn.kernels.jit import kernel, members
from sojourn.kernels.lanes import Lanes, clear, fill, lanes, lanewise, routine, where, zeros
from sojourn.kernels.paths.layout import ENTRY, FRESH, Population, Singles, Tiles
from sojourn.kernels.paths.means import own_coefficients, set_row
from sojourn.kernels.paths.ranks import unrank, value_at, workspace
from sojourn.kernels.paths.states import LEAST, chance_of_move, normalise, sample_backwards


class _Proposal(NamedTuple):
    """For one tile. The first axis is the slot within it."""

    filtered: Lanes  # (1 + slots, states) their chances, given the steps so far
    guesses: Lanes  # (slots, states) of a step's likelihood in each
    states: Lanes
    utilities: Lanes  # (slots, categories)
    log_odds: Lanes  # of taking it, from the start of its visit up to here


@kernel
def draw_ranked_states(
    tiles: Tiles,
    population: Population,
    ranks: Singles,
    states: Singles,
    deviations: Singles,
    seeds: Stream,
    moves: Singles,
) -> None:
    """Redraw the states, and turn the ranks into utilities."""
    link, page, landing, x = lanes(tiles.link), lanes(tiles.page), lanes(tiles.landing), lanes(tiles.x)
    demographics, rank, state, own = lanes(tiles.demographics), lanes(ranks), lanes(states), lanes(deviations)
    choice, work, stream, all_moves = lanes(tiles.choice), workspace(population), lanes(seeds), lanes(moves)
    (count, size, _), lags = population.coefficients.shape, population.lags
    slots = tiles.slots[min(1, len(own))]  # the first tile is the longest
    new = _Proposal(
        zeros((1 + slots, count)), zeros((slots, count)), zeros((slots,)), zeros((slots, size)), zeros((slots,))
    )
    latest, lagged, weight = zeros((count, size)), zeros((count, size)), zeros((count,))
    for tile in range(len(own)):
        own_coefficients(population, demographics[tile], own[tile], work.coefficients)
        move, first, end = all_moves[tile], tiles.slots[tile], tiles.slots[tile + 1]
        for s in range(count):
            new.filtered[0, s] = move[count, s]
        for n, t in enumerate(members(tiles.slots, tile)):
            _predict(move, link[t], new.filtered[n], latest, weight, lagged)
            for s in range(count):
                set_row(lags, x[t], lagged[s], landing[t], page[t], work.row)
                new.guesses[n, s] = unrank(
                    population, link[t], fill(s), choice[t], rank[t], work, work.trace, latest[s]
                )
                weight[s] *= new.guesses[n, s]
            normalise(weight, new.filtered[n + 1])
        sample_backwards(move, link[first:end], new.filtered, weight, stream, new.states)

        log_odds = fill(0.0)
        for n, t in enumerate(members(tiles.slots, tile)):
            set_row(lags, x[t], new.utilities[n - 1], landing[t], page[t], work.row)
            theirs = unrank(population, link[t], new.states[n], choice[t], rank[t], work, work.trace, new.utilities[n])
            set_row(lags, x[t], rank[t - 1], landing[t], page[t], work.row)
            ours = unrank(population, link[t], state[t], choice[t], rank[t], work, work.trace, rank[t])
            log_odds = where(_begins(link, t, end), 0.0, log_odds)
            log_odds += log(theirs / value_at(new.guesses[n], new.states[n]))
            log_odds -= log(ours / value_at(new.guesses[n], state[t]))
            new.log_odds[n] = log_odds
        _decide(link[first:end], new, state[first:end], rank[first:end], stream)


@routine
def _predict(move: Lanes, link: Lanes, filtered: Lanes, latest: Lanes, chances: Lanes, lagged: Lanes) -> None:
    """Each state's chance at the coming step, and the mean of the latest utilities over the paths that lead to it."""
    clear(lagged)
    for s in range(len(chances)):
        chances[s] = fill(LEAST)
        for before in range(len(chances)):
            share = filtered[before] * chance_of_move(move, link, before, s)
            chances[s] += share
            for c in range(lagged.shape[1]):
                lagged[s, c] += share * latest[before, c]
        scale = 1.0 / chances[s]
        for c in range(lagged.shape[1]):
            lagged[s, c] *= scale


@routine
def _decide(link: Lanes, new: _Proposal, state: Lanes, utility: Lanes, stream: Lanes) -> None:
    """Metropolis's rule, at the last slot of each run of visits that depend on one another."""
    margin = fill(0.0)
    for n in range(len(link) - 1, -1, -1):
        drawn = new.log_odds[n] - log(uniform(stream))
        margin = where(_begins(link, n + 1, len(link)), drawn, margin) if n + 1 < len(link) else drawn
        state[n] = where(margin > 0.0, new.states[n], state[n])
        for c in range(utility.shape[1]):
            utility[n, c] = where(margin > 0.0, new.utilities[n, c], utility[n, c])


@lanewise
def _begins(link: Lanes, t: int, end: int) -> Lanes:
    """Whether slot `t` is the entry of a visit that depends on no earlier one."""
    return (link[t] == ENTRY) & (link[min(t + 1, end - 1)] == FRESH)
