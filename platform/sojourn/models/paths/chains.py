"""Run the chains; and if they disagree, as they do in different modes, run all again from the one that fits best."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from sojourn.kernels.paths.layout import UNKNOWN
from sojourn.modelling import convergence
from sojourn.modelling.sampler import Schedule
from sojourn.modelling.shards import Chains, Progress, Shards
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.forecasting import each_draw, forecasters, spread_positions
from sojourn.models.paths.outcomes import Outcomes
from sojourn.models.paths.pack import Shard
from sojourn.models.paths.sampler import sampler
from sojourn.models.paths.start import cold_start, count_choices, warm_start
from sojourn.models.paths.state import Params, Structure
from sojourn.models.paths.stored import Fitted
from sojourn.models.paths.surprise import choice_losses
from sojourn.models.paths.visits import Visits
from sojourn.schemas.paths import PathsFit
from sojourn.statistics.arrays import Draws, Floats
from sojourn.statistics.diagnostics import diagnose

WARMUP, WARM_WARMUP, DRAWS, DOUBLINGS = 300, 60, 300, 3
MAX_DOUBLED = 800_000  # steps, times the factor by which the chains may grow
SETTLING, WARM_SETTLING = 3, 50  # draws of the latents before the first sweep
APART = 1.1  # the R-hat beyond which chains start again, in place of growing
COMPARED_STEPS, _COMPARED_DRAWS, _PARTICLES = 30_000, 2, 128


def lengths(steps: float, warm: bool, sets: int = 1) -> tuple[int, int, int]:
    """Sweeps of warm-up, draws, and how often both may double. A large log would take hours for each doubling."""
    return WARM_WARMUP if warm else WARMUP, DRAWS, int(np.clip(np.log2(MAX_DOUBLED / steps / sets), 0, DOUBLINGS))


@dataclass(frozen=True)
class Sampling:
    encoding: Encoding
    structure: Structure
    shards: Shards[Shard]
    compared: Shards[Visits]  # some of the same customers
    predictions: Callable[[Draws], Floats]
    progress: Progress

    def run(self, fit: PathsFit, steps: int, earlier: Fitted | None) -> tuple[Chains, Floats | None]:
        """The chains; and if they are a second set, what the first predicted."""
        first, second = (convergence.schedule(fit, *lengths(steps, bool(earlier), n), self.predictions) for n in (1, 2))
        if not fit.may_restart:
            return self._sample("first", earlier, first), None
        watching = replace(first, enough=lambda draws: first.enough(draws) or self._are_apart(draws))
        chains = self._sample("first", earlier, watching)
        if not self._are_apart(chains.draws):
            return chains, None
        self.progress.say("The chains disagree, so all start again from the one that fits best.")
        with self.progress.task("Comparing the chains"):
            kept = spread_positions(chains.draws["weights"].shape[1], _COMPARED_DRAWS)
            few = {name: values[:, kept] for name, values in chains.draws.items()}
            losses = self.compared.total(partial(_losses, self.encoding, few))
        best = losses.reshape(fit.chains, -1).sum(axis=1).argmin()
        leader = Fitted.thinned(self.encoding, {name: values[[best]] for name, values in chains.draws.items()})
        abandoned = self.predictions(chains.draws)
        return self._sample("second", leader, second), abandoned

    def _sample(self, name: str, earlier: Fitted | None, schedule: Schedule) -> Chains:
        choices = self.shards.total(partial(count_choices, self.structure.categories))
        start = partial(_start, self.encoding, self.structure, choices, earlier)
        gibbs = sampler(self.structure, start, WARM_SETTLING if earlier else SETTLING, schedule.warmup)
        return self.shards.sample(name, gibbs, schedule)

    def _are_apart(self, draws: Draws) -> bool:
        return bool((diagnose(self.predictions(draws))[0] > APART).any())


def _start(encoding: Encoding, structure: Structure, choices: Floats, earlier: Fitted | None, rng: Generator) -> Params:
    cold = cold_start(structure, choices, rng)
    if earlier is None:
        return cold
    draws = each_draw(earlier.draws)
    return warm_start(encoding, cold, earlier.encoding, draws[rng.integers(len(draws))])


def _losses(encoding: Encoding, draws: Draws, visits: Visits) -> Floats:
    """Each draw's negative log likelihood, with all that belongs to the customers integrated out."""
    known = Outcomes.of(encoding, visits).choice != UNKNOWN
    return np.array(
        [choice_losses(encoding, visits, known, [one], _PARTICLES).sum() for one in forecasters(encoding, draws)]
    )
