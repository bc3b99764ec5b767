"""Each kernel against the slow, obvious model. Random ones get many copies of one customer."""

import itertools

import numba
import numpy as np
import pytest
from scipy import linalg, special, stats
from tests.bounds import assert_near, assert_plausible, seed
from tests.paths import reference
from tests.paths.cases import Case, assert_alike, copies
from tests.paths.geweke import CUSTOMERS, random_exogenous, small_structure

from sojourn.kernels import distributions
from sojourn.kernels.lanes import WIDTH, lanes
from sojourn.kernels.paths.customers import NORM_BOUND, draw_deviations
from sojourn.kernels.paths.jumps import draw_jumps
from sojourn.kernels.paths.layout import ENTRY, FRESH, IDLE, MOVE, STAY, UNKNOWN, Steps
from sojourn.kernels.paths.products import cross_products
from sojourn.kernels.paths.states import draw_states, set_transitions
from sojourn.kernels.paths.utilities import draw_utilities
from sojourn.models.paths.data.shard import to_tiles
from sojourn.models.paths.estimation import priors
from sojourn.models.paths.estimation.priors import is_stationary
from sojourn.models.paths.estimation.state import to_population
from sojourn.statistics.streams import generator


@numba.njit
def apply_functions(x, p, seeds, out):
    x = lanes(x)
    p = lanes(p)
    stream = lanes(seeds)
    out = lanes(out)
    for i in range(len(x)):
        out[0, i] = distributions.exp(x[i])
        out[1, i] = distributions.log(p[i])
        out[2, i] = distributions.cdf(x[i])
        out[3, i] = distributions.quantile(p[i])
        out[4, i] = distributions.below(2 * x[i], stream)[0]


def test_elementary_functions_and_truncated_normals():
    x = np.linspace(-11, 11, 64_000, dtype=np.float32).reshape(-1, WIDTH)
    p = np.exp(-np.geomspace(1e-3, 80, x.size)).astype(np.float32).reshape(x.shape)
    out = np.zeros((5, *x.shape), np.float32)
    apply_functions(x, p, distributions.new_stream(generator(seed())), out)
    x = x.astype(float)
    p = p.astype(float)
    out = out.astype(float)
    np.testing.assert_allclose(out[[0, 2]], [np.exp(x), special.ndtr(x)], rtol=2e-5)
    np.testing.assert_allclose(out[[1, 3]], [np.log(p), special.ndtri(p)], atol=2e-5)
    uniform = np.exp(special.log_ndtr(out[4]) - special.log_ndtr(2 * x))
    assert uniform.max() <= 1
    assert_plausible(*(stats.kstest(part.ravel(), "uniform") for part in np.split(uniform, 4)))
    correlations = np.corrcoef(np.hstack([uniform[1:], uniform[:-1]]).T)[np.triu_indices(2 * WIDTH, 1)]
    assert_near(correlations, 0, len(uniform) ** -0.5)


