"""The paths model written the slow, obvious way, in double precision. The kernels are checked against it.

Arrays have a row for each customer and a column for each slot. It runs the model forwards, and samples no conditional.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from sojourn.kernels.lanes import WIDTH
from sojourn.kernels.paths.customers import REACH
from sojourn.kernels.paths.layout import ENTRY, FRESH, MOVE, Tiles
from sojourn.models.paths.pack import Shard
from sojourn.models.paths.regression import is_stationary
from sojourn.models.paths.state import RATE_PRIOR, Latent, Params


class Script(NamedTuple):
    """What is given."""

    link: np.ndarray
    page: np.ndarray
    landing: np.ndarray
    x: np.ndarray
    demographics: np.ndarray


class People(NamedTuple):
    deviations: np.ndarray  # (customers, states, categories, varying)
    rates: np.ndarray  # (customers, states, states)
    start: np.ndarray


class History(NamedTuple):
    utilities: np.ndarray
    states: np.ndarray
    counts: np.ndarray
    time: np.ndarray

    @property
    def choice(self):
        return chosen(self.utilities)


def chosen(utilities):
    return np.where(utilities.max(axis=-1) > 0, utilities.argmax(axis=-1), utilities.shape[-1])


def draw_params(structure, rng):
    """From the prior."""
    states, size, firmness = structure.states, structure.categories, structure.firmness
    weights = []
    while len(weights) < states:
        if is_stationary(structure, drawn := rng.normal(0, structure.prior_sd, (size, structure.columns))):
            weights.append(drawn)
    covariance = stats.invwishart.rvs(structure.covariance_freedom, structure.usual_covariance, states, rng)
    covariance = covariance.reshape(-1, size, size)
    shares = rng.exponential(size=structure.possible.shape) * structure.possible
    return Params(
        weights=np.array(weights),
        covariance=covariance / covariance[:, :1, :1],
        rate_shape=rng.gamma(firmness, 1 / firmness, states) if structure.spec.heterogeneity else np.ones(states),
        rate_scale=rng.gamma(RATE_PRIOR[0], 1 / RATE_PRIOR[1], states),
        shares=shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300),
        concentration=rng.gamma(firmness, structure.possible.sum(axis=1) / firmness),
        flows=np.zeros((states, size, size + 1)),
    )


def out_of_reach(structure, deviations):
    if not structure.own_lags:
        return np.zeros(deviations.shape[:-2], bool)
    return np.linalg.norm(deviations[..., structure.lags], 2, (-2, -1)) >= REACH * structure.categories**0.5


def draw_people(structure, params, count, rng):
    states = structure.states
    deviations = rng.standard_normal((count, states, structure.categories, structure.blocks[-1]))
    while (again := out_of_reach(structure, deviations)).any():
        deviations[again] = rng.standard_normal(deviations[again].shape)
    rates, chances = np.tile(params.rate_scale, (count, 1)), np.tile(params.shares, (count, 1, 1))
    if structure.spec.heterogeneity and states > 1:
        rates = rng.gamma(params.rate_shape, rates)
        for row, possible in enumerate(structure.possible > 0):
            chances[:, row, possible] = rng.dirichlet(params.concentration[row] * params.shares[row, possible], count)
    return People(deviations, rates[:, :, None] * chances[:, :-1], chances[:, -1])


def coefficients(structure, params, demographics, deviations):
    """Each customer's, of shape (customers, states, categories, regressors)."""
    own = np.tile(params.weights[..., : structure.pages.stop], (len(demographics), 1, 1, 1))
    own[..., : structure.covariates] += np.einsum("sckd,id->isck", structure.demographic(params.weights), demographics)
    for block, (low, high) in enumerate(zip(structure.blocks, structure.blocks[1:], strict=False)):
        own[..., low:high] += params.weights[..., structure.loading(block)] @ deviations[..., low:high]
    return own


def regressors(structure, x, previous, landing, page):
    lags = [previous] if structure.spec.lag else []
    current = page[:, None] == np.arange(1, structure.categories)
    pages = [landing, current, landing[:, None] * current] if structure.spec.current_page else []
    return np.column_stack([x, *lags, *pages])


def draw_entries(page, size, rng):
    utilities = rng.standard_normal((len(page), size))
    while (again := chosen(utilities) != page).any():
        utilities[again] = rng.standard_normal((again.sum(), size))
    return utilities


def pick(weights, rng):
    return (weights.cumsum(axis=1) < rng.random((len(weights), 1)) * weights.sum(axis=1, keepdims=True)).sum(axis=1)


def run_chains(rates, state, moving, counts, time, rng):
    """For one unit of time, jump by jump. Adds to `counts` and `time`, and returns the new states."""
    state, who, left = state.copy(), np.flatnonzero(moving), np.ones(moving.sum())
    while len(who):
        wait = rng.exponential(size=len(who)) / np.maximum(rates[who, state[who]].sum(axis=1), 1e-300)
        time[who, state[who]] += np.minimum(wait, left)
        who, left = who[wait < left], (left - wait)[wait < left]
        after = pick(rates[who, state[who]], rng)
        counts[who, state[who], after] += 1
        state[who] = after
    return state


