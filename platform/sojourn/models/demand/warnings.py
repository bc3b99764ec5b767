"""Warnings about a finished fit. Those about the rows themselves come from `encoding`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sojourn.models.demand.data.groups import about_group, label
from sojourn.models.demand.fitted import GroupSummary
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.errors import quoted

WEAK_F = 10
FEW_CLUSTERS = 30
SMALL_SHARE = 0.01
OVERDISPERSED = 1.5
MIN_SPARE_DEGREES = 0.5  # of the k − 1 degrees of freedom that a centred spline can have


def group_warnings(job: DemandJob, group: str, summary: GroupSummary, estimates: pd.DataFrame) -> list[str]:
    """What a reader must be told of one group's fit, given that group's rows of estimates."""
    warnings = []
    if not summary["converged"]:
        warnings.append("The likelihood's maximum was not reached. Try fewer segments or a simpler spec.mix.")
    warnings += _of_price_effects(job, group, summary, estimates)
    if summary["segments"] > 1:
        warnings += _of_segments(summary, estimates)
    warnings += _of_intervals(job, summary)
    warnings += _of_dispersion(job, summary)
    return [about_group(group, warning) for warning in warnings]


def holdout_warnings(held_out_groups: set[str], fitted_groups: set[str]) -> list[str]:
    """A warning of groups that lie wholly in the holdout."""
    if lost := sorted(held_out_groups - fitted_groups):
        return [
            f"All flights of {quoted(lost, 5)} in spec.by fell into the holdout, so they were not fitted or scored."
        ]
    return []


def dependence_warnings(of_convergence: list[str] | None) -> list[str]:
    """Warnings about the copula, from those of its chains' convergence, or from None if it could not be sampled."""
    if of_convergence is None:
        return [
            "No two flights share a value of dependence.departure and of dependence.days, so their dependence was not "
            "estimated. Check those columns."
        ]
    return [f"Same-day dependence only: {warning}" for warning in of_convergence]


def _of_price_effects(job: DemandJob, group: str, summary: GroupSummary, estimates: pd.DataFrame) -> Iterator[str]:
    """Demand that rises with price, and a weak instrument."""
    if job.spec.instrument:
        cause = "the instrument may be weak, or may itself follow demand"
    else:
        cause = (
            "prices are probably high when demand is. Add to spec.baseline what moves both, above all the days to "
            "departure, or give spec.instrument"
        )
    estimate = estimates.set_index(["parameter", "group"])["estimate"].to_dict()
    elasticity = estimate["elasticity", group]
    rising = [str(k) for k in range(1, summary["segments"] + 1) if estimate["price", label(group, k)] > 0]
    if elasticity > 0:
        yield f"Demand rises with price in this fit (elasticity {elasticity:+.2f}): {cause}."
    elif rising:
        yield f"Demand rises with price in segment {' and '.join(rising)}, which draws the best price upwards: {cause}."
    if "first_stage" in summary and summary["first_stage"]["f"] < WEAK_F:
        yield (
            f"The instrument is weak: its clustered F is {summary['first_stage']['f']:.1f}, and it should be at least "
            f"{WEAK_F}. The price effects and their intervals are unreliable. Find a stronger spec.instrument."
        )


def _of_segments(summary: GroupSummary, estimates: pd.DataFrame) -> Iterator[str]:
    """Signs that some of several segments are not real."""
    shares = estimates[estimates["parameter"] == "share"]
    for k, share in enumerate(shares["estimate"], 1):
        if share < SMALL_SHARE:
            yield f"Segment {k} makes under {SMALL_SHARE:.0%} of the bookings, too few to describe. Try fewer segments."
    price = estimates[estimates["parameter"] == "price"]
    overlaps_next = price["lower"].to_numpy()[:-1] < price["upper"].to_numpy()[1:]
    for k in (np.flatnonzero(overlaps_next) + 1).tolist():
        yield f"The price effects of segments {k} and {k + 1} have overlapping intervals, so the two may be one."
    for spline in summary["splines"]:
        if spline["part"] == "baseline" and spline["degrees_of_freedom"] > spline["k"] - 1 - MIN_SPARE_DEGREES:
            yield (
                f"spec.baseline: {spline['term']} bends as much as its basis allows. The segments' shares may then be "
                "standing in for detail of the booking curve. Raise its k, now "
                f"{spline['k']}, or use C() in its place, and see whether the segments stay."
            )


def _of_dispersion(job: DemandJob, summary: GroupSummary) -> Iterator[str]:
    """Counts that vary more than Poisson ones."""
    if job.spec.family == "negative_binomial" or summary["dispersion"] <= OVERDISPERSED:
        return
    of_copula = " The copula does not, so read its correlations as rough." if job.dependence else ""
    yield (
        f"Bookings vary {summary['dispersion']:.1f} times as much as Poisson counts. The intervals and the choice of "
        f'segments allow for this overdispersion.{of_copula} Set spec.family = "negative_binomial" to model it.'
    )


def _of_intervals(job: DemandJob, summary: GroupSummary) -> Iterator[str]:
    """Few clusters, and failed replicates."""
    if summary["clusters"] < FEW_CLUSTERS:
        yield f'Only {summary["clusters"]} values of "{job.spec.cluster}" were fitted, so intervals may be too narrow.'
    if failed := summary["failed_replicates"]:
        if summary["intervals"] == "bootstrap":
            treatment = "The intervals rest on the others, and may be too narrow"
        else:
            treatment = "The intervals are from the clustered covariance instead"
        yield f"{failed} of {summary['replicates']} bootstrap replicates did not converge. {treatment}."
