"""Run the chains: for how long, and from where."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from sojourn.kernels.journey.layout import Tiles
from sojourn.modelling import convergence
from sojourn.modelling.sampler import Schedule
from sojourn.modelling.shards import Chains, Progress, Shards
from sojourn.models.journey.data.log import Log
from sojourn.models.journey.data.shard import pack
from sojourn.models.journey.data.subsample import Subsample
from sojourn.models.journey.data.tiles import to_tiles
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.models.journey.estimates.estimates import population_means
from sojourn.models.journey.estimation.sampler import sampler
from sojourn.models.journey.estimation.start import StartingCounts
from sojourn.models.journey.estimation.state import Latent, Moves, Params, Structure
from sojourn.models.journey.fitted import PosteriorDraws
from sojourn.statistics.arrays import Draws, Floats


class Lengths(NamedTuple):
    """The default sweeps of warm-up and draws of a chain, and how often both may double."""

    warmup: int
    draws: int
    doublings: int


# Either of the first two comes to about 20,000 sweeps at most.
COLD = Lengths(250, 1000, 4)
WARM = Lengths(60, 240, 6)  # from an earlier fit or a pilot
ABLATION = COLD._replace(doublings=0)
PILOT_SWEEPS = 400
PILOT_DRAWS = 16
PILOT_SHARE = 1 / 3  # of the journeys, at most; a larger pilot would save little


@dataclass(frozen=True)
class ChainRunner:
    """Runs chains on the fitted journeys, for the model itself and for its ablations."""

    sample: Subsample
    fitted: Shards[Log]  # the fitted journeys
    subsampled: Shards[Log]  # those of the customers that `sample` needs
    progress: Progress

    @contextmanager
    def run(self, name: str, encoding: Encoding, earlier: PosteriorDraws | None) -> Iterator[Chains[Latent, Params]]:
        """The finished chains, whose latent variables can be saved while the block lasts.

        A large fit with nothing `earlier` starts from a pilot fit of the subsample, whose sweeps cost far less.
        """
        fit = self.sample.job.fit
        if not earlier and self.sample.training_share <= PILOT_SHARE:
            self.progress.say(f"First a pilot fit of about {self.sample.journeys:,} journeys.")
            training = self.subsampled.derive(self.sample.training)
            schedule = Schedule(fit.chains, PILOT_SWEEPS, PILOT_DRAWS)
            with self._sample(f"{name}-pilot", training, encoding, None, schedule) as pilot:
                earlier = PosteriorDraws.thinned(encoding, pilot.draws)
        lengths = WARM if earlier else COLD
        if encoding.withheld:
            lengths = ABLATION
        schedule = convergence.schedule(fit, *lengths, partial(_watched, encoding))
        with self._sample(name, self.fitted, encoding, earlier, schedule) as chains:
            yield chains

    @contextmanager
    def _sample(
        self, name: str, logs: Shards[Log], encoding: Encoding, earlier: PosteriorDraws | None, schedule: Schedule
    ) -> Iterator[Chains[Latent, Params]]:
        structure = replace(structure_of(encoding, schedule.warmup), moves=Moves(merge_contexts=not earlier))
        with logs.derive(partial(_packed, encoding, self.sample)).kept() as shards:
            with self.progress.task("Packing journeys"):
                start = shards.total(partial(StartingCounts.of, structure))
            yield shards.sample(name, sampler(structure, start, earlier.draws if earlier else None), schedule)


def structure_of(encoding: Encoding, tuning: int) -> Structure:
    """The sampler's settings for an encoding, with `tuning` sweeps of warm-up."""
    return Structure(
        size=len(encoding.terms),
        intercepts=len(encoding.intercepts),
        contexts=encoding.spec.contexts,
        customer_effects=encoding.spec.customer_effects,
        query=encoding.query,
        filter_levels=len(encoding.filter_levels),
        to_user_scale=encoding.to_user_scale[:-1, :-1],
        tuning=tuning,
    )


def _packed(encoding: Encoding, sample: Subsample, log: Log) -> Tiles:
    is_open = log.is_open(sample.log_end, sample.job.journeys.gap)
    return to_tiles(pack(encoding, log, encoding.browse(log), is_open))


def _watched(encoding: Encoding, draws: Draws) -> Floats:
    """The quantities whose convergence ends the chains: the mean preferences, and η if the model has it."""
    means = population_means(encoding, draws)
    return means if encoding.first_rank is not None else means[..., :-1]
