"""The uncertainty of a result that comes from the coefficients, by the delta method.

Working out a result at each draw of the coefficients would mean inverting shares and finding an equilibrium each time.
So the result is differentiated along the few directions that span the draws, and its draws are read off that plane.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from sojourn.models.search.estimates import posterior_entries
from sojourn.models.search.fitted import FittedModel
from sojourn.statistics.arrays import Floats
from sojourn.statistics.intervals import MIN_FOR_PERCENTILES
from sojourn.statistics.streams import generator

STEP = 1e-3  # in standard errors
DRAWS = MIN_FOR_PERCENTILES - 1  # the most whose interval comes from their standard deviation, which is exact here
MAX_REPLICATES = 199


@dataclass(frozen=True)
class Linearisation:
    """Models a short step from the fitted one, and how far each draw goes in the direction of each."""

    neighbours: list[FittedModel]
    loadings: Floats  # (draws, neighbours), in standard errors

    @classmethod
    def of(cls, model: FittedModel, posterior: xr.DataTree, converged: bool) -> Self:
        """The plane through the draws of posterior.nc. A fit that has not converged has no draws."""
        estimate = np.append(model.linear, model.point)
        deviations = posterior_entries(model.encoding, posterior) - estimate
        if not (converged and np.isfinite(deviations).all()):
            return cls([], np.empty((0, 0)))
        is_bootstrap = posterior["posterior"].attrs.get("draws") == "bootstrap"
        has_many_coefficients = len(estimate) >= DRAWS
        if has_many_coefficients or is_bootstrap:
            deviations = deviations[: DRAWS if has_many_coefficients else MAX_REPLICATES]

        # Each coefficient is put on its own scale, so that the units of a column cost no digits.
        count = len(deviations)
        scale = np.sqrt(np.mean(deviations**2, axis=0))
        is_uncertain = scale > 1e-12 * np.abs(estimate)
        standardised = deviations * is_uncertain / np.where(is_uncertain, scale, 1)
        left, spread, axes = np.linalg.svd(standardised / np.sqrt(count), full_matrices=False)
        is_spanned = spread > 1e-9
        directions = spread[is_spanned, None] * axes[is_spanned] * scale
        loadings = left[:, is_spanned] * np.sqrt(count)
        if not (has_many_coefficients or is_bootstrap):
            loadings = _balanced_normals(len(directions))

        linear = len(model.linear)
        points = [(estimate + STEP * direction).tolist() for direction in directions]
        return cls([replace(model, linear=point[:linear], point=point[linear:]) for point in points], loadings)

    def draws(self, results: Floats) -> Floats:
        """A result at the estimate and then at each draw, given it at the estimate and then at each neighbour."""
        derivatives = (results[1:] - results[0]) / STEP
        at_draws = results[0] + np.tensordot(self.loadings, derivatives, axes=1)
        draws: Floats = np.concatenate([results[:1], at_draws])
        return draws


def _balanced_normals(dimensions: int) -> Floats:
    """Draws with a mean of exactly 0 and a covariance of exactly I, with shape (`DRAWS`, dimensions)."""
    noise = generator(0).standard_normal((DRAWS, dimensions))
    orthonormal: Floats = np.linalg.qr(noise - noise.mean(axis=0))[0]
    return orthonormal * math.sqrt(DRAWS - 1)
