"""Gibbs draws of one state's weights and Σ: a multivariate regression of the utilities.

The weights include the loadings A. Drawing A with the customers' η held fixed takes the place of the paper's steps 5
and 6, which mix slowly when most histories are short.

Throughout, `products` is the symmetric matrix [Z U]'[Z U] over the state's steps, for regressors Z and utilities U.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from sojourn.models.paths.estimation import priors
from sojourn.models.paths.estimation.priors import is_stationary
from sojourn.models.paths.estimation.structure import Structure
from sojourn.statistics.arrays import Floats
from sojourn.statistics.gaussian import draw_inverse_wishart_root

# Drawing on the far side of the conditional mean (Adler 1981) nearly doubles the speed of the slow directions.
OVERRELAXATION = -0.8
_MIN_BRACKET = 1e-6  # radians; the slice sampler gives up below this


class CovarianceDraw(NamedTuple):
    """The outcome of `draw_covariance`."""

    covariance: Floats
    rescale: float  # what the state's weights and utilities must be multiplied by
    is_accepted: bool  # always, in a model with lags


@dataclass(frozen=True)
class _Conditional:
    """The normal distribution of the weights of some columns given Σ: `mean + left @ (sd * noise) @ right`."""

    mean: Floats
    left: Floats
    sd: Floats
    right: Floats

    @classmethod
    def of(cls, gram: Floats, cross: Floats, covariance: Floats, prior_sd: Floats) -> Self:
        """From Z'Z and U'Z. The precision Σ⁻¹ ⊗ Z'Z + I ⊗ prior is diagonal in the eigenvectors of its two factors."""
        error_variances, left = np.linalg.eigh(covariance)
        eigenvalues, eigenvectors = np.linalg.eigh(gram * np.outer(prior_sd, prior_sd))
        right = eigenvectors.T * prior_sd
        variance = 1 / (1 + np.maximum(eigenvalues, 0) / error_variances[:, None])
        mean = left @ (variance * (left.T @ cross @ right.T) / error_variances[:, None]) @ right
        return cls(mean, left, np.sqrt(variance), right)

    def noise(self, rng: Generator) -> Floats:
        """A draw, less the mean."""
        return np.asarray(self.left @ (self.sd * rng.standard_normal(self.sd.shape)) @ self.right)

    def overrelaxed(self, weights: Floats, rng: Generator) -> Floats:
        """A draw that is negatively correlated with the present `weights`."""
        noise = math.sqrt(1 - OVERRELAXATION**2) * self.noise(rng)
        return np.asarray(self.mean + OVERRELAXATION * (weights - self.mean) + noise)


def draw_weights(
    structure: Structure, weights: Floats, covariance: Floats, products: Floats, rng: Generator
) -> tuple[Floats, bool]:
    """Draw the weights from their normal conditional, restricted to where every customer's Φ is stationary.

    Returns them, and False if they stayed as they were because the proposal broke that restriction.
    """
    size = structure.columns
    gram = products[:size, :size]
    cross = products[size:, :size]
    prior_sd = priors.weight_sd(structure)
    conditional = _Conditional.of(gram, cross, covariance, prior_sd)
    # Which move is made must not depend on the present weights, so an independent draw decides.
    if is_stationary(structure, conditional.mean + conditional.noise(rng)):
        proposed = conditional.overrelaxed(weights, rng)
        if is_stationary(structure, proposed):
            return proposed, True
        return weights, False

    weights = _slice_step(structure, conditional, weights, rng)
    free = ~structure.restricted
    unexplained = cross[:, free] - weights[:, ~free] @ gram[~free][:, free]
    given_lags = _Conditional.of(gram[free][:, free], unexplained, covariance, prior_sd[free])
    weights[:, free] = given_lags.overrelaxed(weights[:, free], rng)
    return weights, True


def _slice_step(structure: Structure, conditional: _Conditional, weights: Floats, rng: Generator) -> Floats:
    """Elliptical slice sampling (Murray, Adams and MacKay 2010), which moves even where the restriction binds."""
    noise = conditional.noise(rng)
    angle = rng.uniform(0, 2 * math.pi)
    low = angle - 2 * math.pi
    high = angle
    while high - low > _MIN_BRACKET:
        proposed: Floats = conditional.mean + (weights - conditional.mean) * math.cos(angle) + noise * math.sin(angle)
        if is_stationary(structure, proposed):
            return proposed
        if angle < 0:
            low = angle
        else:
            high = angle
        angle = rng.uniform(low, high)
    return weights.copy()


def draw_covariance(
    structure: Structure, weights: Floats, covariance: Floats, products: Floats, rng: Generator
) -> CovarianceDraw:
    """Draw Σ with Σ[1, 1] = 1: the paper's step 7.

    The prior is that of an inverse-Wishart matrix over its first entry. Without lags, nothing ties one view's scale to
    another's, so Σ is drawn free and all is then rescaled (Imai and van Dyk 2005), which mixes better.
    """
    size = structure.categories
    prior_df = priors.covariance_df(structure)
    prior_scale = priors.covariance_scale(structure)
    working_scale = rng.chisquare(prior_df * size) / np.trace(np.linalg.solve(covariance, prior_scale))
    to_errors = np.hstack([-weights, np.eye(size)])
    scatter = to_errors @ products @ to_errors.T + working_scale * prior_scale
    df = prior_df + products[0, 0]  # the intercept's square counts the steps
    if structure.spec.lag:
        return CovarianceDraw(_draw_with_unit_variance(df, scatter, rng), rescale=1.0, is_accepted=True)

    root = draw_inverse_wishart_root(df, scatter, rng)
    factor = float(1 / root[0, 0])
    # The weights' prior is on the identified scale, which the proposal ignores, so Metropolis's rule corrects for it.
    squares = ((weights / priors.weight_sd(structure)) ** 2).sum()
    log_ratio = weights.size * math.log(factor) - squares * (factor**2 - 1) / 2
    if rng.standard_exponential() > -log_ratio:
        return CovarianceDraw((root / root[0, 0]) @ (root / root[0, 0]).T, rescale=factor, is_accepted=True)
    return CovarianceDraw(covariance, rescale=1.0, is_accepted=False)


def _draw_with_unit_variance(df: float, scatter: Floats, rng: Generator) -> Floats:
    """An inverse-Wishart matrix given that its first entry is 1, by the regression of the other errors on the first."""
    size = len(scatter)
    root = np.eye(size)
    if size > 1:
        coefficients = scatter[1:, 0] / scatter[0, 0]
        residual_scatter = scatter[1:, 1:] - np.outer(coefficients, scatter[0, 1:])
        root[1:, 1:] = draw_inverse_wishart_root(df, residual_scatter, rng)
        root[1:, 0] = coefficients + root[1:, 1:] @ rng.standard_normal(size - 1) / math.sqrt(scatter[0, 0])
    return root @ root.T
