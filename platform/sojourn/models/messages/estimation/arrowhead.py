"""Gaussians with a block-arrowhead precision: blocks that are tied to one another only through a shared corner."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_solve

from sojourn.statistics.arrays import Floats


class BlockArrowhead(NamedTuple):
    """The log density g'v − v'Pv/2, where v has some entries of each block's own and some that all share.

    The blocks are eliminated first, by the Schur complement, so the cost grows linearly with their number.
    """

    blocks: Floats  # (blocks, own, own)
    cross: Floats  # (blocks, own, shared)
    corner: Floats  # (shared, shared)
    own_gradient: Floats  # (blocks, own)
    shared_gradient: Floats  # (shared,)

    def solve(self, rng: Generator | None = None, noise: float = 1.0) -> tuple[Floats, Floats]:
        """The blocks' and the shared part of the mode; given `rng`, of a draw with `noise` times the true spread."""
        inverse_roots, whitened_cross, schur_root = self._cholesky()
        own = (inverse_roots @ self.own_gradient[..., None]).ravel()
        shared = self.shared_gradient - own @ whitened_cross
        if rng is not None:
            shared = shared + noise * schur_root @ rng.standard_normal(len(shared))
            own = own + noise * rng.standard_normal(len(own))
        shared = cho_solve((schur_root, True), shared, check_finite=False)
        own = (own - whitened_cross @ shared).reshape(self.own_gradient.shape)
        return (own[:, None] @ inverse_roots)[:, 0], shared

    def covariances(self) -> Floats:
        """For each block, the covariance of its own entries followed by the shared ones."""
        inverse_roots, whitened_cross, schur_root = self._cholesky()
        blocks, own, shared = self.cross.shape
        cross = whitened_cross.reshape(self.cross.shape)
        factor = np.zeros((blocks, own + shared, own + shared))
        factor[:, :own, :own] = inverse_roots.swapaxes(1, 2)
        factor[:, own:, own:] = np.linalg.inv(schur_root).T
        factor[:, :own, own:] = -factor[:, :own, :own] @ cross @ factor[:, own:, own:]
        return factor @ factor.swapaxes(1, 2)

    def _cholesky(self) -> tuple[Floats, Floats, Floats]:
        """L⁻¹ for the Cholesky factor L of each block, L⁻¹·cross stacked, and the factor of the Schur complement."""
        inverse_roots = np.linalg.inv(np.linalg.cholesky(self.blocks))
        whitened_cross = (inverse_roots @ self.cross).reshape(self.own_gradient.size, len(self.corner))
        schur_root = np.linalg.cholesky(self.corner - whitened_cross.T @ whitened_cross)
        return inverse_roots, whitened_cross, schur_root
