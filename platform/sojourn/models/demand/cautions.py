"""What a reader must be told of one group's fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sojourn.models.demand.cells import label
from sojourn.schemas.demand import DemandJob

WEAK_F = 10
FEW_CLUSTERS = 30
SMALL_SHARE = 0.01
OVERDISPERSED = 1.5
SPARE_FREEDOM = 0.5  # of the k − 1 degrees that a centred spline can have


def cautions(job: DemandJob, group: str, fit: dict[str, Any], estimates: pd.DataFrame) -> Iterator[str]:
    value = estimates.set_index(["parameter", "group"])["estimate"].to_dict()
    segments = {k: label(group, k) for k in range(1, fit["segments"] + 1)}
    if not fit["converged"]:
        yield "The likelihood's maximum was not reached. Try fewer segments or a simpler spec.mix."
    cause = (
        "the instrument may be weak, or may itself follow demand"
        if job.spec.instrument
        else "prices are probably high when demand is. Add to spec.baseline what moves both, above all the days to "
        "departure, or give spec.instrument"
    )
    if value["elasticity", group] > 0:
        yield f"Demand rises with price in this fit (elasticity {value['elasticity', group]:+.2f}): {cause}."
    elif rising := [str(k) for k, name in segments.items() if value["price", name] > 0]:
        yield f"Demand rises with price in segment {' and '.join(rising)}, which draws the best price upwards: {cause}."
    if "first_stage" in fit and fit["first_stage"]["f"] < WEAK_F:
        yield (
            f"The instrument is weak: its clustered F is {fit['first_stage']['f']:.1f}, and it should be at least "
            f"{WEAK_F}. The price effects and their intervals are unreliable. Find a stronger spec.instrument."
        )
    for k, name in segments.items():
        if value.get(("share", name), 1) < SMALL_SHARE:
            yield f"Segment {k} makes under {SMALL_SHARE:.0%} of the bookings, too few to describe. Try fewer segments."
    price = estimates[estimates["parameter"] == "price"]
    for k in np.flatnonzero(price["lower"].to_numpy()[:-1] < price["upper"].to_numpy()[1:]).tolist():
        yield f"The price effects of segments {k + 1} and {k + 2} have overlapping intervals, so the two may be one."
    for spline in fit["splines"] if len(segments) > 1 else []:
        if spline["part"] == "baseline" and spline["degrees_of_freedom"] > spline["k"] - 1 - SPARE_FREEDOM:
            yield (
                f"spec.baseline: {spline['term']} bends as much as its basis allows. The segments' shares may then be "
                "standing in for detail of the booking curve. Raise its k, now "
                f"{spline['k']}, or use C() in its place, and see whether the segments stay."
            )
    if fit["clusters"] < FEW_CLUSTERS:
        yield f'Only {fit["clusters"]} values of "{job.spec.cluster}" were fitted, so intervals may be too narrow.'
    if fit["failed_replicates"]:
        treatment = (
            "The intervals rest on the others, and may be too narrow"
            if fit["intervals"] == "bootstrap"
            else "The intervals are from the clustered covariance instead"
        )
        yield f"{fit['failed_replicates']} of {fit['replicates']} bootstrap replicates did not converge. {treatment}."
    if job.dependence and fit["dispersion"] > OVERDISPERSED:
        yield (
            f"Bookings vary {fit['dispersion']:.1f} times as much as Poisson counts. The copula assumes that they are "
            "Poisson, so read its correlations as rough."
        )
