"""Fit every candidate number of segments in every group, from several starts, side by side."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import special

from sojourn.modelling.shards import Shards
from sojourn.models.demand import first_stage
from sojourn.models.demand.cells import about, ask
from sojourn.models.demand.encoding import Encoding
from sojourn.models.demand.likelihood import Blocks, Fit, Problem
from sojourn.models.demand.pack import Block
from sojourn.models.demand.parameters import Parameters
from sojourn.models.demand.saved import Saved
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce
from sojourn.statistics.streams import generator

FIRST_SMOOTHING = 1.0
SPANS = (2.0, 4.0, 1.2, 8.0)  # of the starts' price effects, in units of the one-segment effect
ROUGH_TOLERANCE, ROUGH_EVALUATIONS = 0.02, 80  # enough to rank the starts
STRONG_EVIDENCE = 10.0  # the fall in BIC that it takes to leave an earlier run's number of segments


@dataclass(frozen=True)
class Search:
    """One group's fits."""

    group: str
    encoding: Encoding
    gram: Floats  # of the first stage
    first_penalty: Floats
    plain: Fit  # one segment, with price taken as exogenous
    candidates: list[Fit]
    chosen: Fit

    @property
    def problem(self) -> Problem:
        return Problem(self.group, self.encoding, self.chosen.segments, self.chosen.first)

    def parameters(self, fit: Fit) -> Parameters:
        return Parameters.of(self.encoding, fit.segments, fit.point, fit.first)


def search(
    job: DemandJob, blocks: Shards[Blocks], encodings: Mapping[str, Encoding], earlier: Mapping[str, Saved]
) -> list[Search]:
    quests = [partial(_begin, *named) for named in encodings.items()]
    begun = dict(zip(encodings, blocks.solve("single", quests, "Fitting one segment"), strict=True))
    singles = {group: Fit.of(arrays) for group, arrays in begun.items()}
    problems = [
        Problem(group, encoding, segments, singles[group].first)
        for group, encoding in encodings.items()
        for segments in job.spec.segments
        if segments > 1
    ]
    starts = [_starts(job, problem, singles[problem.group], earlier.get(problem.group)) for problem in problems]
    rough = [partial(_rough, problem, *start) for problem, some in zip(problems, starts, strict=True) for start in some]
    reached = iter(blocks.solve("starts", rough, "Trying starts for the segments") if rough else [])
    bests = [max((next(reached) for _ in some), key=lambda end: end["value"].item()) for some in starts]
    refined = [partial(_refine, *pair) for pair in zip(problems, bests, strict=True)]
    mixtures = blocks.solve("mixtures", refined, "Choosing the smoothing") if refined else []

    searches = []
    for group, arrays in begun.items():
        candidates = [singles[group]] if 1 in job.spec.segments else []
        candidates += [Fit.of(end) for problem, end in zip(problems, mixtures, strict=True) if problem.group == group]
        held = earlier[group].segments if group in earlier else 0
        chosen = min(candidates, key=lambda fit: fit.bic - STRONG_EVIDENCE * (fit.segments == held))
        plain = Fit.of({name: arrays[f"plain_{name}"] for name in Fit._fields})
        searches.append(Search(group, encodings[group], arrays["gram"], arrays["penalty"], plain, candidates, chosen))
    return searches


def uncorrected(found: Search) -> MapReduce[Blocks, Fit]:
    """The chosen model without the first stage's residual."""
    if found.chosen.segments == 1:
        return found.plain
    problem = Problem(found.group, found.encoding, found.chosen.segments, first_stage.NONE)
    fit, _ = yield from problem.fit(found.chosen.point[: -problem.segments], found.chosen.smoothing)
    return fit


def _begin(group: str, encoding: Encoding) -> MapReduce[Blocks, Arrays]:
    """The first stage, and one segment without and with its residual."""
    gram = yield from first_stage.gram_of(group)
    try:
        first_stage.require_variation(encoding, gram)
    except InputError as error:
        raise InputError(about(group, str(error))) from None
    bookings, exposure = yield from ask(group, _totals)
    start = np.zeros(encoding.baseline.width + 1)
    start[0] = np.log(bookings / exposure)
    smoothing = np.full(len(encoding.baseline.splines), FIRST_SMOOTHING)
    single = plain = yield from Problem(group, encoding, 1, first_stage.NONE).fit_and_smooth(start, smoothing)
    penalty = first_stage.NONE
    if encoding.instrument:
        penalty = first_stage.choose_penalty(encoding, gram)
        problem = Problem(group, encoding, 1, first_stage.fit(gram, penalty))
        single = yield from problem.fit_and_smooth(np.append(plain.point, 0), plain.smoothing)
    plain_arrays = {f"plain_{name}": value for name, value in plain._asdict().items()}
    return single._asdict() | plain_arrays | {"gram": gram, "penalty": penalty}


def _totals(block: Block) -> tuple[float, float]:
    return block.rows.bookings.sum(), np.exp(block.rows.log_exposure).sum()


def _starts(job: DemandJob, problem: Problem, single: Fit, earlier: Saved | None) -> list[tuple[Floats, Floats]]:
    """Points with their smoothing. An earlier fit of the same formulas is the only one needed."""
    if earlier and (carried := earlier.carried_to(problem.encoding, problem.segments)):
        return [carried]
    one = Parameters.of(problem.encoding, 1, single.point, single.first)
    smoothing = np.append(single.smoothing, np.full(len(problem.encoding.mix.splines), FIRST_SMOOTHING))
    key = (job.seed, zlib.crc32(problem.group.encode()), problem.segments)
    return [(_divided(problem, one, n, generator(*key, n)).point, smoothing) for n in range(job.spec.starts)]


def _divided(problem: Problem, one: Parameters, number: int, rng: Generator) -> Parameters:
    """Segments around one price effect, more or less far apart, which share the demand at the mean price."""
    mix, count, slope = problem.encoding.mix, problem.segments, one.price[0]
    places = np.linspace(0, 1, count) + rng.uniform(-0.3, 0.3, count) / count
    highest = max(slope, slope / 2)  # any higher could overflow at an outlying price
    price = highest - max(-slope, 0.5) * SPANS[number % len(SPANS)] * np.abs(places) ** 1.5
    odds = np.zeros((count, mix.width))
    for span in mix.spans if number else []:
        trend = np.linspace(-1, 1, span.stop - span.start)
        odds[:, span] = np.outer(rng.normal(0, 0.7, count), trend - trend @ mix.means[span])
    odds[:, 0] = -price - places
    baseline = one.baseline.copy()
    baseline[0] += slope - special.logsumexp(special.log_softmax(odds[:, 0]) + price)
    return Parameters(baseline, odds[:-1] - odds[-1], price, np.repeat(one.control, count), one.first)


def _rough(problem: Problem, start: Floats, smoothing: Floats) -> MapReduce[Blocks, Arrays]:
    end = yield from problem.climb(start, smoothing, tolerance=ROUGH_TOLERANCE, max_evaluations=ROUGH_EVALUATIONS)
    return {"point": end.point, "smoothing": smoothing, "value": np.nan_to_num(end.value, nan=-np.inf)}


def _refine(problem: Problem, rough: Arrays) -> MapReduce[Blocks, Arrays]:
    fit = yield from problem.fit_and_smooth(rough["point"], rough["smoothing"])
    return fit._asdict()
