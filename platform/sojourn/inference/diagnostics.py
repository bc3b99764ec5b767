"""Posterior summaries, convergence and how long to sample."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from sojourn.inference.compute import Draws, Floats, Schedule
from sojourn.schemas.errors import quoted
from sojourn.schemas.job import Fit
from sojourn.schemas.run import ESTIMATE_COLUMNS

R_HAT_LIMIT = 1.05
LEAST_ESS = 100  # with fewer effective draws, R-hat itself is too noisy to stop on


def summarise(parameter: str, draws: Floats, terms: Sequence[str], group: str | Sequence[str] = "") -> pd.DataFrame:
    """Rows of estimates.csv from draws of shape (chain, draw, term)."""
    flat = draws.reshape(-1, len(terms)) if terms else np.empty((1, 0))
    lower, upper = np.quantile(flat, [0.025, 0.975], axis=0)
    r_hat, ess = diagnose(draws)
    values = [parameter, group, list(terms), flat.mean(axis=0), flat.std(axis=0), lower, upper, r_hat, ess]
    return pd.DataFrame(dict(zip(ESTIMATE_COLUMNS, values, strict=True)))


def diagnose(draws: Floats) -> tuple[Floats, Floats]:
    """Rank-normalised split R-hat and bulk effective sample size. NaN for a constant, or for too few draws."""
    r_hat, ess = np.full((2, draws.shape[2]), np.nan)
    varies = np.ptp(draws, axis=(0, 1)) > 0
    if draws.shape[1] >= 8 and varies.any():
        values = draws[:, :, varies]
        # R-hat needs two chains, so a lone one is compared with itself by halves.
        halves = values if len(values) > 1 else values[0, : values.shape[1] // 2 * 2].reshape(2, -1, values.shape[2])
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            r_hat[varies] = array_stats.rhat(halves, chain_axis=0, draw_axis=1)
            ess[varies] = array_stats.ess(values, chain_axis=0, draw_axis=1)
    return r_hat, ess


def is_enough(draws: Floats) -> bool:
    """Whether chains, of shape (chain, draw, quantity), can stop."""
    r_hat, ess = diagnose(draws)
    return bool((r_hat <= R_HAT_LIMIT).all() and (ess >= LEAST_ESS).all())


def schedule(fit: Fit, warmup: int, draws: int, doublings: int, watched: Callable[[Draws], Floats]) -> Schedule:
    """The job's lengths, exactly; where it gives none, the model's, doubled until the watched quantities converge."""
    return Schedule(
        chains=fit.chains,
        warmup=warmup if fit.warmup is None else fit.warmup,
        draws=fit.draws or draws,
        doublings=0 if fit.draws else doublings,
        warmup_doubles=fit.warmup is None,
        enough=lambda kept: is_enough(watched(kept)),
    )


def verdict(estimates: pd.DataFrame, deciding: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """The summary's `fit` entries on convergence, judged by the `deciding` parameters, and a warning if it fails."""
    rows = estimates[estimates["parameter"].isin(deciding)]
    failed = rows[~(rows["r_hat"] <= R_HAT_LIMIT)].sort_values("r_hat", ascending=False)
    known = rows["r_hat"].notna().all()
    fit = {
        "converged": failed.empty,
        "max_r_hat": float(min(rows["r_hat"].max(), 1e6)) if known else None,
        "min_ess": float(rows["ess"].min()) if known else None,
    }
    if failed.empty:
        return fit, []
    why = (
        f"R-hat is above {R_HAT_LIMIT}, up to {fit['max_r_hat']:.2f}, for {name_rows(failed)}"
        if known
        else "there are too few draws to tell"
    )
    return fit, [f"The chains have not converged: {why}. Do not rely on the estimates; raise fit.warmup and fit.draws."]


def name_rows(rows: pd.DataFrame) -> str:
    labels = rows[["parameter", "group", "term"]].itertuples(index=False)
    return quoted((" ".join(filter(None, label)) for label in labels), most=4)
