"""What a user should know about a finished fit."""

from typing import Any

import numpy as np
import pandas as pd

from sojourn.schemas.paths import PathsJob
from sojourn.statistics.arrays import Floats
from sojourn.statistics.diagnostics import R_HAT_LIMIT, diagnose


def about_restart(terms: list[str], abandoned: Floats | None, inherited: bool) -> list[str]:
    """`abandoned` is what the first chains predicted, if they gave way. It is `inherited` if an earlier fit's did."""
    caveat = "If they had found different modes, R-hat and the intervals describe only that one's."
    if abandoned is not None:
        return [
            f"The first chains disagreed, most clearly on {_widest(terms, abandoned)}. All were started again from "
            f"the one that fitted best. {caveat}"
        ]
    if inherited:
        return [f"These chains go on from an earlier fit, whose chains disagreed and gave way to the best. {caveat}"]
    return []


def about_disagreement(job: PathsJob, terms: list[str], predictions: Floats) -> list[str]:
    """How much it matters that the chains differ, and what else helps."""
    if len(predictions) < 2 or not (diagnose(predictions)[0] > R_HAT_LIMIT).any():
        return []
    remedies = ["pool rare categories", *["set spec.lag = false"] * job.spec.lag]
    if not job.fit.may_restart:
        remedies.append("set fit.restart = true, which keeps the chain that fits best")
    widest = _widest(terms, predictions)
    return [f"The chains differ most clearly on {widest}. If that is too wide, {', or '.join(remedies)}."]


def _widest(terms: list[str], predictions: Floats) -> str:
    worst = np.nan_to_num(diagnose(predictions)[0]).argmax()
    means = predictions[..., worst].mean(axis=1)
    return f'a first visit\'s "{terms[worst]}", from {means.min():.3g} to {means.max():.3g}'


def about_estimates(estimates: pd.DataFrame, fit: dict[str, Any]) -> list[str]:
    cautions = []
    unsettled = estimates[estimates["r_hat"] > R_HAT_LIMIT]
    if fit["converged"] and len(unsettled):
        cautions.append(
            f"The chains agree on what they predict, but R-hat is above {R_HAT_LIMIT} for "
            f"{len(unsettled):,} of the {len(estimates):,} estimates, up to {unsettled['r_hat'].max():.2f}. Rely on "
            "the predictions, and not on a single estimate whose R-hat is high or on its interval. A simpler spec, or "
            "far more fit.draws, settles more of them."
        )
    if (estimates.query("parameter == 'state_share'")["estimate"] < 0.01).any():
        cautions.append("A state has under 1% of the views. The data may not need it: lower spec.states.")
    return cautions


def about_ties(sizes: dict[str, int]) -> list[str]:
    if sizes["tied_views"] <= 0.01 * sizes["steps"]:
        return []
    return [
        f"{sizes['tied_views']:,} views have the same time as the one before, so their order is arbitrary. "
        "Give times with fractions of a second, or name a column that orders them as input.events.columns.order."
    ]