def play(structure, params, script, people, rng, states=None, free_from=None):
    """Run the model. `states` may be given. From the slot `free_from` on, each page is the choice before it."""
    (count, slots), size, everyone = script.link.shape, structure.categories, np.arange(len(script.link))
    own, roots = (
        coefficients(structure, params, script.demographics, people.deviations),
        np.linalg.cholesky(params.covariance),
    )
    counts, time = np.zeros((count, structure.states + 1, structure.states)), np.zeros((count, structure.states))
    out = History(np.zeros((count, slots, size)), np.zeros((count, slots), int), counts, time)
    state, utility = np.zeros(count, int), np.zeros((count, size))
    for t, link in enumerate(script.link.T):
        state = np.where(link == FRESH, pick(people.start, rng), state)
        counts[everyone, -1, state] += link == FRESH
        state = run_chains(people.rates, state, link == MOVE, counts, time, rng) if states is None else states[:, t]
        page = script.page[:, t] if free_from is None or t < free_from else chosen(utility)
        row = regressors(structure, script.x[:, t], utility, script.landing[:, t], page)
        utility = (own[everyone, state] @ row[..., None] + roots[state] @ rng.standard_normal((count, size, 1)))[..., 0]
        utility[link == ENTRY] = draw_entries(page[link == ENTRY], size, rng)
        out.utilities[:, t], out.states[:, t] = utility, state
    return out


def step_rows(structure, script, history):
    """The regressors of every slot."""
    previous = np.roll(history.utilities, 1, axis=1)
    given = (script.x, previous, script.landing, script.page)
    return regressors(structure, *(array.reshape(-1, *array.shape[2:]) for array in given)).reshape(
        *script.link.shape, -1
    )


def errors(structure, params, script, deviations, history):
    """The utilities less their means in each state: (customers, slots, states, categories)."""
    own = coefficients(structure, params, script.demographics, deviations)
    return history.utilities[:, :, None] - np.einsum("iscj,itj->itsc", own, step_rows(structure, script, history))


def to_lanes(array, by_slot=False):
    tiled = np.moveaxis(array.reshape(len(array) // WIDTH, WIDTH, *array.shape[1:]), 1, -1)
    return np.ascontiguousarray(tiled.reshape(-1, *tiled.shape[2:]) if by_slot else tiled, np.float32)


def from_lanes(array, slots=None):
    tiled = array.reshape(-1, slots, *array.shape[1:]) if slots else array
    return np.moveaxis(tiled, -1, 1).reshape(len(tiled) * WIDTH, *tiled.shape[1:-1]).astype(float)


def to_gaps(choice, size):
    """The matrix that gives each rival's utility less the chosen one's. Exit stands in for the chosen one."""
    utilities = np.eye(size + 1, size)
    return np.array([utilities[size if c == choice else c] - utilities[choice] for c in range(size)])


def from_ranks(structure, params, script, deviations, states, choice, ranks):
    """The utilities, and each slot's log likelihood given the ranks."""
    own, size = coefficients(structure, params, script.demographics, deviations), structure.categories
    utilities, log_likelihood = ranks.copy(), np.zeros(states.shape)
    for t in range(states.shape[1]):
        rows = regressors(structure, script.x[:, t], utilities[:, t - 1], script.landing[:, t], script.page[:, t])
        for i in np.flatnonzero(script.link[:, t] >= FRESH):
            gaps, noise = to_gaps(choice[i, t], size), np.zeros(size)
            mean = gaps @ own[i, states[i, t]] @ rows[i]
            root = np.linalg.cholesky(gaps @ params.covariance[states[i, t]] @ gaps.T)
            for c in range(size):
                chance = special.ndtr(-(mean[c] + root[c] @ noise) / root[c, c])
                noise[c] = special.ndtri(ranks[i, t, c] * chance)
                log_likelihood[i, t] += np.log(chance)
            utilities[i, t] = np.linalg.solve(gaps, mean + root @ noise)
    return utilities, log_likelihood


def for_sampler(script, people, history):
    count, slots = script.link.shape
    by_slot = [to_lanes(array, True) for array in (script.link, script.page, script.landing, history.choice, script.x)]
    tiles = Tiles(slots * np.arange(count // WIDTH + 1), *by_slot, to_lanes(script.demographics))
    own = map(to_lanes, (people.deviations, history.counts, history.time, 0 * history.time))
    latent = Latent(to_lanes(history.utilities, True), to_lanes(history.states, True), *own)
    return Shard(tiles, np.zeros(tiles.link.shape, np.int16), np.arange(count)), latent


def from_sampler(latent, slots):
    """The deviations and the history."""
    path = from_lanes(latent.utilities, slots), from_lanes(latent.states, slots).astype(int)
    return from_lanes(latent.deviations), History(*path, from_lanes(latent.counts), from_lanes(latent.time))
