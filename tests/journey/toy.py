"""Small random shards, and the model written out row by row as a slow reference for the kernels."""

from typing import NamedTuple

import numpy as np
from scipy import special

from sojourn.kernels.journey.layout import NOTHING, SIDE, Shard

INTERCEPTS = 3  # click, continue, purchase


def offsets(counts):
    return np.append(0, np.cumsum(counts)).astype(np.uint32)


def random_shard(rng, customers, attributes=2, rows=(1, 5), pages=(1, 3), max_journeys=2, levels=0, variables=0):
    """Each journey has some pages and then a purchase decision. All choices are `NOTHING` until they are drawn."""
    per_customer = rng.integers(1, max_journeys + 1, customers)
    journeys = per_customer.sum()
    sets = offsets(rng.integers(*pages, journeys) + 1)
    is_page = ~np.isin(np.arange(sets[-1]), sets[1:] - 1)
    set_rows = offsets(np.where(is_page, rng.integers(*rows, sets[-1]), rng.integers(0, 3, sets[-1])))
    set_steps = offsets(np.where(is_page, rng.choice(4, sets[-1], p=[0.05, 0.65, 0.2, 0.1]), 1))
    return Shard(
        customer_journeys=offsets(per_customer),
        journey_customer=np.repeat(np.arange(customers, dtype=np.uint32), per_customer),
        journey_sets=sets,
        set_rows=set_rows,
        set_steps=set_steps,
        set_intercept=np.where(is_page, 0, 2).astype(np.uint8),
        set_side=np.where(is_page, 1, -1).astype(np.int8),
        choice=np.full(set_steps[-1], NOTHING, np.int32),
        x=rng.standard_normal((attributes + 1, set_rows[-1]), np.float32),
        query_slot=np.zeros((variables, journeys), np.int32),
        query_value=np.zeros((variables, journeys), np.float32),
        filtered=np.zeros((levels, journeys), np.int8),
        controls=rng.standard_normal((levels, 3, journeys), np.float32),
    )


def coefficients(shard, population, context, effects):
    """(β, η) of each journey."""
    beta = population.preferences[context].T + effects[:, shard.journey_customer]
    return np.vstack([beta, np.full(len(context), population.rank)])


def filter_means(shard, alpha, beta):
    return alpha[:, :1] + np.einsum("lw,lwj->lj", alpha[:, 1:4], shard.controls) + alpha[:, 4:] @ beta[INTERCEPTS:-1]


class Rows(NamedTuple):
    """One row for each latent utility."""

    x: np.ndarray
    journey: np.ndarray
    step: np.ndarray
    code: np.ndarray  # the value of `choice` if it wins

    @staticmethod
    def of(shard):
        found = []
        unit = np.eye(INTERCEPTS + len(shard.x))
        for j in range(len(shard.journey_customer)):
            for s in range(shard.journey_sets[j], shard.journey_sets[j + 1]):
                products = shard.x[:, shard.set_rows[s] : shard.set_rows[s + 1]].T
                options = [(unit[shard.set_intercept[s]] + x @ unit[INTERCEPTS:], k) for k, x in enumerate(products)]
                options += [(unit[shard.set_side[s]], SIDE)] * int(shard.set_side[s] >= 0)
                found += [(x, j, t, k) for t in range(shard.set_steps[s], shard.set_steps[s + 1]) for x, k in options]
        return Rows(*map(np.array, zip(*found, strict=True)))

    def means(self, coefficients):
        return np.einsum("ra,ar->r", self.x, coefficients[:, self.journey])

    def choose(self, shard, coefficients, rng):
        """Draw the shard's choices from the model. Returns the winners' utilities, and all the errors."""
        errors = rng.standard_normal(len(self.x))
        utility = self.means(coefficients) + errors
        winner_utility = np.zeros(len(shard.choice))
        np.maximum.at(winner_utility, self.step, utility)
        shard.choice[:] = NOTHING
        shard.choice[self.step[utility == winner_utility[self.step]]] = self.code[utility == winner_utility[self.step]]
        return winner_utility, errors

    def log_density(self, shard, coefficients, winner_utility):
        """The log density of each journey's choices and winning utilities."""
        margin = winner_utility[self.step] - self.means(coefficients)
        terms = np.where(self.code == shard.choice[self.step], -0.5 * margin**2, special.log_ndtr(margin))
        return np.bincount(self.journey, terms, coefficients.shape[1])

    def score(self, shard, coefficients, winner_utility):
        """The gradient of `log_density`, of shape (journeys, coefficients)."""
        margin = winner_utility[self.step] - self.means(coefficients)
        hazard = np.exp(-0.5 * margin**2 - special.log_ndtr(margin)) / np.sqrt(2 * np.pi)
        return self.by_journey(np.where(self.code == shard.choice[self.step], margin, -hazard)[:, None] * self.x)

    def by_journey(self, values):
        sums = np.zeros((self.journey.max() + 1, *values.shape[1:]))
        np.add.at(sums, self.journey, values)
        return sums
