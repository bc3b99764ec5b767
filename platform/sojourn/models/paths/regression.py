"""The global step for one state's utilities: a multivariate regression, whose weights include the loadings A.

Drawing A with the customers' η held fixed takes the place of the paper's steps 5 and 6, which crawl when most
histories are short.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from sojourn.kernels.paths.customers import REACH
from sojourn.models.paths.state import Structure
from sojourn.statistics.arrays import Floats
from sojourn.statistics.gaussian import draw_inverse_wishart_root

# Landing on the far side of the conditional mean (Adler 1981) nearly doubles the pace of the slow directions.
OVERRELAXATION = -0.8
_POWERS = 32


@dataclass(frozen=True)
class _Conditional:
    """The normal distribution of the weights of some columns, given Σ."""

    mean: Floats
    left: Floats
    sd: Floats
    right: Floats

    @staticmethod
    def of(gram: Floats, cross: Floats, covariance: Floats, prior_sd: Floats) -> "_Conditional":
        """The precision Σ⁻¹ ⊗ Z'Z + I ⊗ prior is diagonal in the eigenvectors of its two factors."""
        variances, left = np.linalg.eigh(covariance)
        sizes, vectors = np.linalg.eigh(gram * np.outer(prior_sd, prior_sd))
        right, variance = vectors.T * prior_sd, 1 / (1 + np.maximum(sizes, 0) / variances[:, None])
        mean = left @ (variance * (left.T @ cross @ right.T) / variances[:, None]) @ right
        return _Conditional(mean, left, np.sqrt(variance), right)

    def noise(self, rng: Generator) -> Floats:
        return np.asarray(self.left @ (self.sd * rng.standard_normal(self.sd.shape)) @ self.right)

    def overrelaxed(self, weights: Floats, rng: Generator) -> Floats:
        noise = math.sqrt(1 - OVERRELAXATION**2) * self.noise(rng)
        return np.asarray(self.mean + OVERRELAXATION * (weights - self.mean) + noise)


def draw_weights(structure: Structure, weights: Floats, covariance: Floats, products: Floats, rng: Generator) -> Floats:
    """From their normal conditional, restricted to where every customer's lag matrix is stationary."""
    size = structure.columns
    gram, cross = products[:size, :size], products[size:, :size]
    conditional = _Conditional.of(gram, cross, covariance, structure.prior_sd)
    # Which move is made must not depend on the present weights, so an independent draw decides.
    if is_stationary(structure, conditional.mean + conditional.noise(rng)):
        proposed = conditional.overrelaxed(weights, rng)
        return proposed if is_stationary(structure, proposed) else weights

    weights = _slice_step(structure, conditional, weights, rng)
    free = ~structure.restricted
    rest = cross[:, free] - weights[:, ~free] @ gram[~free][:, free]
    given_lags = _Conditional.of(gram[free][:, free], rest, covariance, structure.prior_sd[free])
    weights[:, free] = given_lags.overrelaxed(weights[:, free], rng)
    return weights


def _slice_step(structure: Structure, conditional: _Conditional, weights: Floats, rng: Generator) -> Floats:
    """Elliptical slice sampling (Murray, Adams and MacKay 2010), which moves even where the restriction binds."""
    noise, angle = conditional.noise(rng), rng.uniform(0, 2 * math.pi)
    low, high = angle - 2 * math.pi, angle
    while high - low > 1e-6:
        proposed: Floats = conditional.mean + (weights - conditional.mean) * math.cos(angle) + noise * math.sin(angle)
        if is_stationary(structure, proposed):
            return proposed
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = rng.uniform(low, high)
    return weights.copy()


def is_stationary(structure: Structure, weights: Floats) -> bool:
    """Whether Φ + A·η has its eigenvalues within the unit circle for every η within reach.

    By the small-gain theorem it has if ‖η‖ Σ_k ‖Φᵏ A‖ < 1. The sum's tail is bounded by a geometric series.
    """
    if not structure.spec.lag:
        return True
    power, size = weights[:, structure.lags], structure.categories
    terms = weights[None, :, structure.loading(-1)] if structure.own_lags else np.zeros((0, size, size))
    for _ in range(_POWERS.bit_length() - 1):
        terms, power = np.concatenate([terms, power @ terms]), power @ power
    terms = np.concatenate([REACH * math.sqrt(size) * terms, power[None]])
    return any(np.linalg.norm(terms, kind, (1, 2)).sum() < 1 for kind in ("fro", 2))  # the first is a cheap bound


def draw_covariance(
    structure: Structure, weights: Floats, covariance: Floats, products: Floats, rng: Generator
) -> tuple[Floats, float]:
    """The paper's step 7, with Σ[1, 1] = 1; and a factor by which the weights and the utilities must be multiplied.

    The prior is that of an inverse-Wishart matrix over its first entry. Without lags, nothing ties one view's scale to
    another's, so Σ is drawn free and all is then rescaled (Imai and van Dyk 2005), which mixes better.
    """
    size, freedom, usual = structure.categories, structure.covariance_freedom, structure.usual_covariance
    to_errors = np.hstack([-weights, np.eye(size)])
    working_scale = rng.chisquare(freedom * size) / np.trace(np.linalg.solve(covariance, usual))
    scatter, root = to_errors @ products @ to_errors.T + working_scale * usual, np.eye(size)
    if not structure.spec.lag:
        root = draw_inverse_wishart_root(freedom + products[0, 0], scatter, rng)
        factor, squares = float(1 / root[0, 0]), ((weights / structure.prior_sd) ** 2).sum()
        # The weights' prior is on the identified scale, which the proposal ignores.
        if rng.standard_exponential() > squares * (factor**2 - 1) / 2 - weights.size * math.log(factor):
            return (root / root[0, 0]) @ (root / root[0, 0]).T, factor
        return covariance, 1.0
    if size > 1:
        slope = scatter[1:, 0] / scatter[0, 0]
        left_over = scatter[1:, 1:] - np.outer(slope, scatter[0, 1:])
        root[1:, 1:] = draw_inverse_wishart_root(freedom + products[0, 0], left_over, rng)
        root[1:, 0] = slope + root[1:, 1:] @ rng.standard_normal(size - 1) / math.sqrt(scatter[0, 0])
    return root @ root.T, 1.0
