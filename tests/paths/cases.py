"""One customer of the slow model, and many copies of them for the kernels that draw."""

import itertools

import numpy as np
from benchmarks import paths_plain as plain
from benchmarks.paths_joint import small_structure
from scipy import linalg, stats
from tests.bounds import FALSE_ALARM, assert_near, seed

from sojourn.kernels.lanes import WIDTH
from sojourn.kernels.paths.layout import ENTRY, FRESH, MOVE, STAY
from sojourn.kernels.paths.states import set_transitions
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
        self.structure, self.rng = small_structure(**keys), generator(1)
        params = plain.draw_params(self.structure, self.rng)
        params.weights[..., 0] *= 0.2
        params.weights[..., self.structure.pages] *= 0.2
        self.params = params._replace(covariance=(params.covariance + np.eye(2)) / 2, rate_shape=params.rate_shape + 2)
        link = np.array([link])
        x = np.stack([np.ones(link.shape), self.rng.normal(size=link.shape)], axis=-1)
        self.script = plain.Script(link, np.ones_like(link), np.roll(link, 1) == ENTRY, x, np.full((1, 1), 0.5))
        self.people = plain.draw_people(self.structure, self.params, 1, self.rng)
        self.history = plain.play(self.structure, self.params, self.script, self.people, self.rng)
        self.history.states[0] = np.arange(link.size) // 2 % self.structure.states
        self.rng = generator(seed(2))  # the customer is the same for every seed
        self.slots, self.steps = link.size, np.flatnonzero(link >= FRESH)

    def given(self):
        shard, self.latent = plain.for_sampler(copies(self.script), copies(self.people), copies(self.history))
        return shard.tiles, self.structure.population(self.params), *self.latent[:3]

    def chains(self):
        rates = plain.to_lanes(copies(self.people).rates)
        moves = plain.to_lanes(np.concatenate([copies(self.people).rates, copies(self.people).start[:, None]], axis=1))
        set_transitions(rates, moves)
        return rates, moves

    def paths(self):
        """Every way to give the steps their states: a row for each, with a column for each slot."""
        ways = np.array(list(itertools.product(range(self.structure.states), repeat=len(self.steps))))
        paths = np.zeros((len(ways), self.slots), int)
        paths[:, self.steps] = ways
        return paths

    def posterior(self, likelihoods):
        """The chance of each of `paths`."""
        count, rates, paths = self.structure.states, self.people.rates[0], self.paths()[:, self.steps]
        moves = {
            FRESH: np.tile(self.people.start, (count, 1)),
            MOVE: linalg.expm(rates - np.diag(rates.sum(axis=1))),
            STAY: np.eye(count),
        }
        links = self.script.link[0, self.steps]
        chances = np.prod([moves[link][paths[:, n - 1], paths[:, n]] for n, link in enumerate(links)], axis=0)
        return chances * likelihoods / (chances @ likelihoods)

    def check_states(self, likelihoods):
        """That the copies' states follow the posterior over `paths`. Returns the path of each copy."""
        chances = self.posterior(likelihoods)
        states = plain.from_lanes(self.latent.states, self.slots)[:, self.steps].astype(int)
        drawn = np.ravel_multi_index(states.T, [self.structure.states] * len(self.steps))
        counts = np.bincount(drawn, minlength=len(chances))
        assert np.sort(chances)[-4] > 0.01
        tails = stats.binom.cdf(counts, COPIES, chances), stats.binom.sf(counts - 1, COPIES, chances)
        assert np.min(tails) > FALSE_ALARM / np.size(tails)
        return drawn
