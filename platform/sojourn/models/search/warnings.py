"""The warnings about a finished fit."""

from collections.abc import Iterator

import numpy as np

from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.estimation.parameter_space import MAX_WEIGHT
from sojourn.models.search.estimation.profile import TESTED_WEIGHTS
from sojourn.models.search.estimation.solution import Solution
from sojourn.models.search.fitted import SearchSummary
from sojourn.schemas.errors import quoted
from sojourn.schemas.search import SearchJob

WEAK_F = 10  # instruments whose first-stage F statistic is below this are weak


def fit_warnings(job: SearchJob, solution: Solution, summary: SearchSummary) -> list[str]:
    """All that a reader of the estimates must be warned of."""
    return [*_about_optimum(solution), *_about_work_left_out(job, summary), *_about_prices(solution.encoding, summary)]


def _about_optimum(solution: Solution) -> Iterator[str]:
    if solution.unidentified:
        yield (
            f"The data cannot pin down {quoted(solution.unidentified, most=6)}: the fit is as good at other values, so "
            "there is no standard error. Pool levels that are never searched or bought, remove a term, or add data."
        )
    elif not solution.converged:
        yield "The optimiser stopped short of a peak, so do not rely on the estimates. Raise fit.starts, or fit less."
    for number in np.flatnonzero(solution.space.at_bound(solution.point)):
        parameter, term = solution.encoding.labels[number]
        if parameter != "weight":
            yield f'{parameter} of "{term}" ran to its bound of 0 and has no standard error: customers seem alike.'
        elif solution.point[number]:
            yield (
                f"spec.weight ran to its upper bound of {MAX_WEIGHT} and has no standard error. Check that no "
                'column of spec.utility gives away the column "searched", or fix the weight.'
            )
        else:
            yield (
                'spec.weight ran to its lower bound of 0 and has no standard error: the column "searched" does not '
                "follow utility. Set spec.weight = 0 for the same fit."
            )


def _about_work_left_out(job: SearchJob, summary: SearchSummary) -> Iterator[str]:
    if summary.get("starts_agreeing") == 1:
        yield f"Only one of {job.fit.starts} starts reached the best peak, so there may be a better. Raise fit.starts."
    for name, weight in TESTED_WEIGHTS.items():
        if "weight_tests" in summary and name not in summary["weight_tests"]:
            yield f"No peak was found with the weight fixed at {weight:g}, so the estimate is not tested against that."
    if lost := job.bootstrap.replicates - summary.get("replicates", 0):
        yield f"{lost:,} of {job.bootstrap.replicates:,} bootstrap replicates gave no estimate and are left out."
    if unscored := summary.get("searches_held_out", 0) - summary.get("searches_scored", 0):
        yield f"{unscored:,} held-out searches are not scored, since they have a level that the fit has not seen."


def _about_prices(encoding: Encoding, summary: SearchSummary) -> Iterator[str]:
    for term, statistic in summary.get("first_stage_f", {}).items():
        if statistic < WEAK_F:
            yield f'The instruments for "{term}" are weak (F = {statistic:.1f}), which biases it. Find stronger ones.'
    if encoding.source != "options" and encoding.has_price and not encoding.instruments:
        yield "Price has no instruments. If better products cost more, its effect is understated: add spec.instruments."
    economics = summary.get("economics", {})
    if (economics.get("elasticity") or 0) > 0:
        yield "Demand rises with price in this fit, so markups, surplus and costs in money mean nothing."
    elif negative := economics.get("negative_cost"):
        yield (
            f"{negative:.1%} of the implied marginal costs are negative: at those prices, demand is "
            "too inelastic for firms that maximise profit. Treat markups and equilibrium prices with care."
        )
