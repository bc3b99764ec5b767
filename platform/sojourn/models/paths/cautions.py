"""What a user should know about a finished fit."""

from typing import Any

import numpy as np
import pandas as pd

from sojourn.inference import diagnostics
from sojourn.inference.compute import Floats
from sojourn.schemas.paths import PathsSpec


def about_restart(terms: list[str], abandoned: Floats | None) -> list[str]:
    """`abandoned` is what the first chains predicted, if they were started again."""
    if abandoned is None:
        return []
    return [
        f"The first chains settled apart, most clearly on {_widest(terms, abandoned)}. All were started again from the "
        "one that fitted best, so R-hat and the intervals describe that mode alone."
    ]


def about_disagreement(spec: PathsSpec, terms: list[str], predictions: Floats) -> list[str]:
    """How much it matters that the chains differ, and what else helps."""
    if len(predictions) < 2 or not (diagnostics.diagnose(predictions)[0] > diagnostics.R_HAT_LIMIT).any():
        return []
    remedy = "pool rare categories, or set spec.lag = false" if spec.lag else "pool rare categories"
    return [f"The chains differ most clearly on {_widest(terms, predictions)}. If that is too wide, {remedy}."]


def _widest(terms: list[str], predictions: Floats) -> str:
    worst = np.nan_to_num(diagnostics.diagnose(predictions)[0]).argmax()
    means = predictions[..., worst].mean(axis=1)
    return f'a first visit\'s "{terms[worst]}", from {means.min():.3g} to {means.max():.3g}'


def about_estimates(estimates: pd.DataFrame, fit: dict[str, Any]) -> list[str]:
    cautions = []
    unsettled = estimates[estimates["r_hat"] > diagnostics.R_HAT_LIMIT]
    if fit["converged"] and len(unsettled):
        cautions.append(
            f"The chains agree on what they predict, but R-hat is above {diagnostics.R_HAT_LIMIT} for "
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
        "Give times with fractions of a second if the log has them."
    ]
