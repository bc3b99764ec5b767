"""Starting values for a mixture of several segments: from an earlier run, or else from the fit with one."""

import zlib
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from sojourn.models.demand.encoding.basis import Basis
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.models.demand.estimation.penalised import PenalisedFit, Problem
from sojourn.models.demand.fitted import GroupFit
from sojourn.schemas.demand import DemandJob
from sojourn.statistics.arrays import Floats
from sojourn.statistics.streams import generator

INITIAL_SMOOTHING = 1.0
PRICE_RANGES = (2.0, 4.0, 1.2, 8.0)  # of each start's price effects, in units of the one-segment effect


class Start(NamedTuple):
    """Where an optimisation begins."""

    point: Floats
    smoothing: Floats


def mixture_starts(job: DemandJob, problem: Problem, single: PenalisedFit, earlier: GroupFit | None) -> list[Start]:
    """`spec.starts` starts around the `single` segment's fit. An earlier fit of the same formulas replaces them all."""
    if earlier and (start := warm_start(earlier, problem.encoding, problem.segments)):
        return [start]
    one_segment = Parameters.of(problem.encoding, 1, single.point, single.first_stage)
    smoothing = np.append(single.smoothing, np.full(len(problem.encoding.mix.splines), INITIAL_SMOOTHING))
    starts = []
    for number in range(job.spec.starts):
        rng = generator(job.seed, zlib.crc32(problem.group.encode()), problem.segments, number)
        starts.append(Start(_split_segment(problem, one_segment, number, rng).point, smoothing))
    return starts


def warm_start(earlier: GroupFit, encoding: Encoding, segments: int) -> Start | None:
    """An earlier run's fit on the scales of new data; None if it lacks these segments or had other formulas."""
    if segments not in earlier.candidates or _structure(encoding) != _structure(earlier.encoding):
        return None
    old = earlier.parameters(segments)
    price_ratio = encoding.mean_price / earlier.encoding.mean_price
    converted = Parameters(
        baseline=_change_of_basis(earlier.encoding.baseline, encoding.baseline) @ old.baseline,
        mix=old.mix @ _change_of_basis(earlier.encoding.mix, encoding.mix).T,
        price=old.price * price_ratio,
        control=old.control * price_ratio,
        first_stage=old.first_stage,
    )
    return Start(converted.point, np.array(earlier.candidates[segments].smoothing))


def _split_segment(problem: Problem, one: Parameters, number: int, rng: Generator) -> Parameters:
    """Segments around one price effect, more or less far apart, which share the demand at the mean price."""
    mix = problem.encoding.mix
    segments = problem.segments
    effect = one.price[0]

    positions = np.linspace(0, 1, segments) + rng.uniform(-0.3, 0.3, segments) / segments
    highest = max(effect, effect / 2)  # any higher could overflow at an outlying price
    price_range = max(-effect, 0.5) * PRICE_RANGES[number % len(PRICE_RANGES)]
    price = highest - price_range * np.abs(positions) ** 1.5

    log_odds = np.zeros((segments, mix.width))
    if number > 0:  # the first start has constant shares, and the others a random trend along each spline
        for span in mix.spans:
            trend = np.linspace(-1, 1, span.stop - span.start)
            log_odds[:, span] = np.outer(rng.normal(0, 0.7, segments), trend - trend @ mix.means[span])
    log_odds[:, 0] = -price - positions

    baseline = one.baseline.copy()
    baseline[0] += effect - special.logsumexp(special.log_softmax(log_odds[:, 0]) + price)
    return Parameters(baseline, log_odds[:-1] - log_odds[-1], price, np.repeat(one.control, segments), one.first_stage)


def _structure(encoding: Encoding) -> list[object]:
    """What two encodings must share for the coefficients of one to start the other."""
    bases = (encoding.baseline, encoding.mix)
    splines = [[spline.terms for spline in basis.splines] for basis in bases]
    formulas = [basis.design.formula for basis in bases]
    return [splines, formulas, encoding.instrument is None]


def _change_of_basis(old: Basis, new: Basis) -> Floats:
    """The matrix from old coefficients to new ones. Terms are matched by name, and a new level starts at zero."""
    is_same_term = np.equal.outer(np.array(new.terms, object), np.array(old.terms, object))
    return np.linalg.solve(new.to_user_scale(), is_same_term @ old.to_user_scale())
