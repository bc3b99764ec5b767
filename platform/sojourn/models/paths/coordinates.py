"""Each state's weights and Σ as one vector, with the prior's slope and curvature in it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sojourn.kernels.paths.layout import Index
from sojourn.models.paths.state import Params, Structure
from sojourn.statistics.arrays import Floats

MAX_ENTRIES = 2_000_000  # of all states' curvature matrices, which every shard sends
_FURTHEST = 1e4  # for a coordinate, and for the condition number of Σ's root


@dataclass(frozen=True)
class Coordinates:
    """A *position* has shape (states, size). It holds the lower Cholesky factor of Σ, but for its 1, and weights.

    Those that stationarity restricts come last. A model too large for `MAX_ENTRIES` leaves the last ones out.
    """

    structure: Structure

    @cached_property
    def places(self) -> Index:
        """Of the coordinates, in a state's root and weights when these stand side by side and are flattened."""
        structure, size = self.structure, self.structure.categories
        grid = np.arange(size * (size + structure.columns)).reshape(size, -1)
        by_column = grid[:, size + np.argsort(structure.restricted, kind="stable")].T
        return np.append(grid[np.tril_indices(size)][1:], by_column)[: math.isqrt(MAX_ENTRIES // structure.states)]

    @property
    def unrestricted(self) -> int:
        """How many coordinates come before the restricted ones."""
        return len(self.places) - int(self._pick(0, self.structure.restricted).sum())

    def position(self, params: Params) -> Floats:
        return self._pick(np.linalg.cholesky(params.covariance), params.weights)

    def placed(self, params: Params, position: Floats) -> Params:
        root, weights = self._put(params, position)
        return params._replace(covariance=root @ root.mT, weights=weights)

    def is_absurd(self, params: Params, position: Floats) -> bool:
        """Whether a position is no Cholesky factor's, or too extreme to work with."""
        root, _ = self._put(params, position)
        is_plausible = (np.abs(position) < _FURTHEST).all() and (root.diagonal(0, 1, 2) > 0).all()
        return not (is_plausible and (np.linalg.cond(root) < _FURTHEST).all())

    def slopes_at(self, covariance: Floats) -> Callable[[Floats, Floats], Floats]:
        """What turns slopes in the weights and the gaps' roots, with any leading axes, into a position's."""
        structure, size = self.structure, self.structure.categories
        gap_roots, root = structure.gap_roots(covariance), np.linalg.cholesky(covariance)
        whitening, lower = np.linalg.solve(gap_roots, structure.to_gaps), np.tri(size, dtype=bool)

        def slopes(by_weights: Floats, by_gap_roots: Floats) -> Floats:
            leading = by_weights.shape[:-2]  # the last is the state
            packed = by_gap_roots.reshape(math.prod(leading), size + 1, -1)
            owner, choice = np.nonzero(packed.any(axis=2))  # one customer makes few of the choices
            case, by_roots = (owner % structure.states, choice), np.zeros((len(owner), size, size))
            by_roots[:, lower] = packed[owner, choice]
            inner = gap_roots[case].mT @ by_roots  # the chain rule through a Cholesky factor (Murray 2016)
            parts = whitening[case].mT @ np.where(lower, inner, inner.mT) @ whitening[case]
            twice_by_covariance = (np.arange(len(packed))[:, None] == owner) @ parts.reshape(-1, size * size)
            return self._pick(twice_by_covariance.reshape(*leading, size, size) @ root, by_weights)

        return slopes

    def log_prior(self, params: Params) -> tuple[float, Floats]:
        """The density of the coordinates, less a constant, and its slopes."""
        structure, root = self.structure, np.linalg.cholesky(params.covariance)
        size, freedom, inverse = structure.categories, structure.covariance_freedom, np.linalg.inv(root)
        whitened, diagonal = inverse @ structure.usual_covariance @ inverse.mT, root.diagonal(0, 1, 2)
        trace, powers = np.trace(whitened, 0, 1, 2), -(freedom + 1 + np.arange(size))  # these include the Jacobian's
        scaled = params.weights / structure.prior_sd
        density = (powers * np.log(diagonal)).sum() - (freedom * size * np.log(trace).sum() + (scaled**2).sum()) / 2
        by_root = (
            freedom * size * inverse.mT @ whitened / trace[:, None, None] + np.eye(size) * powers / diagonal[:, None]
        )
        return float(density), self._pick(by_root, -scaled / structure.prior_sd)

    def prior_curvature(self, covariance: Floats) -> Floats:
        """Of shape (states, size, size). Σ's is roughly that of as many errors as it has degrees of freedom."""
        structure, size = self.structure, self.structure.categories
        row, column = np.divmod(self.places, size + structure.columns)
        in_one_column_of_root = (column[:, None] == column) & (column < size)
        of_root = structure.covariance_freedom * np.linalg.inv(covariance)[:, row[:, None], row] * in_one_column_of_root
        return np.asarray(of_root + np.diag(self._pick(0, structure.prior_sd**-2)))

    def _put(self, params: Params, position: Floats) -> list[Floats]:
        both = np.concatenate([np.linalg.cholesky(params.covariance), params.weights], axis=2)
        both.reshape(len(both), -1)[:, self.places] = position
        return np.split(both, [self.structure.categories], axis=2)

    def _pick(self, of_root: Floats | int, of_weights: Floats) -> Floats:
        size, leading = self.structure.categories, of_weights.shape[:-2]
        both = np.empty((*leading, size, size + self.structure.columns))
        both[..., :size], both[..., size:] = of_root, of_weights
        return both.reshape(*leading, -1)[..., self.places]
