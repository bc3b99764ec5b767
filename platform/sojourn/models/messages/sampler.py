"""Stage II's Markov chain: the Gibbs update, and before it a jump for each stage whose outcome is rare.

At such a stage ω says far more about the effects than the data do, so Gibbs alone creeps. The jump is a Metropolis
step with ω integrated out, proposed from the Gaussian approximation at the mode. It needs no Pólya-Gamma draw.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.modelling.sampler import Sampler, Step
from sojourn.models.messages.cells import Cells, Integers, Sums, augmented_sums
from sojourn.models.messages.effects import Effects, Spreads
from sojourn.models.messages.gibbs import State, record, update
from sojourn.models.messages.quadratic import Quadratic
from sojourn.statistics.arrays import Floats

RARE = 0.15  # the rate of passing, or of failing, below which a stage gets jumps
SCATTERING = 20  # updates that part the chains' starts


class Chain(NamedTuple):
    state: State
    proposal: Effects  # for the next jump


def rare_stages(depths: Integers) -> list[int]:
    """`depths` counts the sends that passed 0, 1, ... stages."""
    faced = depths[::-1].cumsum()[::-1]
    return [stage for stage, rate in enumerate(faced[1:] / faced[:-1]) if min(rate, 1 - rate) < RARE]


def sampler(approximation: Quadratic, mode: State, rare: Sequence[int]) -> Sampler[Cells, tuple[()], Chain]:
    """Each chain starts at its own draw from the posterior with the likelihood replaced by `approximation`."""
    jumps = Step(partial(_likelihood_gains, rare), partial(jump, approximation, rare))
    gibbs = Step(_augmented, partial(_redraw, approximation))
    return Sampler(partial(_start, approximation, mode), _no_latents, [jumps, gibbs] if rare else [gibbs], _record)


def propose(approximation: Quadratic, state: State, rng: Generator) -> Chain:
    return Chain(state, approximation.solve(_uncorrelated(state.spreads), rng))


def jump(approximation: Quadratic, rare: Sequence[int], chain: Chain, gains: Floats, rng: Generator) -> Chain:
    """Accept or refuse the proposal, stage by stage, given how much it raises the log likelihood of each."""
    (effects, spreads), structure = chain.state, approximation.structure

    def missed(candidate: Effects) -> float:
        """The log prior less the log density of the proposal, but for a constant."""
        vectors = approximation.spelled_out(candidate)
        quadratic = (vectors * (approximation.gradient - approximation.times(vectors) / 2)).sum()
        return float(
            structure.log_prior(candidate, spreads) - structure.log_prior(candidate, _uncorrelated(spreads)) - quadratic
        )

    for stage, gain in zip(rare, gains, strict=True):
        trial = Effects(*(part.copy() for part in effects))
        for part, proposed in zip(trial, chain.proposal, strict=True):
            part[stage] = proposed[stage]
        if rng.standard_exponential() > missed(effects) - missed(trial) - gain:
            effects = trial
    return chain._replace(state=State(effects, spreads))


def _uncorrelated(spreads: Spreads) -> Spreads:
    """Only Σ ties the stages together, so without its correlations each stage has a proposal of its own."""
    return spreads._replace(intercepts=np.diag(np.diag(spreads.intercepts)))


def _likelihood_gains(rare: Sequence[int], cells: Cells, latent: tuple[()], chain: Chain, rng: Generator) -> Floats:
    return np.array(
        [cells.log_likelihood(chain.proposal, s) - cells.log_likelihood(chain.state.effects, s) for s in rare]
    )


def _augmented(cells: Cells, latent: tuple[()], chain: Chain, rng: Generator) -> Sums:
    return augmented_sums(chain.state.effects, cells, rng)


def _redraw(approximation: Quadratic, chain: Chain, sums: Sums, rng: Generator) -> Chain:
    return propose(approximation, update(Quadratic.of(approximation.structure, sums), chain.state, rng), rng)


def _start(approximation: Quadratic, state: State, rng: Generator) -> Chain:
    for _ in range(SCATTERING):
        state = update(approximation, state, rng)
    return propose(approximation, state, rng)


def _no_latents(cells: Cells, chain: Chain, rng: Generator) -> tuple[()]:
    """ω is drawn afresh in every sweep, so the workers keep nothing."""
    return ()


def _record(chain: Chain) -> dict[str, Floats]:
    return record(chain.state)
