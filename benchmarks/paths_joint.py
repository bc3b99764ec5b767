"""A joint-distribution test of the paths sampler (Geweke 2004, in independent replicates).

Parameters, latents and choices are drawn from the model, and the sampler then sweeps. If every conditional is right,
all of them still follow the model, so any statistic's change has mean 0. Run: python -m benchmarks.paths_joint
"""

import numpy as np
import pandas as pd
from benchmarks import paths_plain as plain
from benchmarks.local import sweep

from sojourn.kernels.paths.layout import ENTRY, FRESH, IDLE
from sojourn.kernels.paths.ranks import from_ranks, to_ranks
from sojourn.models.paths import sampler
from sojourn.models.paths.coordinates import Coordinates
from sojourn.models.paths.hamiltonian import Tuning, at_rest
from sojourn.models.paths.pack import links
from sojourn.models.paths.state import Structure
from sojourn.schemas.paths import PathsSpec
from sojourn.statistics.streams import generator

CUSTOMERS, SLOTS, PILOTS = 48, 7, 6
LONG_AGO = 10**12  # sweeps; the tuning has then stopped
VARIANTS = {
    "two states, lags, heterogeneity": {},
    "three states": {"states": 3},
    "moderate priors": {"prior": "moderate", "switching_prior": "moderate"},
    "switching by session": {"switching": "session"},
    "switching by customer": {"switching": "customer"},
    "latent classes": {"latent_classes": True},
    "no lag": {"lag": False, "current_page": False},
    "no heterogeneity": {"states": 3, "heterogeneity": False},
    "plain probit": {"states": 1, "lag": False, "heterogeneity": False},
}


def small_structure(categories=2, **keys):
    return Structure(PathsSpec(**{"prior": "weak", "switching_prior": "weak"} | keys), categories, 2, 1, CUSTOMERS)


def random_script(structure, rng):
    """Histories of unequal length, with visits of one to four views."""
    between, within = links(structure.spec)
    link, landing = np.full((CUSTOMERS, SLOTS), IDLE), np.zeros((CUSTOMERS, SLOTS))
    for customer in range(CUSTOMERS):
        slots = []
        while len(slots) < SLOTS:
            first = (between if slots else FRESH, 1)
            slots += [(ENTRY, 0)] * structure.spec.lag + [first] + [(within, 0)] * rng.integers(4)
        length = rng.integers(2, SLOTS + 1)
        link[customer, :length], landing[customer, :length] = zip(*slots[:length], strict=True)
    x = np.stack([np.ones(link.shape), rng.normal(0, 0.7, link.shape)], axis=-1)
    return plain.Script(
        link, rng.integers(structure.categories, size=link.shape), landing, x, rng.normal(0, 0.5, (CUSTOMERS, 1))
    )


