"""The one-context journey model with customer effects against NumPyro's NUTS, on 10,000 journeys.

NUTS gets the same priors, non-centred effects, single precision and our likelihood: with each winner's utility as a
parameter, a gradient needs one Φ for each alternative and no quadrature.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
from benchmarks import peers
from benchmarks.journey_sweep import shop, sweeps
from jax.scipy.special import ndtr
from numpyro import distributions
from tests.journey.toy import INTERCEPTS

from sojourn.kernels.journey.layout import NOTHING, SIDE
from sojourn.models.journey.estimation.state import Moves

CUSTOMERS = 4000
ATTRIBUTES = 3
ROWS = 5


def model_of(structure, shard):
    """Pages and purchase decisions are two dense arrays, each padded to its most rows."""
    step_set = np.repeat(np.arange(len(shard.set_side)), np.diff(shard.set_steps))
    customer = np.repeat(shard.journey_customer, np.diff(shard.journey_sets))[step_set]
    priors = structure.priors
    size = structure.size

    def steps(name, kind, beta, rank):
        chosen = shard.set_intercept[step_set] == kind
        sets = step_set[chosen]
        choice = shard.choice[chosen]
        counts = np.diff(shard.set_rows)[sets]
        place = np.arange(counts.max())
        x = shard.x.T[np.minimum(shard.set_rows[sets, None] + place, shard.x.shape[1] - 1)]
        present = place < counts[:, None]
        own = beta[customer[chosen]]
        mean = own[:, kind, None] + (x[..., :-1] * own[:, None, INTERCEPTS:]).sum(axis=-1) + rank * x[..., -1]
        if shard.set_side[sets[0]] >= 0:
            mean = jnp.column_stack([mean, own[:, shard.set_side[sets[0]]]])
            present = np.column_stack([present, np.ones(len(sets), bool)])
            place = np.append(place, SIDE)
        won = np.flatnonzero(choice != NOTHING)
        winner_utility = numpyro.sample(
            name, distributions.ImproperUniform(distributions.constraints.positive, (), won.shape)
        )
        margin = jnp.zeros(len(sets)).at[won].set(winner_utility, unique_indices=True)[:, None] - mean
        terms = jnp.where(place == choice[:, None], -0.5 * margin**2, jnp.log(ndtr(margin) + 1e-30))
        numpyro.factor(f"{name} likelihood", jnp.where(present, terms, 0).sum())

    def model():
        shared = numpyro.sample("shared", distributions.Normal(0, priors.mean_sd).expand([size + 1]))
        sd = numpyro.sample("sd", distributions.HalfNormal(priors.scale_sd).expand([size]))
        root = sd[:, None] * numpyro.sample("correlations", distributions.LKJCholesky(size, 2))
        noise = numpyro.sample("noise", distributions.Normal().expand([CUSTOMERS, size]))
        steps("pages", 0, beta := shared[:-1] + noise @ root.T, shared[-1])
        steps("purchases", 2, beta, shared[-1])

    return model


def describe(params):
    population = params.population
    return [*population.centre, population.rank, *np.linalg.norm(population.root, axis=1)]


def main():
    peers.one_core()
    shape = {"rows": (ROWS, ROWS + 1), "pages": (1, 3), "max_journeys": 4}
    structure, shard, utilities = shop(CUSTOMERS, ATTRIBUTES, 1, kinds=1, sd=0.3, intercepts=(-1.6, 0.2, -1), **shape)
    print(f"{len(shard.journey_customer):,} journeys of {CUSTOMERS:,} customers, {utilities:,} utilities")
    ours, our_seconds = peers.timed_draws(sweeps(structure, shard, Moves()), describe, 300, 30)
    shared, sd = np.split(ours.mean(axis=0), [structure.size + 1])
    start = {"shared": shared, "sd": sd, "correlations": np.eye(structure.size)}
    start["noise"] = np.random.default_rng(0).standard_normal((CUSTOMERS, structure.size))
    theirs, seconds = peers.nuts(model_of(structure, shard), start, max_tree_depth=(6, 10))
    peers.compare("Rank and mean preferences", (ours[:, : len(shared)], our_seconds), (theirs["shared"], seconds))
    peers.compare("Customers' standard deviations", (ours[:, len(shared) :], our_seconds), (theirs["sd"], seconds))


if __name__ == "__main__":
    main()
