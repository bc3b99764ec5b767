"""Each state's weights and Σ as one vector, with the prior's density, gradient and curvature in it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sojourn.models.paths.estimation import priors
from sojourn.models.paths.estimation.state import Params
from sojourn.models.paths.estimation.structure import Structure
from sojourn.statistics.arrays import Floats, Integers

MAX_ENTRIES = 2_000_000  # of all states' curvature matrices, which every shard sends
_MAX_MAGNITUDE = 1e4  # of a coordinate, and of the condition number of Σ's root


@dataclass(frozen=True)
class Coordinates:
    """The space of the Hamiltonian move.

    A *position* has shape (states, size). It holds the lower Cholesky factor of Σ, but for its 1, and the weights.
    Those that stationarity restricts come last. A model too large for `MAX_ENTRIES` leaves the last ones out.
    """

    structure: Structure

    @cached_property
    def indices(self) -> Integers:
        """Where each coordinate lies when a state's root and weights stand side by side and are flattened."""
        structure = self.structure
        categories = structure.categories
        grid = np.arange(categories * (categories + structure.columns)).reshape(categories, -1)
        of_root = grid[np.tril_indices(categories)][1:]
        restricted_last = np.argsort(structure.restricted, kind="stable")
        of_weights = grid[:, categories + restricted_last].T
        return np.append(of_root, of_weights)[: math.isqrt(MAX_ENTRIES // structure.states)]

    @property
    def size(self) -> int:
        """The number of coordinates of one state."""
        return len(self.indices)

    @property
    def unrestricted(self) -> int:
        """How many coordinates come before the restricted ones."""
        return self.size - int(self._flatten(0, self.structure.restricted).sum())

    def position(self, params: Params) -> Floats:
        """The position of these parameters."""
        return self._flatten(np.linalg.cholesky(params.covariance), params.weights)

    def params_at(self, params: Params, position: Floats) -> Params:
        """The parameters at a position. What is no coordinate stays as it is in `params`."""
        root, weights = self._unflatten(params, position)
        return params._replace(covariance=root @ root.mT, weights=weights)

    def is_valid(self, params: Params, position: Floats) -> bool:
        """Whether a position holds a Cholesky factor, and is moderate enough to compute with."""
        root, _ = self._unflatten(params, position)
        return bool(
            (np.abs(position) < _MAX_MAGNITUDE).all()
            and (root.diagonal(0, 1, 2) > 0).all()
            and (np.linalg.cond(root) < _MAX_MAGNITUDE).all()
        )

    def chain_rule(self, covariance: Floats) -> Callable[[Floats, Floats], Floats]:
        """The function that turns derivatives in the weights and the differences' roots into a position's gradient.

        It holds at this Σ. Its arguments may have any leading axes, of which the last is the state.
        """
        structure = self.structure
        size = structure.categories
        difference_roots = structure.difference_roots(covariance)
        root = np.linalg.cholesky(covariance)
        whitening = np.linalg.solve(difference_roots, structure.differencing)
        lower = np.tri(size, dtype=bool)

        def gradient(d_weights: Floats, d_difference_roots: Floats) -> Floats:
            leading = d_weights.shape[:-2]
            packed = d_difference_roots.reshape(math.prod(leading), size + 1, -1)
            row, choice = np.nonzero(packed.any(axis=2))  # one customer makes few of the choices
            case = (row % structure.states, choice)
            d_roots = np.zeros((len(row), size, size))
            d_roots[:, lower] = packed[row, choice]
            inner = difference_roots[case].mT @ d_roots  # the chain rule through a Cholesky factor (Murray 2016)
            by_choice = whitening[case].mT @ np.where(lower, inner, inner.mT) @ whitening[case]
            belongs = np.arange(len(packed))[:, None] == row
            twice_d_covariance = belongs @ by_choice.reshape(-1, size * size)
            return self._flatten(twice_d_covariance.reshape(*leading, size, size) @ root, d_weights)

        return gradient

    def log_prior(self, params: Params) -> tuple[float, Floats]:
        """The log prior density of the coordinates, less a constant, and its gradient."""
        size = self.structure.categories
        df = priors.covariance_df(self.structure)
        sd = priors.weight_sd(self.structure)
        root = np.linalg.cholesky(params.covariance)
        inverse = np.linalg.inv(root)
        diagonal = root.diagonal(0, 1, 2)
        whitened = inverse @ priors.covariance_scale(self.structure) @ inverse.mT
        trace = np.trace(whitened, 0, 1, 2)
        powers = -(df + 1 + np.arange(size))  # of the diagonal; these include the Jacobian's
        scaled = params.weights / sd

        density = (powers * np.log(diagonal)).sum() - (df * size * np.log(trace).sum() + (scaled**2).sum()) / 2
        through_trace = df * size * inverse.mT @ whitened / trace[:, None, None]
        through_diagonal = np.eye(size) * powers / diagonal[:, None]
        return float(density), self._flatten(through_trace + through_diagonal, -scaled / sd)

    def prior_curvature(self, covariance: Floats) -> Floats:
        """The log prior's negative Hessian, of shape (states, size, size).

        That of Σ is approximate: it is the information of as many errors as the prior has degrees of freedom.
        """
        structure = self.structure
        row, column = np.divmod(self.indices, structure.categories + structure.columns)
        in_one_column_of_root = (column[:, None] == column) & (column < structure.categories)
        precision = np.linalg.inv(covariance)[:, row[:, None], row]
        of_root = priors.covariance_df(structure) * precision * in_one_column_of_root
        of_weights = np.diag(self._flatten(0, priors.weight_sd(structure) ** -2))
        return np.asarray(of_root + of_weights)

    def _unflatten(self, params: Params, position: Floats) -> list[Floats]:
        """Σ's root and the weights at a position."""
        both = np.concatenate([np.linalg.cholesky(params.covariance), params.weights], axis=2)
        both.reshape(len(both), -1)[:, self.indices] = position
        return np.split(both, [self.structure.categories], axis=2)

    def _flatten(self, of_root: Floats | int, of_weights: Floats) -> Floats:
        """The coordinates' entries of arrays that are shaped like Σ's root and like the weights."""
        size = self.structure.categories
        leading = of_weights.shape[:-2]
        both = np.empty((*leading, size, size + self.structure.columns))
        both[..., :size] = of_root
        both[..., size:] = of_weights
        return both.reshape(*leading, -1)[..., self.indices]