def statistics(structure, script, params, deviations, history):
    steps, state, scaled = script.link >= FRESH, history.states, params.weights / structure.prior_sd
    errors = np.take_along_axis(plain.errors(structure, params, script, deviations, history), state[..., None, None], 2)
    whitened = np.linalg.solve(np.linalg.cholesky(params.covariance)[state], errors.swapaxes(2, 3))[..., 0]
    found = {"errors": whitened[steps].mean(), "errors²": (whitened[steps] ** 2).mean()}
    found["errors, crossed"] = (whitened[steps][:, 0] * whitened[steps][:, 1]).mean()
    found["errors, lagged"] = (whitened[:, 1:] * whitened[:, :-1])[steps[:, 1:] & steps[:, :-1]].mean()
    found["errors by utility before"] = (whitened[:, 1:] * np.tanh(history.utilities[:, :-1]))[steps[:, 1:]].mean()
    groups = {
        "Γ": slice(structure.covariates),
        "Φ": structure.lags,
        "pages": structure.pages,
        "Π": structure.interactions,
    }
    groups |= {f"A{block}": structure.loading(block) for block in range(len(structure.blocks) - 1)}
    for name, columns in groups.items():
        if scaled[..., columns].size:
            found |= {name: scaled[..., columns].mean(), f"{name}²": (scaled[..., columns] ** 2).mean()}
    sd = np.sqrt(params.covariance[:, 1, 1])
    correlation = params.covariance[:, 0, 1] / sd
    found |= {"log sd": np.log(sd).mean(), "log sd²": (np.log(sd) ** 2).mean()}
    found |= {"correlation": correlation.mean(), "correlation²": (correlation**2).mean()}
    if structure.spec.lag:
        found["entries²"] = (history.utilities[script.link == ENTRY] ** 2).mean()
    for block, (low, high) in enumerate(zip(structure.blocks, structure.blocks[1:], strict=False)):
        found[f"η{block}²"] = (deviations[..., low:high] ** 2).mean()
    if structure.states > 1:
        starts, jumps = history.counts[:, -1], history.counts[:, :-1]
        found["switches"] = (state[:, 1:] != state[:, :-1])[steps[:, 1:] & steps[:, :-1]].mean()
        found |= {"jumps": np.log1p(jumps).mean(), "time²": (history.time**2).mean(), "starts²": (starts**2).mean()}
        found |= {"starts by ν": (starts * params.shares[-1]).mean(), "shares²": (params.shares**2).mean()}
        found["jumps by θ"] = (np.log1p(jumps.sum(axis=2)) * np.log(params.rate_scale)).mean()
        for name in ("rate_scale", "rate_shape", "concentration"):
            found[f"log {name}"] = np.log(getattr(params, name)).mean()
    return found


def replicate(structure, script, rng):
    """Everything drawn from the model: its statistics, and the same as the sampler holds it between sweeps."""
    params = plain.draw_params(structure, rng)
    people = plain.draw_people(structure, params, CUSTOMERS, rng)
    history = plain.play(structure, params, script, people, rng)
    shard, latent = plain.for_sampler(script, people, history)
    to_ranks(shard.tiles, structure.population(params), *latent[:3])
    return statistics(structure, script, params, people.deviations, history), params, shard, latent


def fixed_tuning(structure, script, gibbs, rng):
    """From replicates of its own: a metric that followed the one being tested would bias the test."""
    curvatures = []
    for _ in range(PILOTS):
        _, params, shard, latent = replicate(structure, script, rng)
        curvatures.append(sweep(gibbs, [shard], [latent], at_rest(structure, params, rng), rng).tuning.curvature)
    curvature = np.mean(curvatures, axis=0)
    return Tuning(curvature, np.linalg.inv(np.linalg.cholesky(curvature)), 0.25, 0.5)


def z_scores(structure, replicates, sweeps, seed=0):
    rng, gibbs = generator(seed), sampler.sampler(structure, None, 0, 0)
    script, changes, taken = random_script(structure, rng), [], []
    tuning = fixed_tuning(structure, script, gibbs, rng)
    for _ in range(replicates):
        before, params, shard, latent = replicate(structure, script, rng)
        chain = at_rest(structure, params._replace(sweeps=LONG_AGO), rng)._replace(tuning=tuning)
        for _ in range(sweeps):
            chain = sweep(gibbs, [shard], [latent], chain, rng)
            taken.append(np.allclose(chain.flight.position, Coordinates(structure).position(chain.params)))
        from_ranks(shard.tiles, structure.population(chain.params), *latent[:3])
        after = statistics(structure, script, chain.params, *plain.from_sampler(latent, SLOTS))
        changes.append({name: after[name] - before[name] for name in before})
    assert np.mean(taken) > 0.3, "too few Hamiltonian moves are taken for the test to cover them"
    changes = pd.DataFrame(changes)
    return (changes.mean() / changes.sem()).loc[changes.std() > 0]


def main():
    for number, (name, keys) in enumerate(VARIANTS.items()):
        z = z_scores(small_structure(3, **keys), 300 if number else 2000, 6)
        spread, worst = np.sqrt((z**2).mean()), z.abs().idxmax()
        print(f"{name}: {len(z)} statistics, root mean square z {spread:.2f}, furthest {z[worst]:.2f} ({worst})")


if __name__ == "__main__":
    main()
