"""Choose the number of segments, so that noise beyond the family's own buys none.

Such noise inflates every gain in the log likelihood. So BIC takes the log likelihood over Pearson's dispersion, as
quasi-likelihood does. That misses a shock which all rows of a cluster share, so more segments must also pass a
likelihood ratio test, scaled by the design effect of the price (Rao and Scott's first-order correction).
"""

import itertools
import math
from dataclasses import replace
from functools import partial

from scipy import stats

from sojourn.models.demand.data.groups import group_total
from sojourn.models.demand.data.shard import Block, Blocks
from sojourn.models.demand.estimation.candidates import Inflation, Selection
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.models.demand.estimation.penalised import PenalisedFit
from sojourn.models.demand.estimation.sandwich import price_design_effect
from sojourn.statistics.mapreduce import MapReduce

STRONG_EVIDENCE = 10.0  # the fall in BIC that it takes to leave an earlier run's number of segments
NOTABLE = 1.2  # a smaller inflation is taken as none
TEST_LEVEL = 0.01
SEGMENT_DEGREES = 2  # its share and its price effect


def choose(selection: Selection, single: PenalisedFit, earlier_segments: int | None) -> MapReduce[Blocks, Selection]:
    """The selection with its choice made. `single` is the fit with one segment, whether or not that is a candidate."""
    if len(selection.candidates) == 1:
        return selection
    fullest = max(selection.candidates, key=lambda fit: fit.log_likelihood)
    squares = yield from group_total(selection.group, partial(_pearson_squares, selection.parameters(fullest)))
    dispersion = squares / max(selection.encoding.rows - fullest.degrees_of_freedom, 1)
    design_effect = yield from price_design_effect(selection, single, fullest)
    inflation = Inflation(*(float(factor) if factor > NOTABLE else 1.0 for factor in (dispersion, design_effect)))
    chosen = _best(selection, inflation, earlier_segments)
    is_plain_choice = chosen is min(selection.candidates, key=lambda fit: fit.bic - _head_start(fit, earlier_segments))
    return replace(selection, chosen=chosen, inflation=inflation, is_plain_choice=is_plain_choice)


def _best(selection: Selection, inflation: Inflation, earlier_segments: int | None) -> PenalisedFit:
    """The fewest segments that the fit with the lowest scaled BIC does not clearly beat."""
    criteria = []
    for fit, degrees_of_freedom in zip(selection.candidates, _charged_degrees(selection.candidates), strict=True):
        bic = math.log(selection.encoding.rows) * degrees_of_freedom - 2 * fit.log_likelihood / inflation.dispersion
        criteria.append(bic - _head_start(fit, earlier_segments))
    lowest = selection.candidates[criteria.index(min(criteria))]
    if inflation.design_effect > 1:
        for fit in selection.candidates:
            if fit.segments < lowest.segments and not _beats(lowest, fit, inflation.design_effect):
                return fit
    return lowest


def _head_start(fit: PenalisedFit, earlier_segments: int | None) -> float:
    return STRONG_EVIDENCE if fit.segments == earlier_segments else 0.0


def _charged_degrees(candidates: list[PenalisedFit]) -> list[float]:
    """Each fit's degrees of freedom. A segment that copies another, or vanishes, has no effective ones, but pays."""
    charged = [candidates[0].degrees_of_freedom]
    for smaller, larger in itertools.pairwise(candidates):
        least = charged[-1] + SEGMENT_DEGREES * (larger.segments - smaller.segments)
        charged.append(max(larger.degrees_of_freedom, least))
    return charged


def _beats(larger: PenalisedFit, smaller: PenalisedFit, design_effect: float) -> bool:
    statistic = 2 * (larger.log_likelihood - smaller.log_likelihood) / design_effect
    added = max(larger.degrees_of_freedom - smaller.degrees_of_freedom, SEGMENT_DEGREES)
    return bool(stats.chi2.sf(statistic, added) < TEST_LEVEL)


def _pearson_squares(parameters: Parameters, block: Block) -> float:
    rate = parameters.expected(block)
    return float(((block.rows.bookings - rate) ** 2 / parameters.family.variance(rate)).sum())
