"""Run the chains; and if they disagree, as they do in different modes, run all again from the one that fits best."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.paths.layout import UNKNOWN
from sojourn.modelling import convergence
from sojourn.modelling.sampler import Schedule
from sojourn.modelling.shards import Chains, Progress, Shards
from sojourn.models.paths.data.shard import Shard
from sojourn.models.paths.data.visits import Visits
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.estimation.hamiltonian import ChainState
from sojourn.models.paths.estimation.particle_filter import ParticleFilter, prepare_draws
from sojourn.models.paths.estimation.sampler import sampler
from sojourn.models.paths.estimation.start import cold_start, count_choices, warm_start
from sojourn.models.paths.estimation.state import Latent, Params, each_draw, thin
from sojourn.models.paths.estimation.structure import Structure
from sojourn.models.paths.evaluate.scores import log_losses
from sojourn.models.paths.fitted import Fitted
from sojourn.schemas.paths import PathsFit
from sojourn.statistics.arrays import Draws, Floats
from sojourn.statistics.diagnostics import diagnose

WARMUP = 300
WARM_WARMUP = 60  # when the chains start from an earlier fit
DRAWS = 300
MAX_DOUBLINGS = 3
MAX_DOUBLED_STEPS = 800_000  # steps, times the factor by which the chains may grow
INITIAL_DRAWS = 3  # of the latent variables, before the first sweep
WARM_INITIAL_DRAWS = 50
RESTART_R_HAT = 1.1  # beyond it chains start again, in place of growing

# Chains are compared by their likelihood on about so many steps, at so many draws of each, with so many particles.
COMPARED_STEPS = 30_000
_COMPARED_DRAWS = 2
_COMPARED_PARTICLES = 128


class Lengths(NamedTuple):
    """The default length of a chain."""

    warmup: int
    draws: int
    doublings: int  # how often both may double


class Sampled(NamedTuple):
    """The outcome of `Sampling.run`."""

    chains: Chains[Latent, ChainState]
    abandoned: Floats | None  # if they are a second set, what the first predicted: (chain, draw, term)


def lengths(steps: float, warm: bool, sets: int = 1) -> Lengths:
    """The lengths for the first or second set of chains. A large log would take hours for each doubling."""
    doublings = int(np.clip(np.log2(MAX_DOUBLED_STEPS / steps / sets), 0, MAX_DOUBLINGS))
    return Lengths(WARM_WARMUP if warm else WARMUP, DRAWS, doublings)


@dataclass(frozen=True)
class Sampling:
    """The sampling stage of a fit."""

    encoding: Encoding
    structure: Structure
    shards: Shards[Shard]
    compared: Shards[Visits]  # some of the same customers, on whom chains are compared
    predictions: Callable[[Draws], Floats]  # the quantities whose R-hat is watched
    progress: Progress

    def run(self, fit: PathsFit, steps: int, earlier: Fitted | None) -> Sampled:
        """Run the chains over so many `steps`, from an `earlier` fit if there is one, and restart them at most once."""
        schedule = convergence.schedule(fit, *lengths(steps, bool(earlier), 1), self.predictions)
        if not fit.may_restart:
            return Sampled(self._sample("first", earlier, schedule), None)
        stopping_early = replace(schedule, enough=lambda draws: schedule.enough(draws) or self._disagree(draws))
        first = self._sample("first", earlier, stopping_early)
        if not self._disagree(first.draws):
            return Sampled(first, None)

        self.progress.say("The chains disagree, so all start again from the one that fits best.")
        best = self._best_chain(first.draws)
        abandoned = self.predictions(first.draws)
        second_schedule = convergence.schedule(fit, *lengths(steps, bool(earlier), 2), self.predictions)
        return Sampled(self._sample("second", best, second_schedule), abandoned)

    def _sample(self, name: str, earlier: Fitted | None, schedule: Schedule) -> Chains[Latent, ChainState]:
        choices = self.shards.total(partial(count_choices, self.structure.categories))
        start = partial(_start, self.encoding, self.structure, choices, earlier)
        initial_draws = WARM_INITIAL_DRAWS if earlier else INITIAL_DRAWS
        return self.shards.sample(name, sampler(self.structure, start, initial_draws, schedule.warmup), schedule)

    def _disagree(self, draws: Draws) -> bool:
        r_hat, _ = diagnose(self.predictions(draws))
        return bool((r_hat > RESTART_R_HAT).any())

    def _best_chain(self, draws: Draws) -> Fitted:
        """The chain with the highest likelihood, as a model to start from."""
        with self.progress.task("Comparing the chains"):
            losses = self.compared.total(
                partial(_negative_log_likelihoods, self.encoding, thin(draws, _COMPARED_DRAWS))
            )
        best = losses.reshape(len(draws["weights"]), -1).sum(axis=1).argmin()
        return Fitted.thinned(self.encoding, {name: values[[best]] for name, values in draws.items()})


def _start(encoding: Encoding, structure: Structure, choices: Floats, earlier: Fitted | None, rng: Generator) -> Params:
    cold = cold_start(structure, choices, rng)
    if earlier is None:
        return cold
    draws = each_draw(earlier.draws)
    return warm_start(encoding, cold, earlier.encoding, draws[rng.integers(len(draws))])


def _negative_log_likelihoods(encoding: Encoding, draws: Draws, visits: Visits) -> Floats:
    """One for each draw, with all that belongs to the customers integrated out."""
    choices = encoding.next_choices(visits)
    known = choices != UNKNOWN
    particle_filter = ParticleFilter(encoding, visits, horizon=known.astype(np.int64))
    losses = []
    for draw in prepare_draws(encoding, draws):
        forecasts = particle_filter.forecast([draw], _COMPARED_PARTICLES)
        losses.append(log_losses(forecasts.next, choices[known]).sum())
    return np.array(losses)
