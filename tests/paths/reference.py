"""The paths model written the slow, obvious way, in double precision. The kernels are checked against it.

Arrays have a row for each customer and a column for each slot. It runs the model forwards, and samples no conditional.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from sojourn.kernels.lanes import WIDTH
from sojourn.kernels.paths.customers import NORM_BOUND
from sojourn.kernels.paths.layout import ENTRY, FRESH, MOVE, Tiles
from sojourn.models.paths.data.shard import Shard
from sojourn.models.paths.estimation import priors
from sojourn.models.paths.estimation.priors import is_stationary
from sojourn.models.paths.estimation.state import Latent, Params


class Exogenous(NamedTuple):
    """What the model conditions on: each slot's link, page, landing flag and covariates, and the demographics."""

    link: np.ndarray
    page: np.ndarray
    landing: np.ndarray
    x: np.ndarray
    demographics: np.ndarray


class Customers(NamedTuple):
    """Each customer's own parameters."""

    deviations: np.ndarray  # (customers, states, categories, varying)
    rates: np.ndarray  # (customers, states, states)
    start: np.ndarray


class History(NamedTuple):
    """The latent variables of each customer's slots, and their hidden chain's jumps and times."""

    utilities: np.ndarray
    states: np.ndarray
    counts: np.ndarray
    time: np.ndarray

    @property
    def choice(self):
        return chosen(self.utilities)


def chosen(utilities):
    """The choice that utilities make: the category with the largest, or exit if all are negative."""
    return np.where(utilities.max(axis=-1) > 0, utilities.argmax(axis=-1), utilities.shape[-1])


def draw_params(structure, rng):
    """Global parameters from the prior."""
    states = structure.states
    size = structure.categories
    prior_shape = priors.hyperprior_shape(structure)
    weights = []
    while len(weights) < states:
        if is_stationary(structure, drawn := rng.normal(0, priors.weight_sd(structure), (size, structure.columns))):
            weights.append(drawn)
    covariance = stats.invwishart.rvs(priors.covariance_df(structure), priors.covariance_scale(structure), states, rng)
    covariance = covariance.reshape(-1, size, size)
    shares = rng.exponential(size=structure.reachable.shape) * structure.reachable
    return Params(
        weights=np.array(weights),
        covariance=covariance / covariance[:, :1, :1],
        rate_shape=rng.gamma(prior_shape, 1 / prior_shape, states) if structure.spec.heterogeneity else np.ones(states),
        rate_scale=rng.gamma(priors.RATE_SCALE_SHAPE, 1 / priors.RATE_SCALE_RATE, states),
        shares=shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300),
        concentration=rng.gamma(prior_shape, structure.reachable.sum(axis=1) / prior_shape),
        flows=np.zeros((states, size, size + 1)),
    )


def beyond_norm_bound(structure, deviations):
    if not structure.has_own_lags:
        return np.zeros(deviations.shape[:-2], bool)
    return np.linalg.norm(deviations[..., structure.lags], 2, (-2, -1)) >= NORM_BOUND * structure.categories**0.5


def draw_customers(structure, params, count, rng):
    """Customers' own parameters, given the global ones."""
    states = structure.states
    deviations = rng.standard_normal((count, states, structure.categories, structure.blocks[-1]))
    while (again := beyond_norm_bound(structure, deviations)).any():
        deviations[again] = rng.standard_normal(deviations[again].shape)
    rates = np.tile(params.rate_scale, (count, 1))
    probabilities = np.tile(params.shares, (count, 1, 1))
    if structure.spec.heterogeneity and states > 1:
        rates = rng.gamma(params.rate_shape, rates)
        for row, reachable in enumerate(structure.reachable > 0):
            probabilities[:, row, reachable] = rng.dirichlet(
                params.concentration[row] * params.shares[row, reachable], count
            )
    return Customers(deviations, rates[:, :, None] * probabilities[:, :-1], probabilities[:, -1])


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
    """A categorical draw for each row of weights."""
    return (weights.cumsum(axis=1) < rng.random((len(weights), 1)) * weights.sum(axis=1, keepdims=True)).sum(axis=1)


def run_chains(rates, state, moving, counts, time, rng):
    """For one unit of time, jump by jump. Adds to `counts` and `time`, and returns the new states."""
    state = state.copy()
    active = np.flatnonzero(moving)
    left = np.ones(moving.sum())
    while len(active):
        wait = rng.exponential(size=len(active)) / np.maximum(rates[active, state[active]].sum(axis=1), 1e-300)
        time[active, state[active]] += np.minimum(wait, left)
        active = active[wait < left]
        left = (left - wait)[wait < left]
        after = pick(rates[active, state[active]], rng)
        counts[active, state[active], after] += 1
        state[active] = after
    return state


