"""Gaussians with a block-arrow precision: blocks that are tied to one another only through a shared corner."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_solve

from sojourn.statistics.arrays import Floats


class Arrow(NamedTuple):
    """The log density is g'v − v'Pv/2. Its cost grows linearly with the number of blocks."""

    blocks: Floats  # (blocks, own, own)
    cross: Floats  # (blocks, own, shared)
    corner: Floats  # (shared, shared)
    own_gradient: Floats  # (blocks, own)
    shared_gradient: Floats  # (shared,)

    def solve(self, rng: Generator | None = None, noise: float = 1.0) -> tuple[Floats, Floats]:
        """The blocks' and the shared part of the mode; given `rng`, of a draw with `noise` times the true spread."""
        whiten, whitened, root = self._factors()
        own = (whiten @ self.own_gradient[..., None]).ravel()
        shared = self.shared_gradient - own @ whitened
        if rng is not None:
            shared = shared + noise * root @ rng.standard_normal(len(shared))
            own = own + noise * rng.standard_normal(len(own))
        shared = cho_solve((root, True), shared, check_finite=False)
        own = (own - whitened @ shared).reshape(self.own_gradient.shape)
        return (own[:, None] @ whiten)[:, 0], shared

    def covariances(self) -> Floats:
        """For each block, the covariance of its own entries followed by the shared ones."""
        whiten, whitened, root = self._factors()
        blocks, own, shared = self.cross.shape
        factor = np.zeros((blocks, own + shared, own + shared))
        factor[:, :own, :own] = whiten.swapaxes(1, 2)
        factor[:, own:, own:] = np.linalg.inv(root).T
        factor[:, :own, own:] = -factor[:, :own, :own] @ whitened.reshape(self.cross.shape) @ factor[:, own:, own:]
        return factor @ factor.swapaxes(1, 2)

    def _factors(self) -> tuple[Floats, Floats, Floats]:
        whiten = np.linalg.inv(np.linalg.cholesky(self.blocks))
        whitened = (whiten @ self.cross).reshape(self.own_gradient.size, len(self.corner))
        return whiten, whitened, np.linalg.cholesky(self.corner - whitened.T @ whitened)
