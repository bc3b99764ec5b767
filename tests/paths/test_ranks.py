"""The moves that hold the ranks still, against the slow model."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from benchmarks import paths_plain as plain
from benchmarks.paths_joint import CUSTOMERS, SLOTS, random_script, small_structure
from scipy import linalg, stats
from tests.bounds import assert_near, seed
from tests.paths.cases import COPIES, Case, copies

from sojourn.kernels.distributions import new_stream
from sojourn.kernels.paths.layout import ENTRY, FRESH, IDLE, MOVE, STAY
from sojourn.kernels.paths.ranked_states import draw_ranked_states
from sojourn.kernels.paths.ranks import from_ranks
from sojourn.models.paths import coordinates, hamiltonian
from sojourn.models.paths.coordinates import Coordinates
from sojourn.models.paths.probes import Brief, first_probe, probe
from sojourn.statistics.mapreduce import add_up
from sojourn.statistics.streams import generator

SPECS = [{}, {"states": 1, "lag": False, "heterogeneity": False, "current_page": False}]


class Ranked:
    """Customers drawn from the model, whose utilities have been turned into ranks."""

    def __init__(self, keys):
        self.structure, self.rng = small_structure(3, **keys), generator(0)
        self.params = plain.draw_params(self.structure, self.rng)
        self.params.weights[:] *= 0.5
        self.script = random_script(self.structure, self.rng)
        self.people = plain.draw_people(self.structure, self.params, CUSTOMERS, self.rng)
        self.history = plain.play(self.structure, self.params, self.script, self.people, self.rng)
        self.shard, self.latent = plain.for_sampler(self.script, self.people, self.history)
        self.space, self.population = Coordinates(self.structure), self.structure.population(self.params)
        brief = Brief(self.population, self.params.covariance, np.ones(1), wants_curvature=True)
        self.sums = first_probe(self.space, self.shard, self.latent, brief, self.rng)
        self.ranks = plain.from_lanes(self.latent.utilities, SLOTS)

    def slowly(self, params):
        given = self.people.deviations, self.history.states, self.history.choice, self.ranks
        return plain.from_ranks(self.structure, params, self.script, *given)

    def moved(self, change):
        return self.space.placed(self.params, self.space.position(self.params) + change)

    def slopes(self, params):
        sums = probe(self.structure, self.shard, self.latent, self.structure.population(params), self.rng)
        return self.space.slopes_at(params.covariance)(sums.by_weights, sums.by_gap_roots)


@pytest.mark.parametrize("keys", SPECS)
def test_ranks_give_the_utilities_back_and_keep_the_choices_under_other_parameters(keys):
    case = Ranked(keys)
    steps = case.script.link >= FRESH
    np.testing.assert_allclose(case.slowly(case.params)[0], case.history.utilities, atol=2e-3)
    other = case.moved(0.1 * case.rng.standard_normal(case.space.position(case.params).shape))
    from_ranks(case.shard.tiles, case.structure.population(other), *case.latent[:3])
    utilities = plain.from_lanes(case.latent.utilities, SLOTS)
    np.testing.assert_allclose(utilities, case.slowly(other)[0], atol=2e-3)
    assert (plain.chosen(utilities) == case.history.choice)[steps].all()


@pytest.mark.parametrize("keys", SPECS)
def test_the_likelihood_and_its_slopes(keys):
    case = Ranked(keys)
    assert case.sums.log_likelihood == pytest.approx(case.slowly(case.params)[1].sum(), abs=0.005)
    slopes = case.slopes(case.params)
    for change in 1e-6 * case.rng.standard_normal((4, *slopes.shape)):
        ahead, behind = (case.slowly(case.moved(sign * change))[1].sum() for sign in (1, -1))
        assert (slopes * change).sum() == pytest.approx((ahead - behind) / 2, abs=1e-9 * np.linalg.norm(slopes))


def test_the_metric_is_near_the_hessian():
    case = Ranked({})
    prior = case.space.prior_curvature(case.params.covariance)[0]
    changes = 1e-3 * np.eye(len(prior))[:, None] * [[1], [0]]
    hessian = np.array([(case.slopes(case.moved(-d)) - case.slopes(case.moved(d)))[0] / 2e-3 for d in changes])
    ratios = linalg.eigvalsh((hessian + hessian.T) / 2 + prior, case.sums.curvature[0] + prior)
    assert np.quantile(ratios, 0.1) > 0.5 and np.quantile(ratios, 0.9) < 2


def test_a_few_of_many_shards_measure_the_metric_for_all():
    case, count = Ranked({}), 100
    structure = replace(case.structure, customers=count * CUSTOMERS)
    step, chain = hamiltonian.steps(structure)[0], hamiltonian.at_rest(structure, case.params, case.rng)
    latent = plain.for_sampler(case.script, case.people, case.history)[1]
    rng = generator(seed(1))  # the customers are the same for every seed
    parts = [step.local(case.shard, deepcopy(latent), step.broadcast(chain), rng) for _ in range(count)]
    assert 0 < sum(part.curvature is not None for part in parts) < count / 3
    found = step.update(chain, add_up(parts), rng).tuning.curvature
    measured = np.array([part.curvature for part in parts if part.curvature is not None])
    expected = count * measured.mean(axis=0) + case.space.prior_curvature(case.params.covariance)
    np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())
    # Each is as random as the curvature that a lone shard measures.
    lone = case.sums.curvature.diagonal(0, 1, 2)
    gaps = np.log(measured.diagonal(0, 2, 3)[:, lone > 0] / lone[lone > 0]).mean(axis=1)
    error = gaps.std(ddof=1) * np.sqrt(1 + 1 / len(gaps))
    assert_near(gaps.mean(), 0, error, ceiling=0.2, freedom=len(gaps) - 1)


def test_the_prior_is_that_of_an_inverse_wishart_over_its_first_entry():
    case = Ranked({})
    structure, lower = case.structure, np.tril_indices(3)

    def slowly(params):
        density, scales = stats.norm.logpdf(params.weights, 0, structure.prior_sd).sum(), np.geomspace(1e-3, 1e3, 400)
        wishart = stats.invwishart(structure.covariance_freedom, structure.usual_covariance)
        for covariance in params.covariance:
            density += np.log((wishart.pdf(covariance[..., None] * scales) * scales ** len(lower[0])).sum())
            root, units = np.linalg.cholesky(covariance), np.eye(9)[np.ravel_multi_index(lower, (3, 3))[1:]]
            changes = units.reshape(-1, 3, 3) @ root.T
            density += np.linalg.slogdet((changes + changes.mT)[:, *lower][:, 1:])[1]
        return density

    density, slopes = case.space.log_prior(case.params)
    change = case.rng.standard_normal(slopes.shape)
    other = case.moved(0.05 * change)
    assert case.space.log_prior(other)[0] - density == pytest.approx(slowly(other) - slowly(case.params))
    nearby = case.space.log_prior(case.moved(1e-8 * change))[0]
    assert (nearby - density) / 1e-8 == pytest.approx((slopes * change).sum(), rel=1e-3)


def test_a_large_model_moves_its_first_coordinates(monkeypatch):
    case = Ranked({})
    monkeypatch.setattr(coordinates, "MAX_ENTRIES", 2 * 8**2)
    space = Coordinates(case.structure)
    moved = space.placed(case.params, space.position(case.params) + 0.1)
    assert space.unrestricted == 8
    assert (moved.weights != case.params.weights).any(axis=(0, 1)).nonzero()[0].tolist() == [0]


def test_states_against_enumeration():
    """The lags are strong, so that the proposal alone would fail.

    Under some ranks a likely path is hardly ever proposed, and only the Gibbs draw of the states reaches it. So the
    copies start from the posterior, and must keep to it while they move.
    """
    case = Case([ENTRY, FRESH, MOVE, STAY, ENTRY, MOVE, ENTRY, FRESH, IDLE], states=3)
    structure, params = case.structure, case.params
    params.weights[..., structure.lags] = [[0.7, -0.6], [0.5, 0.5]]
    case.people.rates[0] = 0.5 * (1 - np.eye(3))
    steps, given, moves, stream = case.steps, case.given(), case.chains()[1], new_stream(case.rng)
    ranks = case.history.utilities.copy()
    ranks[0, steps] = case.rng.random((len(steps), 2))

    paths = case.paths()
    script, people, history = (copies(bundle, len(paths)) for bundle in (case.script, case.people, case.history))
    utilities, log_likelihood = plain.from_ranks(
        structure, params, script, people.deviations, paths, history.choice, np.repeat(ranks, len(paths), axis=0)
    )
    likelihoods = np.exp(log_likelihood.sum(axis=1))
    chances = case.posterior(likelihoods)
    first = case.rng.choice(len(paths), COPIES, p=chances)
    case.latent.states[:] = plain.to_lanes(paths[first], by_slot=True)
    for _ in range(40):
        case.latent.utilities[:] = plain.to_lanes(np.repeat(ranks, COPIES, axis=0), by_slot=True)
        draw_ranked_states(*given, stream, moves)

    drawn = case.check_states(likelihoods)
    assert (drawn != first).mean() > (1 - chances @ chances) / 2  # half as often as independent draws differ
    np.testing.assert_allclose(plain.from_lanes(case.latent.utilities, case.slots), utilities[drawn], atol=2e-3)
