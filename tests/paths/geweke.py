"""A joint-distribution test of the paths sampler (Geweke 2004, in independent replicates).

Parameters, latents and choices are drawn from the model, and the sampler then sweeps. If every conditional is right,
all of them still follow the model, so any statistic's change has mean 0.
"""

import numpy as np
import pandas as pd
from tests.paths import reference

from sojourn.kernels.paths.layout import ENTRY, FRESH, IDLE
from sojourn.kernels.paths.ranks import from_ranks, to_ranks
from sojourn.modelling.sweeps import sweep
from sojourn.models.paths.data.shard import links
from sojourn.models.paths.estimation import priors, sampler
from sojourn.models.paths.estimation.coordinates import Coordinates
from sojourn.models.paths.estimation.hamiltonian import Adaptation, initial_state
from sojourn.models.paths.estimation.state import to_population
from sojourn.models.paths.estimation.structure import Structure
from sojourn.schemas.paths import PathsSpec
from sojourn.statistics.streams import generator

CUSTOMERS = 48
SLOTS = 7
PILOT_REPLICATES = 6
MANY_SWEEPS = 10**12  # sweeps; the adaptation has then stopped
# The statistics that some variants hold fixed. Any other that never changes shows a draw that is not made.
MAY_BE_CONSTANT = {"log rate_shape", "log concentration", "jumps", "jumps by θ", "time²", "switches", "starts²"}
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


def random_exogenous(structure, rng):
    """Histories of unequal length, with visits of one to four views."""
    between, within = links(structure.spec)
    link = np.full((CUSTOMERS, SLOTS), IDLE)
    landing = np.zeros((CUSTOMERS, SLOTS))
    for customer in range(CUSTOMERS):
        slots = []
        while len(slots) < SLOTS:
            first = (between if slots else FRESH, 1)
            if structure.spec.lag:
                slots.append((ENTRY, 0))
            slots += [first] + [(within, 0)] * rng.integers(4)
        length = rng.integers(2, SLOTS + 1)
        link[customer, :length], landing[customer, :length] = zip(*slots[:length], strict=True)
    x = np.stack([np.ones(link.shape), rng.normal(0, 0.7, link.shape)], axis=-1)
    return reference.Exogenous(
        link, rng.integers(structure.categories, size=link.shape), landing, x, rng.normal(0, 0.5, (CUSTOMERS, 1))
    )


def statistics(structure, exogenous, params, deviations, history):
    """Scalar summaries of the parameters and the latent variables, by name."""
    steps = exogenous.link >= FRESH
    state = history.states
    scaled = params.weights / priors.weight_sd(structure)
    errors = np.take_along_axis(
        reference.errors(structure, params, exogenous, deviations, history), state[..., None, None], 2
    )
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
        found["entries²"] = (history.utilities[exogenous.link == ENTRY] ** 2).mean()
    for block, (low, high) in enumerate(zip(structure.blocks, structure.blocks[1:], strict=False)):
        found[f"η{block}²"] = (deviations[..., low:high] ** 2).mean()
    if structure.states > 1:
        starts = history.counts[:, -1]
        jumps = history.counts[:, :-1]
        found["switches"] = (state[:, 1:] != state[:, :-1])[steps[:, 1:] & steps[:, :-1]].mean()
        found |= {"jumps": np.log1p(jumps).mean(), "time²": (history.time**2).mean(), "starts²": (starts**2).mean()}
        found |= {"starts by ν": (starts * params.shares[-1]).mean(), "shares²": (params.shares**2).mean()}
        found["jumps by θ"] = (np.log1p(jumps.sum(axis=2)) * np.log(params.rate_scale)).mean()
        for name in ("rate_scale", "rate_shape", "concentration"):
            found[f"log {name}"] = np.log(getattr(params, name)).mean()
    return found


def replicate(structure, exogenous, rng):
    """Everything drawn from the model: its statistics, and the same as the sampler holds it between sweeps."""
    params = reference.draw_params(structure, rng)
    customers = reference.draw_customers(structure, params, CUSTOMERS, rng)
    history = reference.simulate(structure, params, exogenous, customers, rng)
    shard, latent = reference.for_sampler(exogenous, customers, history)
    to_ranks(shard.tiles, to_population(structure, params), *latent[:3])
    return statistics(structure, exogenous, params, customers.deviations, history), params, shard, latent


def fixed_adaptation(structure, exogenous, gibbs, rng):
    """From replicates of its own: a metric that followed the one being tested would bias the test."""
    curvatures = []
    for _ in range(PILOT_REPLICATES):
        _, params, shard, latent = replicate(structure, exogenous, rng)
        curvatures.append(
            sweep(gibbs, [shard], [latent], initial_state(structure, params, rng), rng).adaptation.curvature
        )
    curvature = np.mean(curvatures, axis=0)
    return Adaptation(curvature, np.linalg.inv(np.linalg.cholesky(curvature)), 0.25, 0.5)


def z_scores(structure, replicates, sweeps, seed=0):
    """The z score of each statistic's change over some sweeps, in independent replicates."""
    rng = generator(seed)
    gibbs = sampler.sampler(structure, None, 0, 0)
    exogenous = random_exogenous(structure, rng)
    changes = []
    accepted = []
    adaptation = fixed_adaptation(structure, exogenous, gibbs, rng)
    for _ in range(replicates):
        before, params, shard, latent = replicate(structure, exogenous, rng)
        chain = initial_state(structure, params._replace(sweeps=MANY_SWEEPS), rng)._replace(adaptation=adaptation)
        for _ in range(sweeps):
            chain = sweep(gibbs, [shard], [latent], chain, rng)
            accepted.append(np.allclose(chain.trajectory.position, Coordinates(structure).position(chain.params)))
        from_ranks(shard.tiles, to_population(structure, chain.params), *latent[:3])
        after = statistics(structure, exogenous, chain.params, *reference.from_sampler(latent, SLOTS))
        changes.append({name: after[name] - before[name] for name in before})
    assert np.mean(accepted) > 0.3, "too few Hamiltonian moves are accepted for the test to cover them"
    return to_z_scores(pd.DataFrame(changes))


def to_z_scores(changes):
    """Each statistic's mean change over its standard error, from a row of changes for each replicate."""
    not_finite = changes.columns[~np.isfinite(changes).all()]
    assert not_finite.empty, f"{list(not_finite)} are not finite in every replicate"
    constant = set(changes.columns[changes.std() == 0])
    assert constant <= MAY_BE_CONSTANT, f"{constant - MAY_BE_CONSTANT} never change"
    varying = changes.drop(columns=list(constant))
    return varying.mean() / varying.sem()
