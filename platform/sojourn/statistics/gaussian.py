"""Small dense Gaussian and Wishart draws for global steps. Leading axes are independent blocks."""

import functools
import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from sojourn.statistics.arrays import Floats


@functools.cache
def _packed_positions(entries: int) -> NDArray[np.intp]:
    size = math.isqrt(2 * entries)
    a, b = np.indices((size, size))
    positions: NDArray[np.intp] = np.maximum(a, b) * (np.maximum(a, b) + 1) // 2 + np.minimum(a, b)
    return positions


def unpack(triangles: Floats) -> Floats:
    """Symmetric matrices from their lower triangles, packed by rows along the last axis."""
    return triangles[..., _packed_positions(triangles.shape[-1])]


def _root(precision: Floats) -> Floats:
    try:
        return np.linalg.cholesky(precision)
    except np.linalg.LinAlgError:  # sums taken in single precision can fall just short of positive definite
        return np.linalg.cholesky(precision * (1 + 1e-4 * np.eye(precision.shape[-1])))


def draw_normal(precision: Floats, gradient: Floats, rng: Generator) -> Floats:
    """A draw from N(P⁻¹g, P⁻¹), given the precision P and the gradient g of the log density at 0."""
    noise = _root(precision) @ rng.standard_normal(gradient.shape)[..., None]
    return np.linalg.solve(precision, gradient[..., None] + noise)[..., 0]


def draw_inverse_wishart_root(degrees_of_freedom: float, scale: Floats, rng: Generator) -> Floats:
    """The lower Cholesky factor of an inverse-Wishart draw, by Bartlett's decomposition."""
    size = len(scale)
    bartlett = np.tril(rng.standard_normal((size, size)), -1)
    bartlett += np.diag(np.sqrt(rng.chisquare(degrees_of_freedom - np.arange(size)[::-1])))
    return np.linalg.solve(bartlett.T, _root(scale).T).T


class NewtonProposal:
    """A Metropolis-Hastings proposal that goes `step_size` of the way to the mode of a quadratic approximation.

    Its noise would keep that approximation stationary. `hessian` is that of the negative log density.
    """

    def __init__(self, hessian: Floats, gradient: Floats, step_size: float) -> None:
        self._root = _root(hessian)
        self._mean = step_size * np.linalg.solve(self._root, gradient[..., None])[..., 0]
        self._sd = math.sqrt(step_size * (2 - step_size))

    def draw(self, rng: Generator) -> Floats:
        """The proposed change to the parameters."""
        whitened = self._mean + self._sd * rng.standard_normal(self._mean.shape)
        return np.linalg.solve(self._root.swapaxes(-1, -2), whitened[..., None])[..., 0]

    def log_density(self, step: Floats) -> Floats:
        """The log density of proposing this change, less a constant that depends only on the step size."""
        noise = (np.einsum("...ab,...a->...b", self._root, step) - self._mean) / self._sd
        log_density: Floats = np.log(np.diagonal(self._root, 0, -1, -2)).sum(axis=-1) - 0.5 * (noise**2).sum(axis=-1)
        return log_density
