"""One customer of the slow model, and many copies of them for the kernels that draw."""

import itertools

import numpy as np
from scipy import linalg, stats
from tests.bounds import FALSE_ALARM, assert_near, seed
from tests.paths import reference
from tests.paths.geweke import small_structure

from sojourn.kernels.lanes import WIDTH
from sojourn.kernels.paths.layout import ENTRY, FRESH, MOVE, STAY
from sojourn.kernels.paths.states import set_transitions
from sojourn.models.paths.estimation.state import to_population
from sojourn.statistics.streams import generator

COPIES = 400 * WIDTH


def copies(bundle, count=COPIES):
    return type(bundle)(*(np.repeat(array[:1], count, axis=0) for array in bundle))


def assert_alike(ours, theirs):
    """Means and mean squares of two samples, within Monte Carlo error."""
    for power in (1, 2):
        a, b = (sample.reshape(len(sample), -1).astype(float) ** power for sample in (ours, theirs))
        error = np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))
        assert_near(a.mean(axis=0), b.mean(axis=0), error, bias=1e-9)


class Case:
    """One customer with moderate parameters, so that rejection sampling is feasible."""

    def __init__(self, link, **keys):
        self.structure = small_structure(**keys)
        self.rng = generator(1)
        params = reference.draw_params(self.structure, self.rng)
        params.weights[..., 0] *= 0.2
        params.weights[..., self.structure.pages] *= 0.2
        self.params = params._replace(covariance=(params.covariance + np.eye(2)) / 2, rate_shape=params.rate_shape + 2)
        link = np.array([link])
        x = np.stack([np.ones(link.shape), self.rng.normal(size=link.shape)], axis=-1)
        self.exogenous = reference.Exogenous(
            link, np.ones_like(link), np.roll(link, 1) == ENTRY, x, np.full((1, 1), 0.5)
        )
        self.customers = reference.draw_customers(self.structure, self.params, 1, self.rng)
        self.history = reference.simulate(self.structure, self.params, self.exogenous, self.customers, self.rng)
        self.history.states[0] = np.arange(link.size) // 2 % self.structure.states
        self.rng = generator(seed(2))  # the customer is the same for every seed
        self.slots = link.size
        self.steps = np.flatnonzero(link >= FRESH)

    def given(self):
        shard, self.latent = reference.for_sampler(copies(self.exogenous), copies(self.customers), copies(self.history))
        return shard.tiles, to_population(self.structure, self.params), *self.latent[:3]

    def chains(self):
        rates = reference.to_lanes(copies(self.customers).rates)
        transitions = reference.to_lanes(
            np.concatenate([copies(self.customers).rates, copies(self.customers).start[:, None]], axis=1)
        )
        set_transitions(rates, transitions)
        return rates, transitions

    def state_paths(self):
        """Every way to give the steps their states: a row for each, with a column for each slot."""
        ways = np.array(list(itertools.product(range(self.structure.states), repeat=len(self.steps))))
        paths = np.zeros((len(ways), self.slots), int)
        paths[:, self.steps] = ways
        return paths

    def posterior(self, likelihoods):
        """The probability of each of `state_paths`."""
        count = self.structure.states
        rates = self.customers.rates[0]
        paths = self.state_paths()[:, self.steps]
        transitions = {
            FRESH: np.tile(self.customers.start, (count, 1)),
            MOVE: linalg.expm(rates - np.diag(rates.sum(axis=1))),
            STAY: np.eye(count),
        }
        links = self.exogenous.link[0, self.steps]
        probabilities = np.prod(
            [transitions[link][paths[:, n - 1], paths[:, n]] for n, link in enumerate(links)], axis=0
        )
        return probabilities * likelihoods / (probabilities @ likelihoods)

    def check_states(self, likelihoods):
        """That the copies' states follow the posterior over `state_paths`. Returns the path of each copy."""
        probabilities = self.posterior(likelihoods)
        states = reference.from_lanes(self.latent.states, self.slots)[:, self.steps].astype(int)
        drawn = np.ravel_multi_index(states.T, [self.structure.states] * len(self.steps))
        counts = np.bincount(drawn, minlength=len(probabilities))
        assert np.sort(probabilities)[-4] > 0.01
        tails = stats.binom.cdf(counts, COPIES, probabilities), stats.binom.sf(counts - 1, COPIES, probabilities)
        assert np.min(tails) > FALSE_ALARM / np.size(tails)
        return drawn
