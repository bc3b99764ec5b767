"""Posterior draws of Stage II's effects, on the scale of the features, from what a run stores.

posterior.nc has all the effects but the residual of each message in each segment. Those have a file of their own. A
run of format 1 lacks it, and they stay at their means.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from sojourn.modelling.storage import ModelFiles
from sojourn.models.messages.encoding.memory import with_coefficients
from sojourn.models.messages.fitted.fitted import CELL_DRAWS, Fitted
from sojourn.models.messages.fitted.occasions import EffectDraws
from sojourn.statistics.arrays import Draws, Floats

MAX_DRAWS = 200


def cell_draws_file(draws: Draws) -> ModelFiles:
    """The file of the residuals by segment and message, at the draws that `effect_draws` takes."""
    return CELL_DRAWS.write({"cell": _thinned(draws["cell"])})


def effect_draws(fitted: Fitted, tree: xr.DataTree, files: Mapping[str, bytes]) -> EffectDraws:
    """The fitted effects, and up to `MAX_DRAWS` draws of them."""
    posterior = tree["posterior"].to_dataset()
    effects = fitted.effects

    def deviations(name: str) -> Floats:
        values = posterior[name].values
        return np.asarray(_thinned(values) - values.mean(axis=(0, 1)))

    by_segment = np.repeat(deviations("effect")[:, :, None], fitted.segmentation.size, axis=2)
    varying = deviations("segment_effect")
    by_segment[:, :, posterior["segment"].values - 1, : varying.shape[-1]] = varying
    coefficients = _to_feature_scale(fitted, by_segment)

    mean_residuals = effects.residuals(len(fitted.encoding.messages))
    residuals = np.zeros((len(coefficients), *mean_residuals.shape))
    if "message_residual" in posterior:
        residuals += deviations("message_residual")[:, :, None]
    if effects.cell.size and CELL_DRAWS.is_in(files):
        residuals += CELL_DRAWS.read(files)["cell"] - effects.cell
    return EffectDraws(
        effects.coefficients() + np.insert(coefficients, 0, 0, axis=0),
        mean_residuals + np.insert(residuals, 0, 0, axis=0),
    )


def _thinned(draws: Floats) -> Floats:
    """Evenly spaced draws of all chains, from shape (chain, draw, ...) to (draw, ...)."""
    count = draws.shape[0] * draws.shape[1]
    chain, draw = np.divmod(np.linspace(0, count - 1, min(count, MAX_DRAWS)).astype(int), draws.shape[1])
    return draws[chain, draw]


def _to_feature_scale(fitted: Fitted, differences: Floats) -> Floats:
    """The inverse of `estimates.to_user_scale`, for differences between coefficients."""
    encoding = fitted.encoding
    terms = with_coefficients(fitted.memory)
    centre = [0.0, *encoding.components.centre, *encoding.covariates.centre, *(term.centre for term in terms)]
    scale = [1.0, *encoding.components.scale, *encoding.covariates.scale, *(term.scale for term in terms)]
    converted: Floats = differences * np.array(scale)
    converted[..., 0] += differences @ np.array(centre)
    return converted
