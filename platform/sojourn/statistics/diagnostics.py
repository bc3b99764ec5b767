"""Convergence diagnostics of Markov chains."""

import warnings

import numpy as np
from arviz_stats.base import array_stats

from sojourn.statistics.arrays import Floats

R_HAT_LIMIT = 1.05
MIN_ESS = 100  # with fewer effective draws, R-hat itself is too noisy to stop on
MIN_DRAWS = 8  # of a chain, for either to be computed


def diagnose(draws: Floats) -> tuple[Floats, Floats]:
    """Rank-normalised split R-hat and bulk effective sample size, from draws of shape (chain, draw, quantity).

    Both are NaN for a constant, or for too few draws.
    """
    chains, length, quantities = draws.shape
    r_hat, ess = np.full((2, quantities), np.nan)
    varies = np.ptp(draws, axis=(0, 1)) > 0
    if length >= MIN_DRAWS and varies.any():
        values = draws[:, :, varies]
        # R-hat needs two chains, so a lone one is compared with itself by halves.
        compared = values if chains > 1 else values[0, : length // 2 * 2].reshape(2, -1, values.shape[2])
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            r_hat[varies] = array_stats.rhat(compared, chain_axis=0, draw_axis=1)
            ess[varies] = array_stats.ess(values, chain_axis=0, draw_axis=1)
    return r_hat, ess


def is_enough(draws: Floats) -> bool:
    """Whether chains, of shape (chain, draw, quantity), can stop."""
    r_hat, ess = diagnose(draws)
    return bool((r_hat <= R_HAT_LIMIT).all() and (ess >= MIN_ESS).all())
