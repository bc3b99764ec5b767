"""The moves that hold the ranks fixed, against the slow model."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats
from tests.bounds import assert_near, seed
from tests.paths import reference
from tests.paths.cases import COPIES, Case, copies
from tests.paths.geweke import CUSTOMERS, SLOTS, random_exogenous, small_structure

from sojourn.kernels.distributions import new_stream
from sojourn.kernels.paths.layout import ENTRY, FRESH, IDLE, MOVE, STAY
from sojourn.kernels.paths.ranked_states import draw_ranked_states
from sojourn.kernels.paths.ranks import from_ranks
from sojourn.models.paths.estimation import coordinates, hamiltonian, priors
from sojourn.models.paths.estimation.coordinates import Coordinates
from sojourn.models.paths.estimation.likelihood import FirstBroadcast, evaluate, rank_and_evaluate
from sojourn.models.paths.estimation.state import to_population
from sojourn.statistics.mapreduce import add_up
from sojourn.statistics.streams import generator

SPECS = [{}, {"states": 1, "lag": False, "heterogeneity": False, "current_page": False}]


class Ranked:
    """Customers drawn from the model, whose utilities have been turned into ranks."""

    def __init__(self, keys):
        self.structure = small_structure(3, **keys)
        self.rng = generator(0)
        self.params = reference.draw_params(self.structure, self.rng)
        self.params.weights[:] *= 0.5
        self.exogenous = random_exogenous(self.structure, self.rng)
        self.customers = reference.draw_customers(self.structure, self.params, CUSTOMERS, self.rng)
        self.history = reference.simulate(self.structure, self.params, self.exogenous, self.customers, self.rng)
        self.shard, self.latent = reference.for_sampler(self.exogenous, self.customers, self.history)
        self.space, self.population = Coordinates(self.structure), to_population(self.structure, self.params)
        broadcast = FirstBroadcast(self.population, self.params.covariance, np.ones(1), wants_curvature=True)
        self.sums = rank_and_evaluate(self.space, self.shard, self.latent, broadcast, self.rng)
        self.ranks = reference.from_lanes(self.latent.utilities, SLOTS)

    def by_reference(self, params):
        given = self.customers.deviations, self.history.states, self.history.choice, self.ranks
        return reference.from_ranks(self.structure, params, self.exogenous, *given)

    def moved(self, change):
        return self.space.params_at(self.params, self.space.position(self.params) + change)

    def gradient(self, params):
        sums = evaluate(self.structure, self.shard, self.latent, to_population(self.structure, params), self.rng)
        return self.space.chain_rule(params.covariance)(sums.d_weights, sums.d_difference_roots)


@pytest.mark.parametrize("keys", SPECS)
def test_ranks_give_the_utilities_back_and_keep_the_choices_under_other_parameters(keys):
    case = Ranked(keys)
    steps = case.exogenous.link >= FRESH
    np.testing.assert_allclose(case.by_reference(case.params)[0], case.history.utilities, atol=2e-3)
    other = case.moved(0.1 * case.rng.standard_normal(case.space.position(case.params).shape))
    from_ranks(case.shard.tiles, to_population(case.structure, other), *case.latent[:3])
    utilities = reference.from_lanes(case.latent.utilities, SLOTS)
    np.testing.assert_allclose(utilities, case.by_reference(other)[0], atol=2e-3)
    assert (reference.chosen(utilities) == case.history.choice)[steps].all()


@pytest.mark.parametrize("keys", SPECS)
def test_the_likelihood_and_its_gradient(keys):
    case = Ranked(keys)
    assert case.sums.log_likelihood == pytest.approx(case.by_reference(case.params)[1].sum(), abs=0.005)
    gradient = case.gradient(case.params)
    for change in 1e-6 * case.rng.standard_normal((4, *gradient.shape)):
        ahead, behind = (case.by_reference(case.moved(sign * change))[1].sum() for sign in (1, -1))
        assert (gradient * change).sum() == pytest.approx((ahead - behind) / 2, abs=1e-9 * np.linalg.norm(gradient))


def test_the_metric_is_near_the_hessian():
    case = Ranked({})
    prior = case.space.prior_curvature(case.params.covariance)[0]
    changes = 1e-3 * np.eye(len(prior))[:, None] * [[1], [0]]
    hessian = np.array([(case.gradient(case.moved(-d)) - case.gradient(case.moved(d)))[0] / 2e-3 for d in changes])
    ratios = linalg.eigvalsh((hessian + hessian.T) / 2 + prior, case.sums.curvature[0] + prior)
    assert np.quantile(ratios, 0.1) > 0.5 and np.quantile(ratios, 0.9) < 2


def test_a_few_of_many_shards_measure_the_metric_for_all():
    case = Ranked({})
    count = 100
    structure = replace(case.structure, customers=count * CUSTOMERS)
    step = hamiltonian.steps(structure)[0]
    chain = hamiltonian.initial_state(structure, case.params, case.rng)
    latent = reference.for_sampler(case.exogenous, case.customers, case.history)[1]
    rng = generator(seed(1))  # the customers are the same for every seed
    parts = [step.local(case.shard, deepcopy(latent), step.broadcast(chain), rng) for _ in range(count)]
    assert 0 < sum(part.curvature is not None for part in parts) < count / 3
    found = step.update(chain, add_up(parts), rng).adaptation.curvature
    measured = np.array([part.curvature for part in parts if part.curvature is not None])
    expected = count * measured.mean(axis=0) + case.space.prior_curvature(case.params.covariance)
    np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())
    # Each is as random as the curvature that a lone shard measures.
    lone = case.sums.curvature.diagonal(0, 1, 2)
    log_ratios = np.log(measured.diagonal(0, 2, 3)[:, lone > 0] / lone[lone > 0]).mean(axis=1)
    error = log_ratios.std(ddof=1) * np.sqrt(1 + 1 / len(log_ratios))
    assert_near(log_ratios.mean(), 0, error, ceiling=0.2, freedom=len(log_ratios) - 1)


@pytest.mark.parametrize(
    ("lost_likelihood", "diverges"),
    [(0, False), (50, False), (2000, True), (np.inf, True), (np.nan, True)],
)
def test_a_trajectory_reports_its_acceptance_and_whether_it_diverged(lost_likelihood, diverges):
    """The steps are so short that the energy error is all but the likelihood that is taken away at the end."""
    case = Ranked({})
    latent = reference.for_sampler(case.exogenous, case.customers, case.history)[1]
    chain = hamiltonian.initial_state(case.structure, case.params._replace(sweeps=1), case.rng)
    chain = chain._replace(adaptation=chain.adaptation._replace(step_size=0.001))
    *earlier, last = hamiltonian.steps(case.structure)
    for step in earlier:
        chain = step.update(chain, step.local(case.shard, latent, step.broadcast(chain), case.rng), case.rng)
    sums = last.local(case.shard, latent, last.broadcast(chain), case.rng)
    transition = last.transition(chain, sums._replace(log_likelihood=sums.log_likelihood - lost_likelihood), case.rng)
    assert transition.diverging is diverges
    assert transition.acceptance["hamiltonian"] == pytest.approx(0 if lost_likelihood else 1, abs=0.02)
    if lost_likelihood:
        np.testing.assert_array_equal(transition.params.params.weights, case.params.weights)


def test_the_prior_is_that_of_an_inverse_wishart_over_its_first_entry():
    case = Ranked({})
    structure = case.structure
    lower = np.tril_indices(3)

    def by_reference(params):
        density = stats.norm.logpdf(params.weights, 0, priors.weight_sd(structure)).sum()
        scales = np.geomspace(1e-3, 1e3, 400)
        wishart = stats.invwishart(priors.covariance_df(structure), priors.covariance_scale(structure))
        for covariance in params.covariance:
            density += np.log((wishart.pdf(covariance[..., None] * scales) * scales ** len(lower[0])).sum())
            root = np.linalg.cholesky(covariance)
            units = np.eye(9)[np.ravel_multi_index(lower, (3, 3))[1:]]
            changes = units.reshape(-1, 3, 3) @ root.T
            density += np.linalg.slogdet((changes + changes.mT)[:, *lower][:, 1:])[1]
        return density

    density, gradient = case.space.log_prior(case.params)
    change = case.rng.standard_normal(gradient.shape)
    other = case.moved(0.05 * change)
    assert case.space.log_prior(other)[0] - density == pytest.approx(by_reference(other) - by_reference(case.params))
    nearby = case.space.log_prior(case.moved(1e-8 * change))[0]
    assert (nearby - density) / 1e-8 == pytest.approx((gradient * change).sum(), rel=1e-3)


def test_a_large_model_moves_its_first_coordinates(monkeypatch):
    case = Ranked({})
    monkeypatch.setattr(coordinates, "MAX_ENTRIES", 2 * 8**2)
    space = Coordinates(case.structure)
    moved = space.params_at(case.params, space.position(case.params) + 0.1)
    assert space.unrestricted == 8
    assert (moved.weights != case.params.weights).any(axis=(0, 1)).nonzero()[0].tolist() == [0]


def test_states_against_enumeration():
    """The lags are strong, so that the proposal alone would fail.

    Under some ranks a likely path is hardly ever proposed, and only the Gibbs draw of the states reaches it. So the
    copies start from the posterior, and must keep to it while they move.
    """
    case = Case([ENTRY, FRESH, MOVE, STAY, ENTRY, MOVE, ENTRY, FRESH, IDLE], states=3)
    structure = case.structure
    params = case.params
    params.weights[..., structure.lags] = [[0.7, -0.6], [0.5, 0.5]]
    case.customers.rates[0] = 0.5 * (1 - np.eye(3))
    steps = case.steps
    given = case.given()
    transitions = case.chains()[1]
    stream = new_stream(case.rng)
    ranks = case.history.utilities.copy()
    ranks[0, steps] = case.rng.random((len(steps), 2))

    paths = case.state_paths()
    exogenous, customers, history = (
        copies(bundle, len(paths)) for bundle in (case.exogenous, case.customers, case.history)
    )
    utilities, log_likelihood = reference.from_ranks(
        structure, params, exogenous, customers.deviations, paths, history.choice, np.repeat(ranks, len(paths), axis=0)
    )
    likelihoods = np.exp(log_likelihood.sum(axis=1))
    probabilities = case.posterior(likelihoods)
    first = case.rng.choice(len(paths), COPIES, p=probabilities)
    case.latent.states[:] = reference.to_lanes(paths[first], by_slot=True)
    for _ in range(40):
        case.latent.utilities[:] = reference.to_lanes(np.repeat(ranks, COPIES, axis=0), by_slot=True)
        accepted, proposed = draw_ranked_states(*given, stream, transitions)
    assert 0 < accepted < proposed == 2 * COPIES  # the second visit depends on the first, so they share a proposal

    drawn = case.check_states(likelihoods)
    assert (drawn != first).mean() > (
        1 - probabilities @ probabilities
    ) / 2  # half as often as independent draws differ
    np.testing.assert_allclose(reference.from_lanes(case.latent.utilities, case.slots), utilities[drawn], atol=2e-3)
