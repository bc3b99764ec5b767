"""How long chains run, and whether they have converged."""

from collections.abc import Callable, Sequence
from typing import TypedDict

import pandas as pd

from sojourn.modelling.sampler import Schedule
from sojourn.schemas.errors import quoted
from sojourn.schemas.job import Fit
from sojourn.statistics.arrays import Draws, Floats
from sojourn.statistics.diagnostics import R_HAT_LIMIT, is_enough


class Convergence(TypedDict):
    """The verdict on a set of chains. The figures are None if there are too few draws to tell."""

    converged: bool
    max_r_hat: float | None
    min_ess: float | None


def schedule(fit: Fit, warmup: int, draws: int, doublings: int, watched: Callable[[Draws], Floats]) -> Schedule:
    """The lengths of the chains: those that the job sets, or else the model's `warmup` and `draws`.

    Unless the job sets the draws, the chains double up to `doublings` times, until the `watched` quantities converge.
    Those have shape (chain, draw, quantity).
    """
    return Schedule(
        chains=fit.chains,
        warmup=warmup if fit.warmup is None else fit.warmup,
        draws=fit.draws or draws,
        doublings=0 if fit.draws else doublings,
        warmup_doubles=fit.warmup is None,
        enough=lambda kept: is_enough(watched(kept)),
    )


def verdict(estimates: pd.DataFrame, deciding: Sequence[str]) -> tuple[Convergence, list[str]]:
    """Convergence as judged by the `deciding` parameters of the estimates, and a warning if it fails."""
    rows = estimates[estimates["parameter"].isin(deciding)]
    if rows.empty:
        raise ValueError(f"convergence is to be judged by {list(deciding)}, and no estimate is of those")
    failed = rows[~(rows["r_hat"] <= R_HAT_LIMIT)].sort_values("r_hat", ascending=False)
    is_known = rows["r_hat"].notna().all()
    found: Convergence = {
        "converged": failed.empty,
        "max_r_hat": float(min(rows["r_hat"].max(), 1e6)) if is_known else None,
        "min_ess": float(rows["ess"].min()) if is_known else None,
    }
    if failed.empty:
        return found, []
    why = "there are too few draws to tell"
    if is_known:
        why = f"R-hat is above {R_HAT_LIMIT}, up to {found['max_r_hat']:.2f}, for {name_rows(failed)}"
    remedy = "Do not rely on the estimates; raise fit.warmup and fit.draws."
    return found, [f"The chains have not converged: {why}. {remedy}"]


def name_rows(rows: pd.DataFrame) -> str:
    """The first few rows of estimates, as a message names them."""
    labels = rows[["parameter", "group", "term"]].itertuples(index=False)
    return quoted((" ".join(filter(None, label)) for label in labels), most=4)
