"""Fit every candidate number of segments in every group, side by side, and choose among them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sojourn.modelling.shards import Shards
from sojourn.models.demand.data.groups import group_total
from sojourn.models.demand.data.shard import Block, Blocks
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.estimation import first_stage
from sojourn.models.demand.estimation.candidates import Selection
from sojourn.models.demand.estimation.choice import choose
from sojourn.models.demand.estimation.first_stage import Gram
from sojourn.models.demand.estimation.identification import identified_gram
from sojourn.models.demand.estimation.penalised import PenalisedFit, Problem
from sojourn.models.demand.estimation.starts import INITIAL_SMOOTHING, Start, mixture_starts
from sojourn.models.demand.fitted import GroupFit
from sojourn.schemas.demand import DemandJob
from sojourn.statistics.arrays import Arrays
from sojourn.statistics.mapreduce import MapReduce, run_map_reduce

# These are enough to rank the starts.
SHORT_RUN_TOLERANCE = 0.02
SHORT_RUN_EVALUATIONS = 80
_REGRESSION = "plain_"  # begins the names of the Poisson regression's arrays in a checkpoint


def select_models(
    job: DemandJob, blocks: Shards[Blocks], encodings: Mapping[str, Encoding], earlier: Mapping[str, GroupFit]
) -> list[Selection]:
    """Each group's selection, in the order of `encodings`. `earlier` has the groups of a run to start from."""
    fits_family = job.spec.family == "negative_binomial"
    computations = [partial(_fit_one_segment, group, encoding, fits_family) for group, encoding in encodings.items()]
    results = dict(zip(encodings, blocks.solve("single", computations, "Fitting one segment"), strict=True))
    singles = {group: PenalisedFit.from_arrays(arrays) for group, arrays in results.items()}

    problems = [
        Problem(group, encoding, segments, singles[group].first_stage, fits_family=fits_family).at(singles[group])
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
            fits_family=fits_family,
            gram=Gram(arrays["gram"], arrays.get("projections", np.empty((0, len(arrays["gram"]))))),
            first_stage_penalty=arrays["penalty"],
            regression=PenalisedFit.from_arrays(arrays, _REGRESSION),
            candidates=candidates,
            chosen=candidates[0],
        )
        earlier_segments = earlier[group].segments if group in earlier else None
        selections.append(run_map_reduce(choose(selection, singles[group], earlier_segments), blocks.total))
    return selections


def fit_uncorrected(selection: Selection) -> MapReduce[Blocks, PenalisedFit]:
    """The fit of the chosen model without the first stage's residual, which takes price as exogenous."""
    chosen = selection.chosen
    if chosen.segments == 1 and not selection.fits_family:
        return selection.regression
    problem = replace(selection.problem(chosen), first_stage=first_stage.NONE)
    without_control = chosen.point[: -chosen.segments]
    fit, _ = yield from problem.fit(without_control, chosen.smoothing)
    return fit


def _fit_one_segment(group: str, encoding: Encoding, fits_family: bool) -> MapReduce[Blocks, Arrays]:
    """The first stage, the plain Poisson regression, and one segment in the job's family with the residual."""
    gram = yield from identified_gram(group, encoding)

    bookings, exposure = yield from group_total(group, _bookings_and_exposure)
    start = np.zeros(encoding.baseline.width + 1)
    start[0] = np.log(bookings / exposure)
    smoothing = np.full(len(encoding.baseline.splines), INITIAL_SMOOTHING)
    problem = Problem(group, encoding, 1, first_stage.NONE, absorbed=np.zeros(encoding.absorbed_width))
    single = regression = yield from problem.fit_and_smooth(start, smoothing)

    problem = replace(problem.at(regression), fits_family=fits_family)
    start = regression.point
    penalty = first_stage.NONE
    if encoding.instrument:
        penalty = first_stage.choose_penalty(encoding, gram.matrix)
        problem = replace(problem, first_stage=first_stage.fit(gram, penalty))
        start = np.append(start, 0)
    if encoding.instrument or fits_family:
        single = yield from problem.fit_and_smooth(start, regression.smoothing)
    of_first_stage = {"gram": gram.matrix, "projections": gram.projections, "penalty": penalty}
    return single.to_arrays() | regression.to_arrays(_REGRESSION) | of_first_stage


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
        resumed = replace(problem, absorbed=best.get("absorbed", problem.absorbed))
        full_runs.append(partial(_full_run, resumed, Start(best["point"], best["smoothing"])))
    results = blocks.solve("mixtures", full_runs, "Choosing the smoothing")
    return [PenalisedFit.from_arrays(arrays) for arrays in results]


def _short_run(problem: Problem, start: Start) -> MapReduce[Blocks, Arrays]:
    optimum, absorbed = yield from problem.maximise(
        start.point, start.smoothing, tolerance=SHORT_RUN_TOLERANCE, max_evaluations=SHORT_RUN_EVALUATIONS
    )
    value = np.nan_to_num(optimum.value, nan=-np.inf)
    return {"point": optimum.point, "smoothing": start.smoothing, "value": value, "absorbed": absorbed}


def _full_run(problem: Problem, start: Start) -> MapReduce[Blocks, Arrays]:
    fit = yield from problem.fit_and_smooth(start.point, start.smoothing)
    return fit.to_arrays()
