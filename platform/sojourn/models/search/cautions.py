"""What a reader of the estimates must be warned of."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sojourn.models.search.climbing import LARGEST_WEIGHT
from sojourn.models.search.fitting import Fitted
from sojourn.models.search.profile import TESTED
from sojourn.schemas.errors import quoted
from sojourn.schemas.search import SearchJob

WEAK = 10  # a first stage's F statistic


def cautions(job: SearchJob, fitted: Fitted, summary: dict[str, Any]) -> list[str]:
    """`summary` is the `fit` part of the run's."""
    return [*_of_the_peak(fitted), *_of_the_work(job, summary), *_of_prices(fitted, summary)]


def _of_the_peak(fitted: Fitted) -> Iterator[str]:
    if fitted.flat:
        yield (
            f"The data cannot pin down {quoted(fitted.flat, most=6)}: the fit is as good at other values, so there "
            "is no standard error. Pool levels that are never searched or bought, remove a term, or add data."
        )
    elif not fitted.converged:
        yield "The optimiser stopped short of a peak, so do not rely on the estimates. Raise fit.starts, or fit less."
    for number in np.flatnonzero(fitted.space.at_bound(fitted.point)):
        parameter, term = fitted.terms.labels[number]
        if parameter != "weight":
            yield f'{parameter} of "{term}" ran to its bound of 0 and has no standard error: customers seem alike.'
        elif fitted.point[number]:
            yield (
                f"spec.weight ran to its upper bound of {LARGEST_WEIGHT} and has no standard error. Check that no "
                'column of spec.utility gives away the column "searched", or fix the weight.'
            )
        else:
            yield (
                'spec.weight ran to its lower bound of 0 and has no standard error: the column "searched" does not '
                "follow utility. Set spec.weight = 0 for the same fit."
            )


def _of_the_work(job: SearchJob, summary: dict[str, Any]) -> Iterator[str]:
    if summary.get("starts_agreeing") == 1:
        yield f"Only one of {job.fit.starts} starts reached the best peak, so there may be a better. Raise fit.starts."
    for name, weight in TESTED.items():
        if name not in summary.get("weight_tests", TESTED):
            yield f"No peak was found with the weight fixed at {weight:g}, so the estimate is not tested against that."
    if lost := job.bootstrap.replicates - summary.get("replicates", 0):
        yield f"{lost:,} of {job.bootstrap.replicates:,} bootstrap replicates gave no estimate and are left out."
    if job.holdout.fraction and not summary.get("searches_held_out"):
        yield "There is no customer to hold out, so all the data were fitted and nothing was scored."
    if unscored := summary.get("searches_held_out", 0) - summary.get("searches_scored", 0):
        yield f"{unscored:,} held-out searches are not scored, since they have a level that the fit has not seen."


def _of_prices(fitted: Fitted, summary: dict[str, Any]) -> Iterator[str]:
    terms, economics = fitted.terms, summary.get("economics", {})
    for term, statistic in summary.get("first_stage_f", {}).items():
        if statistic < WEAK:
            yield f'The instruments for "{term}" are weak (F = {statistic:.1f}), which biases it. Find stronger ones.'
    if terms.source != "options" and terms.has_price and not terms.instruments:
        yield "Price has no instruments. If better products cost more, its effect is understated: add spec.instruments."
    if (economics.get("elasticity") or 0) > 0:
        yield "Demand rises with price in this fit, so markups, surplus and costs in money mean nothing."
    elif economics.get("negative_cost"):
        yield (
            f"{economics['negative_cost']:.1%} of the implied marginal costs are negative: at those prices, demand is "
            "too inelastic for firms that maximise profit. Treat markups and equilibrium prices with care."
        )
