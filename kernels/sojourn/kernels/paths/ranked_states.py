"""A Metropolis-Hastings move of the hidden states given the ranks, which leave them far freer than the utilities do.

Through the lags, a step's likelihood then depends on all of its visit's states so far. So forward filtering and
backward sampling give only a proposal, which is accepted or rejected for each visit. Without lags it is exact.
"""

from typing import NamedTuple

from sojourn.kernels.distributions import Stream, log, uniform
from sojourn.kernels.jit import kernel, members
from sojourn.kernels.lanes import Lanes, clear, fill, lanes, lanewise, routine, total, where, zeros
from sojourn.kernels.paths.layout import ENTRY, FRESH, Population, Singles, Tiles
from sojourn.kernels.paths.means import own_coefficients, set_row
from sojourn.kernels.paths.ranks import unrank, value_at, workspace
from sojourn.kernels.paths.states import MIN_STATE_PROBABILITY, normalise, sample_backwards, transition_probability


class _Proposal(NamedTuple):
    """The proposal for one tile. The first axis is the slot within it."""

    filtered: Lanes  # (1 + slots, states) their probabilities, given the steps so far
    approximate: Lanes  # (slots, states) a step's likelihood in each state, at the mean lagged utilities
    states: Lanes
    utilities: Lanes  # (slots, categories)
    log_ratio: Lanes  # the acceptance ratio, from the start of its visit up to here


@kernel
def draw_ranked_states(
    tiles: Tiles,
    population: Population,
    ranks: Singles,
    states: Singles,
    deviations: Singles,
    seeds: Stream,
    transitions: Singles,
) -> tuple[float, float]:
    """Redraw the states, and turn the ranks into utilities.

    Returns how many proposals were accepted and how many were made. Without lags none can fail, and none is counted.
    """
    link = lanes(tiles.link)
    page = lanes(tiles.page)
    landing = lanes(tiles.landing)
    x = lanes(tiles.x)
    demographics = lanes(tiles.demographics)
    rank = lanes(ranks)
    state = lanes(states)
    own = lanes(deviations)
    choice = lanes(tiles.choice)
    work = workspace(population)
    stream = lanes(seeds)
    all_transitions = lanes(transitions)
    (count, size, _) = population.coefficients.shape
    lags = population.lags
    slots = tiles.slots[min(1, len(own))]  # the first tile is the longest
    proposal = _Proposal(
        zeros((1 + slots, count)), zeros((slots, count)), zeros((slots,)), zeros((slots, size)), zeros((slots,))
    )
    latest = zeros((count, size))
    lagged = zeros((count, size))
    weight = zeros((count,))
    accepted = 0.0
    proposed = 0.0
    for tile in range(len(own)):
        own_coefficients(population, demographics[tile], own[tile], work.coefficients)
        transition = all_transitions[tile]
        first = tiles.slots[tile]
        end = tiles.slots[tile + 1]
        for s in range(count):
            proposal.filtered[0, s] = transition[count, s]
        for n, t in enumerate(members(tiles.slots, tile)):
            _predict(transition, link[t], proposal.filtered[n], latest, weight, lagged)
            for s in range(count):
                set_row(lags, x[t], lagged[s], landing[t], page[t], work.row)
                proposal.approximate[n, s] = unrank(
                    population, link[t], fill(s), choice[t], rank[t], work, work.trace, latest[s]
                )
                weight[s] *= proposal.approximate[n, s]
            normalise(weight, proposal.filtered[n + 1])
        sample_backwards(transition, link[first:end], proposal.filtered, weight, stream, proposal.states)

        log_ratio = fill(0.0)
        for n, t in enumerate(members(tiles.slots, tile)):
            set_row(lags, x[t], proposal.utilities[n - 1], landing[t], page[t], work.row)
            proposed_likelihood = unrank(
                population, link[t], proposal.states[n], choice[t], rank[t], work, work.trace, proposal.utilities[n]
            )
            set_row(lags, x[t], rank[t - 1], landing[t], page[t], work.row)
            current_likelihood = unrank(population, link[t], state[t], choice[t], rank[t], work, work.trace, rank[t])
            log_ratio = where(_begins(link, t, end), 0.0, log_ratio)
            log_ratio += log(proposed_likelihood / value_at(proposal.approximate[n], proposal.states[n]))
            log_ratio -= log(current_likelihood / value_at(proposal.approximate[n], state[t]))
            proposal.log_ratio[n] = log_ratio
        counts = _accept_or_reject(link[first:end], proposal, state[first:end], rank[first:end], stream)
        accepted += counts[0]
        proposed += counts[1]
    return accepted, proposed


@routine
def _predict(
    transition: Lanes, link: Lanes, filtered: Lanes, latest: Lanes, probabilities: Lanes, lagged: Lanes
) -> None:
    """Set each state's probability at the coming step, and the mean `lagged` utilities of the paths to it."""
    clear(lagged)
    for s in range(len(probabilities)):
        probabilities[s] = fill(MIN_STATE_PROBABILITY)
        for before in range(len(probabilities)):
            share = filtered[before] * transition_probability(transition, link, before, s)
            probabilities[s] += share
            for c in range(lagged.shape[1]):
                lagged[s, c] += share * latest[before, c]
        scale = 1.0 / probabilities[s]
        for c in range(lagged.shape[1]):
            lagged[s, c] *= scale


@routine
def _accept_or_reject(
    link: Lanes, proposal: _Proposal, state: Lanes, utility: Lanes, stream: Lanes
) -> tuple[float, float]:
    """Apply Metropolis's rule to each run of visits that depend on one another. Returns (accepted, proposed)."""
    margin = fill(0.0)
    accepted = fill(0.0)
    proposed = fill(0.0)
    for n in range(len(link) - 1, -1, -1):
        drawn = proposal.log_ratio[n] - log(uniform(stream))
        margin = where(_begins(link, n + 1, len(link)), drawn, margin) if n + 1 < len(link) else drawn
        state[n] = where(margin > 0.0, proposal.states[n], state[n])
        for c in range(utility.shape[1]):
            utility[n, c] = where(margin > 0.0, proposal.utilities[n, c], utility[n, c])
        begins = where(_begins(link, n, len(link)), 1.0, 0.0)
        accepted += where(margin > 0.0, begins, 0.0)
        proposed += begins
    return total(accepted), total(proposed)


@lanewise
def _begins(link: Lanes, t: int, end: int) -> Lanes:
    """Whether slot `t` is the entry of a visit that depends on no earlier one."""
    return (link[t] == ENTRY) & (link[min(t + 1, end - 1)] == FRESH)
