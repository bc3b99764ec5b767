"""Stage II's Markov chain, after the paper's Algorithm 2. A sweep has two round trips:

1. An independence Metropolis-Hastings step for the effects of each stage whose outcome is rare. At such a stage ω says
   far more about the effects than the data do, so Gibbs alone mixes slowly. This step has ω integrated out, and its
   proposal is the Laplace approximation. With no rare stage it is left out.
2. The Gibbs step: the workers draw ω, and the coordinator draws the effects and their spreads (see `gibbs`).
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.modelling.sampler import Sampler, Step, Transition
from sojourn.models.messages.data.cells import Cells
from sojourn.models.messages.estimation.gibbs import gibbs_update
from sojourn.models.messages.estimation.likelihood import ResponseSums, augmented_sums, stage_log_likelihood
from sojourn.models.messages.estimation.parameters import Effects, Spreads, State
from sojourn.models.messages.estimation.quadratic import Quadratic
from sojourn.statistics.arrays import Arrays, Floats, Integers

RARE_RATE = 0.15  # the rate of passing, or of failing, below which a stage gets the independence step
START_UPDATES = 20  # Gibbs updates under the approximation, which take the chains' starts apart

NoLatents = tuple[()]  # ω is drawn afresh in every sweep, so the workers keep nothing


class Params(NamedTuple):
    """The global state of a chain."""

    state: State
    proposal: Effects  # for the next independence step


def rare_stages(depth_counts: Integers) -> list[int]:
    """The stages that few sends pass, or few fail. `depth_counts` has the sends that passed 0, 1, ... stages."""
    at_least = depth_counts[::-1].cumsum()[::-1]
    rates = at_least[1:] / at_least[:-1]
    return [stage for stage, rate in enumerate(rates) if min(rate, 1 - rate) < RARE_RATE]


def sampler(approximation: Quadratic, mode: State, rare: Sequence[int]) -> Sampler[Cells, NoLatents, Params]:
    """The chain. Each starts at its own draw from the posterior with the likelihood replaced by `approximation`."""
    steps: list[Step[Cells, NoLatents, Params]] = []
    if rare:
        steps.append(Step(partial(_log_likelihood_ratios, rare), partial(independence_step, approximation, rare)))
    steps.append(Step(_draw_omega, partial(_gibbs_step, approximation)))
    return Sampler(start=partial(_start, approximation, mode), start_latent=_no_latents, steps=steps, record=_record)


def with_proposal(approximation: Quadratic, state: State, rng: Generator) -> Params:
    """The state, with effects drawn from the approximation for the next independence step."""
    return Params(state, approximation.solve(_uncorrelated(state.spreads), rng))


def independence_step(
    approximation: Quadratic, rare: Sequence[int], params: Params, log_likelihood_ratios: Floats, rng: Generator
) -> Transition[Params]:
    """Accept or reject the proposal, stage by stage, given how much it raises the log likelihood of each."""
    effects, spreads = params.state
    log_prior = approximation.structure.log_prior

    def log_prior_over_proposal(candidate: Effects) -> float:
        vectors = approximation.vectors(candidate)
        quadratic = (vectors * (approximation.gradient - approximation.hessian_times(vectors) / 2)).sum()
        return float(log_prior(candidate, spreads) - log_prior(candidate, _uncorrelated(spreads)) - quadratic)

    accepted = 0
    for stage, log_likelihood_ratio in zip(rare, log_likelihood_ratios, strict=True):
        trial = Effects(*(part.copy() for part in effects))
        for part, proposed in zip(trial, params.proposal, strict=True):
            part[stage] = proposed[stage]
        log_ratio = log_prior_over_proposal(trial) - log_prior_over_proposal(effects) + log_likelihood_ratio
        if rng.standard_exponential() > -log_ratio:
            effects = trial
            accepted += 1
    return Transition(params._replace(state=State(effects, spreads)), {"independence": accepted / len(rare)})


def _uncorrelated(spreads: Spreads) -> Spreads:
    """Only Σ ties the stages together, so without its correlations each stage has a proposal of its own."""
    return spreads._replace(intercepts=np.diag(np.diag(spreads.intercepts)))


def _log_likelihood_ratios(
    rare: Sequence[int], cells: Cells, latent: NoLatents, params: Params, rng: Generator
) -> Floats:
    proposed = np.array([stage_log_likelihood(params.proposal, cells, stage) for stage in rare])
    current = np.array([stage_log_likelihood(params.state.effects, cells, stage) for stage in rare])
    ratios: Floats = proposed - current
    return ratios


def _draw_omega(cells: Cells, latent: NoLatents, params: Params, rng: Generator) -> ResponseSums:
    return augmented_sums(params.state.effects, cells, rng)


def _gibbs_step(approximation: Quadratic, params: Params, sums: ResponseSums, rng: Generator) -> Transition[Params]:
    updated = gibbs_update(Quadratic.of(approximation.structure, sums), params.state, rng)
    return Transition(with_proposal(approximation, updated.params, rng), updated.acceptance)


def _start(approximation: Quadratic, state: State, rng: Generator) -> Params:
    for _ in range(START_UPDATES):
        state = gibbs_update(approximation, state, rng).params
    return with_proposal(approximation, state, rng)


def _no_latents(cells: Cells, params: Params, rng: Generator) -> NoLatents:
    return ()


def _record(params: Params) -> Arrays:
    return params.state.record()
