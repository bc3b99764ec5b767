"""The warnings about a finished fit. `terms` name the predictions, which have shape (chain, draw, term)."""

import numpy as np
import pandas as pd

from sojourn.models.paths.fitted import PathsSummary
from sojourn.schemas.paths import PathsJob
from sojourn.statistics.arrays import Floats
from sojourn.statistics.diagnostics import R_HAT_LIMIT, diagnose

MIN_STATE_SHARE = 0.01
MAX_TIED_SHARE = 0.01


def about_restart(terms: list[str], abandoned: Floats | None, inherited: bool) -> list[str]:
    """A warning if the chains were restarted, or go on from a fit whose chains were, which is to say `inherited`.

    `abandoned` holds the predictions of the first set of chains, if there was a second.
    """
    caveat = "If they had found different modes, R-hat and the intervals describe only that one's."
    if abandoned is not None:
        return [
            f"The first chains disagreed, most clearly on {_worst_term(terms, abandoned)}. All were started again from "
            f"the one that fitted best. {caveat}"
        ]
    if inherited:
        return [f"These chains go on from an earlier fit, whose chains disagreed and gave way to the best. {caveat}"]
    return []


def about_disagreement(job: PathsJob, terms: list[str], predictions: Floats) -> list[str]:
    """If the chains' predictions differ, a warning that says by how much, and what helps."""
    if len(predictions) < 2:
        return []
    r_hat, _ = diagnose(predictions)
    if not (r_hat > R_HAT_LIMIT).any():
        return []
    remedies = ["pool rare categories"]
    if job.spec.lag:
        remedies.append("set spec.lag = false")
    if not job.fit.may_restart:
        remedies.append("set fit.restart = true, which keeps the chain that fits best")
    worst = _worst_term(terms, predictions)
    return [f"The chains differ most clearly on {worst}. If that is too wide, {', or '.join(remedies)}."]


def about_estimates(estimates: pd.DataFrame, fit: PathsSummary) -> list[str]:
    """Warnings of coefficients that have not converged though the predictions have, and of a nearly empty state."""
    warnings = []
    unconverged = estimates[estimates["r_hat"] > R_HAT_LIMIT]
    if fit["converged"] and len(unconverged):
        warnings.append(
            f"The chains agree on what they predict, but R-hat is above {R_HAT_LIMIT} for {len(unconverged):,} of the "
            f"{len(estimates):,} estimates, up to {unconverged['r_hat'].max():.2f}. Rely on "
            "the predictions, and not on a single estimate whose R-hat is high or on its interval. A simpler spec, or "
            "far more fit.draws, settles more of them."
        )
    if (estimates.query("parameter == 'state_share'")["estimate"] < MIN_STATE_SHARE).any():
        warnings.append(
            f"A state has under {MIN_STATE_SHARE:.0%} of the views. The data may not need it: lower spec.states."
        )
    return warnings


def about_ties(fit: PathsSummary) -> list[str]:
    """A warning if many views cannot be put in order."""
    if fit["tied_views"] <= MAX_TIED_SHARE * fit["steps"]:
        return []
    return [
        f"{fit['tied_views']:,} views have the same time as the one before, so their order is arbitrary. "
        "Give times with fractions of a second, or name a column that orders them as input.events.columns.order."
    ]


def _worst_term(terms: list[str], predictions: Floats) -> str:
    """The prediction with the highest R-hat and the range of its chains' means, in words."""
    r_hat, _ = diagnose(predictions)
    worst = np.nan_to_num(r_hat).argmax()
    means = predictions[..., worst].mean(axis=1)
    return f'a first visit\'s "{terms[worst]}", from {means.min():.3g} to {means.max():.3g}'
