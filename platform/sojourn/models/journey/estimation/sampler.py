"""The Markov chain of the journey model: the Gibbs sampler of Appendix C, with moves that help it to mix.

A sweep makes up to four round trips to the shards:

1. The shards draw each journey's context z, its latent utilities and each customer's effects μ. From their sums come
   m, η, θ, Σ, τ, the contexts' shares π and the query's parameters ω. See `gibbs`.
2. Each μ makes a Newton move. The likelihood's derivatives give a proposal for the global parameters. See `newton`.
3. The derivatives at that proposal decide whether it is accepted.
4. The shards draw the filters' utilities, from which come the filters' coefficients α.
"""

from functools import partial

import numpy as np

from sojourn.kernels.journey.layout import Tiles
from sojourn.modelling.sampler import Sampler, Step
from sojourn.models.journey.estimation import gibbs, newton
from sojourn.models.journey.estimation.likelihood import filter_sums, kernel_params, log_likelihood_derivatives
from sojourn.models.journey.estimation.start import (
    StartingCounts,
    initial_latent,
    initial_params,
    warm_latent,
    warm_params,
)
from sojourn.models.journey.estimation.state import Latent, Params, Structure
from sojourn.statistics.arrays import Arrays, Floats


def sampler(
    structure: Structure, counts: StartingCounts, earlier: Arrays | None = None
) -> Sampler[Tiles, Latent, Params]:
    """The Markov chain of the model. Given `earlier` draws, each chain starts from one of them."""
    steps: list[Step[Tiles, Latent, Params]] = [
        Step(
            broadcast=partial(gibbs.broadcast, structure),
            local=partial(gibbs.local_step, structure),
            update=partial(gibbs.global_step, structure),
        )
    ]
    if structure.moves.newton_local or structure.moves.newton_global:
        propose = partial(newton.propose, structure)
        steps.append(Step(log_likelihood_derivatives, propose, partial(newton.at_present, structure)))
    if structure.moves.newton_global:
        decide = partial(newton.decide, structure)
        steps.append(Step(log_likelihood_derivatives, decide, partial(newton.at_proposal, structure)))
    if structure.filter_levels:
        steps.append(Step(filter_sums, partial(gibbs.draw_filters, structure), partial(kernel_params, structure)))

    if earlier:
        return Sampler(partial(warm_params, structure, counts, earlier), partial(warm_latent, structure), steps, record)
    return Sampler(partial(initial_params, structure, counts), partial(initial_latent, structure), steps, record)


def record(params: Params) -> dict[str, Floats | float]:
    """What one draw keeps. The keys are part of the stored format, in checkpoints and in draws.npz."""
    population = params.population
    mixture = params.mixture
    return {
        "share": mixture.shares,
        "journeys": mixture.counts,
        "strength": mixture.strength,
        "discount": mixture.discount,
        "theta": population.preferences,
        "centre": population.centre,
        "spread": np.abs(population.context_sd),
        "covariance": population.root @ population.root.T,
        "eta": population.rank,
        "omega": params.query.location.astype(np.float32),
        "query_sd": params.query.sd,
        "query_weight": params.query.weight,
        "alpha": params.filters,
    }
