"""Run the chains: how long, and from where."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from sojourn.kernels.journey.layout import Tiles
from sojourn.modelling import convergence
from sojourn.modelling.sampler import Schedule
from sojourn.modelling.shards import Chains, Progress, Shards
from sojourn.models.journey import posterior
from sojourn.models.journey.encoding import Encoding
from sojourn.models.journey.log import Log
from sojourn.models.journey.pack import pack
from sojourn.models.journey.sampler import Start, sampler
from sojourn.models.journey.samples import Sample
from sojourn.models.journey.snapshot import Snapshot
from sojourn.models.journey.state import Moves, Structure
from sojourn.models.journey.tiles import deal

# Sweeps of warm-up, draws, and how often both may double. Either way that comes to about 20,000 sweeps.
COLD, WARM = (250, 1000, 4), (60, 240, 6)
PILOT_SWEEPS, PILOT_DRAWS = 400, 16
PILOT_SHARE = 1 / 3  # of the journeys, at most; a larger pilot would save little


@dataclass(frozen=True)
class Fitter:
    sample: Sample
    everyone: Shards[Log]  # the fitted journeys
    some: Shards[Log]  # those of the customers that `sample` needs
    progress: Progress

    @contextmanager
    def sampled(self, name: str, encoding: Encoding, earlier: Snapshot | None) -> Iterator[Chains]:
        """A large fit with nothing `earlier` starts from a pilot fit of a sample, whose sweeps cost far less."""
        fit = self.sample.job.fit
        if not earlier and self.sample.training_share <= PILOT_SHARE:
            self.progress.say(f"First a pilot fit of about {self.sample.journeys:,} journeys.")
            few, brief = self.some.derive(self.sample.training), Schedule(fit.chains, PILOT_SWEEPS, PILOT_DRAWS)
            with self._chains(f"{name}-pilot", few, encoding, None, brief) as pilot:
                earlier = Snapshot.of(encoding, pilot.draws)
        lengths = (*COLD[:2], 0) if encoding.withheld else WARM if earlier else COLD
        watched = slice(None if encoding.first_rank is not None else -1)
        schedule = convergence.schedule(
            fit, *lengths, lambda draws: posterior.population_means(encoding, draws)[..., watched]
        )
        with self._chains(name, self.everyone, encoding, earlier, schedule) as chains:
            yield chains

    @contextmanager
    def _chains(
        self, name: str, logs: Shards[Log], encoding: Encoding, earlier: Snapshot | None, schedule: Schedule
    ) -> Iterator[Chains]:
        structure = replace(structure_of(encoding, schedule.warmup), moves=Moves(join_twins=not earlier))
        with logs.derive(partial(_packed, encoding, self.sample)).kept() as shards:
            with self.progress.task("Packing journeys"):
                start = shards.total(partial(Start.of, structure))
            yield shards.sample(name, sampler(structure, start, earlier.draws if earlier else None), schedule)


def structure_of(encoding: Encoding, tuning: int) -> Structure:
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


def _packed(encoding: Encoding, sample: Sample, log: Log) -> Tiles:
    return deal(pack(encoding, log, encoding.browse(log), log.is_open(sample.log_end, sample.job.journeys.gap)))
