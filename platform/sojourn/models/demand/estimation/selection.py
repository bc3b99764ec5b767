"""Fit every candidate number of segments in every group, side by side, and choose among them by BIC."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sojourn.modelling.shards import Shards
from sojourn.models.demand.data.groups import about_group, group_total
from sojourn.models.demand.data.shard import Block, Blocks
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.estimation import first_stage
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.models.demand.estimation.penalised import PenalisedFit, Problem
from sojourn.models.demand.estimation.starts import INITIAL_SMOOTHING, Start, mixture_starts
from sojourn.models.demand.fitted import GroupFit
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce

# These are enough to rank the starts.
SHORT_RUN_TOLERANCE = 0.02
SHORT_RUN_EVALUATIONS = 80
STRONG_EVIDENCE = 10.0  # the fall in BIC that it takes to leave an earlier run's number of segments
_REGRESSION = "plain_"  # begins the names of the Poisson regression's arrays in a checkpoint


@dataclass(frozen=True)
class Selection:
    """One group's candidate fits, and the one that was chosen."""

    group: str
    encoding: Encoding
    gram: Floats  # of the first stage
    first_stage_penalty: Floats
    regression: PenalisedFit  # the plain Poisson regression: one segment, with price taken as exogenous
    candidates: list[PenalisedFit]  # one for each of `spec.segments`
    chosen: PenalisedFit

    def problem(self, fit: PenalisedFit) -> Problem:
        """The problem that one of this group's fits solves."""
        return Problem(self.group, self.encoding, fit.segments, fit.first_stage)

    def parameters(self, fit: PenalisedFit) -> Parameters:
        """The parameters of one of this group's fits."""
        return Parameters.of(self.encoding, fit.segments, fit.point, fit.first_stage)


def select_models(
    job: DemandJob, blocks: Shards[Blocks], encodings: Mapping[str, Encoding], earlier: Mapping[str, GroupFit]
) -> list[Selection]:
    """Each group's selection, in the order of `encodings`. `earlier` has the groups of a run to start from."""
    computations = [partial(_fit_one_segment, group, encoding) for group, encoding in encodings.items()]
    results = dict(zip(encodings, blocks.solve("single", computations, "Fitting one segment"), strict=True))
    singles = {group: PenalisedFit.from_arrays(arrays) for group, arrays in results.items()}

    problems = [
        Problem(group, encoding, segments, singles[group].first_stage)
        for group, encoding in encodings.items()
        for segments in job.spec.segments
        if segments > 1
    ]
    starts = [mixture_starts(job, problem, singles[problem.group], earlier.get(problem.group)) for problem in problems]
    mixtures = _fit_mixtures(blocks, problems, starts)

    selections = []
    for group, arrays in results.items():
        candidates = [singles[group]] if 1 in job.spec.segments else []
        candidates += [fit for problem, fit in zip(problems, mixtures, strict=True) if problem.group == group]
        selection = Selection(
            group=group,
            encoding=encodings[group],
            gram=arrays["gram"],
            first_stage_penalty=arrays["penalty"],
            regression=PenalisedFit.from_arrays(arrays, _REGRESSION),
            candidates=candidates,
            chosen=min(candidates, key=partial(_criterion, earlier.get(group))),
        )
        selections.append(selection)
    return selections


def fit_uncorrected(selection: Selection) -> MapReduce[Blocks, PenalisedFit]:
    """The fit of the chosen model without the first stage's residual, which takes price as exogenous."""
    chosen = selection.chosen
    if chosen.segments == 1:
        return selection.regression
    problem = Problem(selection.group, selection.encoding, chosen.segments, first_stage.NONE)
    without_control = chosen.point[: -chosen.segments]
    fit, _ = yield from problem.fit(without_control, chosen.smoothing)
    return fit


def _criterion(earlier: GroupFit | None, fit: PenalisedFit) -> float:
    """BIC, with a head start for the number of segments that an earlier run chose."""
    if earlier and fit.segments == earlier.segments:
        return fit.bic - STRONG_EVIDENCE
    return fit.bic


def _fit_one_segment(group: str, encoding: Encoding) -> MapReduce[Blocks, Arrays]:
    """The first stage, and one segment without and with its residual."""
    gram = yield from first_stage.gram_matrix(group)
    try:
        first_stage.require_variation(encoding, gram)
    except InputError as error:
        raise InputError(about_group(group, str(error))) from None

    bookings, exposure = yield from group_total(group, _bookings_and_exposure)
    start = np.zeros(encoding.baseline.width + 1)
    start[0] = np.log(bookings / exposure)
    smoothing = np.full(len(encoding.baseline.splines), INITIAL_SMOOTHING)
    regression = yield from Problem(group, encoding, 1, first_stage.NONE).fit_and_smooth(start, smoothing)

    single = regression
    penalty = first_stage.NONE
    if encoding.instrument:
        penalty = first_stage.choose_penalty(encoding, gram)
        problem = Problem(group, encoding, 1, first_stage.fit(gram, penalty))
        single = yield from problem.fit_and_smooth(np.append(regression.point, 0), regression.smoothing)
    return single.to_arrays() | regression.to_arrays(_REGRESSION) | {"gram": gram, "penalty": penalty}


def _bookings_and_exposure(block: Block) -> tuple[float, float]:
    return block.rows.bookings.sum(), np.exp(block.rows.log_exposure).sum()


def _fit_mixtures(
    blocks: Shards[Blocks], problems: Sequence[Problem], starts: Sequence[list[Start]]
) -> list[PenalisedFit]:
    """The fit of each problem: a short run from each of its starts, then a full one from the best of those."""
    if not problems:
        return []
    short_runs = [
        partial(_short_run, problem, start) for problem, own in zip(problems, starts, strict=True) for start in own
    ]
    ends = iter(blocks.solve("starts", short_runs, "Trying starts for the segments"))
    full_runs = []
    for problem, own in zip(problems, starts, strict=True):
        own_ends = [next(ends) for _ in own]
        best = max(own_ends, key=lambda end: end["value"].item())
        full_runs.append(partial(_full_run, problem, Start(best["point"], best["smoothing"])))
    results = blocks.solve("mixtures", full_runs, "Choosing the smoothing")
    return [PenalisedFit.from_arrays(arrays) for arrays in results]


def _short_run(problem: Problem, start: Start) -> MapReduce[Blocks, Arrays]:
    optimum = yield from problem.maximise(
        start.point, start.smoothing, tolerance=SHORT_RUN_TOLERANCE, max_evaluations=SHORT_RUN_EVALUATIONS
    )
    return {"point": optimum.point, "smoothing": start.smoothing, "value": np.nan_to_num(optimum.value, nan=-np.inf)}


def _full_run(problem: Problem, start: Start) -> MapReduce[Blocks, Arrays]:
    fit = yield from problem.fit_and_smooth(start.point, start.smoothing)
    return fit.to_arrays()