def test_transitions_are_the_matrix_exponential():
    rates = np.exp(generator(0).uniform(-12, 2.5, (4 * WIDTH, 3, 3))) * (1 - np.eye(3))
    transitions = reference.to_lanes(np.zeros((len(rates), 4, 3)))
    set_transitions(reference.to_lanes(rates), transitions)
    expected = linalg.expm(rates - np.eye(3) * rates.sum(axis=2, keepdims=True))
    np.testing.assert_allclose(reference.from_lanes(transitions)[:, :3], expected, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("keys", [{}, {"states": 1, "lag": False, "heterogeneity": False, "current_page": False}])
def test_cross_products(keys):
    structure = small_structure(3, **keys)
    rng = generator(0)
    params = reference.draw_params(structure, rng)
    exogenous = random_exogenous(structure, rng)
    exogenous = reference.Exogenous(*(np.concatenate([array] * 5) for array in exogenous))  # more slots than one batch
    customers = reference.draw_customers(structure, params, 5 * CUSTOMERS, rng)
    history = reference.simulate(structure, params, exogenous, customers, rng)
    shard, latent = reference.for_sampler(exogenous, customers, history)
    products = cross_products(shard.tiles, to_population(structure, params), *latent[:3])

    rows = reference.step_rows(structure, exogenous, history)
    for s in range(structure.states):
        blocks = [slice(*ends) for ends in itertools.pairwise(structure.blocks)]
        own = [np.einsum("icj,itj->itc", customers.deviations[:, s, :, block], rows[..., block]) for block in blocks]
        columns = np.concatenate([rows, exogenous.x * exogenous.demographics[:, None], *own, history.utilities], axis=2)
        columns = columns[(exogenous.link >= FRESH) & (history.states == s)]
        np.testing.assert_allclose(products[s], np.tril(columns.T @ columns), rtol=1e-4, atol=0.01)


def test_utilities_against_rejection_sampling():
    case = Case([ENTRY, FRESH, MOVE, ENTRY, FRESH])
    case.params.weights[..., case.structure.lags] = [[[0.7, -0.4], [0.3, 0.5]], [[-0.6, 0.2], [0.5, 0.4]]]
    many = [copies(bundle, 60_000) for bundle in (case.exogenous, case.customers, case.history)]
    simulated = reference.simulate(case.structure, case.params, *many[:2], case.rng, states=many[2].states)
    commonest = stats.mode(simulated.choice @ 3 ** np.arange(case.slots)).mode
    kept = simulated.utilities[simulated.choice @ 3 ** np.arange(case.slots) == commonest]
    case.history.utilities[0] = kept[0]
    given = case.given()
    stream = distributions.new_stream(case.rng)
    for _ in range(60):
        draw_utilities(*given, stream)
    assert_alike(reference.from_lanes(case.latent.utilities, case.slots), kept)


def test_deviations_against_the_dense_normal():
    case = Case([ENTRY, FRESH, *[MOVE] * 6, IDLE])
    structure = case.structure
    params = case.params
    history = case.history
    params.weights[..., structure.loading(-1)] *= 5
    given = case.given()
    stream = distributions.new_stream(case.rng)
    for _ in range(60):
        draw_deviations(*given, stream)

    shape = case.customers.deviations.shape[1:]
    size = int(np.prod(shape))
    steps = np.flatnonzero(case.exogenous.link[0] >= FRESH)
    units = np.vstack([np.zeros(size), np.eye(size)]).reshape(-1, *shape)
    errors = reference.errors(structure, params, copies(case.exogenous, size + 1), units, copies(history, size + 1))
    states = history.states[0, steps]
    whitened = np.linalg.solve(np.linalg.cholesky(params.covariance)[states], errors[:, steps, states, :, None])
    target = whitened[0].ravel()
    design = (whitened[0] - whitened[1:]).reshape(size, -1)
    covariance = np.linalg.inv(design @ design.T + np.eye(size))
    dense = case.rng.multivariate_normal(covariance @ design @ target, covariance, 20_000).reshape(-1, *shape)
    assert_alike(
        reference.from_lanes(case.latent.deviations), dense[~reference.beyond_norm_bound(structure, dense).any(axis=1)]
    )


def test_states_against_enumeration():
    case = Case([ENTRY, FRESH, MOVE, STAY, ENTRY, MOVE, ENTRY, FRESH, IDLE], states=3)
    case.params.weights[1:] = 0.7 * case.params.weights[0] + 0.3 * case.params.weights[1:]  # so that none is ruled out
    case.customers.deviations[:] *= 0.3
    case.customers.rates[0] = 0.5 * (1 - np.eye(3))
    case.customers.start[0] = [0.5, 0.3, 0.2]
    draw_states(*case.given(), distributions.new_stream(case.rng), case.chains()[1])
    errors = reference.errors(case.structure, case.params, case.exogenous, case.customers.deviations, case.history)[0]
    density = np.array([stats.multivariate_normal.pdf(errors[:, s], cov=case.params.covariance[s]) for s in range(3)])
    case.check_states(density[case.state_paths()[:, case.steps], case.steps].prod(axis=1))


def test_jumps_against_rejection_sampling():
    case = Case([FRESH, MOVE, MOVE], states=3)
    case.customers.rates[0] = [[0, 0.9, 0.4], [1.5, 0, 0.5], [0.1, 0.2, 0]]
    case.customers.start[0] = [1, 0, 0]
    case.history.counts[:] = 0
    case.history.time[:] = 0
    tiles = case.given()[0]
    draw_jumps(tiles, case.latent.states, *case.chains(), case.latent.counts, case.latent.time, case.rng)
    simulated = reference.simulate(
        case.structure, case.params, copies(case.exogenous, 60_000), copies(case.customers, 60_000), case.rng
    )
    kept = (simulated.states == case.history.states).all(axis=1)
    assert_alike(reference.from_lanes(case.latent.counts), simulated.counts[kept])
    assert_alike(reference.from_lanes(case.latent.time), simulated.time[kept])


def test_every_lag_matrix_within_the_norm_bound_is_stationary():
    structure = small_structure(3)
    rng = generator(0)
    results = []
    for _ in range(150):
        weights = rng.normal(0, 1.3 * priors.weight_sd(structure), (3, structure.columns))
        furthest = stats.ortho_group.rvs(3, 40, rng) * NORM_BOUND * 3**0.5
        radius = np.abs(
            np.linalg.eigvals(weights[:, structure.lags] + weights[:, structure.loading(-1)] @ furthest)
        ).max()
        results.append((is_stationary(structure, weights), radius < 1))
    assert set(results) == {(True, True), (False, True), (False, False)}


def test_tiles_hold_every_known_step_once():
    sizes = np.array([1, 3, *[2] * WIDTH])
    count = sizes.sum()
    landing = np.isin(np.arange(count), [0, 1, 3, *range(4, count, 2)])
    choice = np.where(np.arange(count), 1, UNKNOWN)
    link = np.where(landing, FRESH, MOVE)
    page = np.arange(count) % 2
    x = np.arange(count)[:, None]
    steps = Steps(np.append(0, sizes.cumsum()), link, page, landing, choice, x, np.arange(len(sizes))[:, None])
    tiles, _, customer_lane = to_tiles(steps, 2, entries=True)
    assert tiles.slots.tolist() == [0, 5, 8]
    assert tiles.link[:5, 0].tolist() == [ENTRY, FRESH, MOVE, ENTRY, FRESH]
    assert tiles.choice[:5, 0].tolist() == [page[1], 1, 1, page[3], 1]
    assert sorted(tiles.x[:, 0][tiles.link >= FRESH]) == list(range(1, count))
    assert tiles.demographics.ravel()[customer_lane].tolist() == list(range(len(sizes)))
