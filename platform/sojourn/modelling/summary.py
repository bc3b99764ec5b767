"""The keys that every model has in the `fit` of summary.json. A model's own type adds to them."""

from typing import Literal, NamedTuple, NotRequired, TypedDict

import numpy as np

from sojourn.modelling.convergence import Convergence
from sojourn.modelling.estimates import divergent_draws
from sojourn.modelling.shards import Chains

Estimator = Literal["mcmc", "maximum_likelihood", "gmm"]


class Sizes(NamedTuple):
    """How much data a fit had, counted in what its likelihood is a product over."""

    unit: str  # a plural noun, such as "journeys"
    fitted: int
    held_out: int


class FitSummary(TypedDict):
    """The summary's `fit`. What only chains have is None for an optimiser.

    A run of format 1 may lack any key but `converged`, so code that reads a stored run must not count on the others.
    """

    converged: bool
    estimator: Estimator
    observation_unit: str
    observations: int
    observations_held_out: int
    chains: int | None
    warmup: int | None
    draws: int | None  # kept from each chain
    thin: int | None
    max_r_hat: float | None
    min_ess: float | None
    divergences: int | None  # among the kept draws; None too for a sampler with no Hamiltonian step
    seconds: NotRequired[float]  # the pipeline adds it


def of_optimum(estimator: Estimator, converged: bool, sizes: Sizes) -> FitSummary:
    """The summary of a fit by optimisation."""
    return {
        "converged": converged,
        "estimator": estimator,
        "observation_unit": sizes.unit,
        "observations": sizes.fitted,
        "observations_held_out": sizes.held_out,
        "chains": None,
        "warmup": None,
        "draws": None,
        "thin": None,
        "max_r_hat": None,
        "min_ess": None,
        "divergences": None,
    }


def of_chains(chains: Chains, convergence: Convergence, sizes: Sizes) -> FitSummary:
    """The summary of a fit by Markov chains, given `convergence.verdict`."""
    count, draws = next(iter(chains.draws.values())).shape[:2]
    return {
        **of_optimum("mcmc", convergence["converged"], sizes),
        "chains": count,
        "warmup": chains.warmup,
        "draws": draws,
        "thin": chains.thin,
        "max_r_hat": convergence["max_r_hat"],
        "min_ess": convergence["min_ess"],
        "divergences": int(np.sum(divergent_draws(chains))) if chains.diverging else None,
    }