def simulate(structure, params, exogenous, customers, rng, states=None, free_from=None):
    """Run the model. `states` may be given. From the slot `free_from` on, each page is the choice before it."""
    (count, slots) = exogenous.link.shape
    size = structure.categories
    everyone = np.arange(len(exogenous.link))
    own = coefficients(structure, params, exogenous.demographics, customers.deviations)
    roots = np.linalg.cholesky(params.covariance)
    counts = np.zeros((count, structure.states + 1, structure.states))
    time = np.zeros((count, structure.states))
    out = History(np.zeros((count, slots, size)), np.zeros((count, slots), int), counts, time)
    state = np.zeros(count, int)
    utility = np.zeros((count, size))
    for t, link in enumerate(exogenous.link.T):
        state = np.where(link == FRESH, pick(customers.start, rng), state)
        counts[everyone, -1, state] += link == FRESH
        state = run_chains(customers.rates, state, link == MOVE, counts, time, rng) if states is None else states[:, t]
        page = exogenous.page[:, t] if free_from is None or t < free_from else chosen(utility)
        row = regressors(structure, exogenous.x[:, t], utility, exogenous.landing[:, t], page)
        utility = (own[everyone, state] @ row[..., None] + roots[state] @ rng.standard_normal((count, size, 1)))[..., 0]
        utility[link == ENTRY] = draw_entries(page[link == ENTRY], size, rng)
        out.utilities[:, t] = utility
        out.states[:, t] = state
    return out


def step_rows(structure, exogenous, history):
    """The regressors of every slot."""
    previous = np.roll(history.utilities, 1, axis=1)
    given = (exogenous.x, previous, exogenous.landing, exogenous.page)
    return regressors(structure, *(array.reshape(-1, *array.shape[2:]) for array in given)).reshape(
        *exogenous.link.shape, -1
    )


def errors(structure, params, exogenous, deviations, history):
    """The utilities less their means in each state: (customers, slots, states, categories)."""
    own = coefficients(structure, params, exogenous.demographics, deviations)
    return history.utilities[:, :, None] - np.einsum("iscj,itj->itsc", own, step_rows(structure, exogenous, history))


def to_lanes(array, by_slot=False):
    """An array with a row for each customer, laid out in tiles as the kernels take it."""
    tiled = np.moveaxis(array.reshape(len(array) // WIDTH, WIDTH, *array.shape[1:]), 1, -1)
    return np.ascontiguousarray(tiled.reshape(-1, *tiled.shape[2:]) if by_slot else tiled, np.float32)


def from_lanes(array, slots=None):
    """The inverse of `to_lanes`."""
    tiled = array.reshape(-1, slots, *array.shape[1:]) if slots else array
    return np.moveaxis(tiled, -1, 1).reshape(len(tiled) * WIDTH, *tiled.shape[1:-1]).astype(float)


def differencing(choice, size):
    """The matrix that gives each alternative's utility less the chosen one's. Exit stands in for the chosen one."""
    utilities = np.eye(size + 1, size)
    return np.array([utilities[size if c == choice else c] - utilities[choice] for c in range(size)])


def from_ranks(structure, params, exogenous, deviations, states, choice, ranks):
    """The utilities, and each slot's log likelihood given the ranks."""
    own = coefficients(structure, params, exogenous.demographics, deviations)
    size = structure.categories
    utilities = ranks.copy()
    log_likelihood = np.zeros(states.shape)
    for t in range(states.shape[1]):
        rows = regressors(
            structure, exogenous.x[:, t], utilities[:, t - 1], exogenous.landing[:, t], exogenous.page[:, t]
        )
        for i in np.flatnonzero(exogenous.link[:, t] >= FRESH):
            differences = differencing(choice[i, t], size)
            noise = np.zeros(size)
            mean = differences @ own[i, states[i, t]] @ rows[i]
            root = np.linalg.cholesky(differences @ params.covariance[states[i, t]] @ differences.T)
            for c in range(size):
                probability = special.ndtr(-(mean[c] + root[c] @ noise) / root[c, c])
                noise[c] = special.ndtri(ranks[i, t, c] * probability)
                log_likelihood[i, t] += np.log(probability)
            utilities[i, t] = np.linalg.solve(differences, mean + root @ noise)
    return utilities, log_likelihood


def for_sampler(exogenous, customers, history):
    """The same customers as a `Shard` and its `Latent`."""
    count, slots = exogenous.link.shape
    by_slot = [
        to_lanes(array, True)
        for array in (exogenous.link, exogenous.page, exogenous.landing, history.choice, exogenous.x)
    ]
    tiles = Tiles(slots * np.arange(count // WIDTH + 1), *by_slot, to_lanes(exogenous.demographics))
    own = map(to_lanes, (customers.deviations, history.counts, history.time, 0 * history.time))
    latent = Latent(to_lanes(history.utilities, True), to_lanes(history.states, True), *own)
    return Shard(tiles, np.zeros(tiles.link.shape, np.int16), np.arange(count)), latent


def from_sampler(latent, slots):
    """The deviations and the history."""
    path = from_lanes(latent.utilities, slots), from_lanes(latent.states, slots).astype(int)
    return from_lanes(latent.deviations), History(*path, from_lanes(latent.counts), from_lanes(latent.time))
