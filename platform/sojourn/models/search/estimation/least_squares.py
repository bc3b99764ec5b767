"""The linear algebra of least squares with instruments and absorbed effects, from sums over the shards."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from sojourn.statistics.arrays import Floats


def fixed_effects(gram: sparse.csr_array, sums: Floats) -> Floats:
    """Solve D'D·effects = `sums`, a column at a time. With several absorbed columns D'D is singular, but consistent."""
    preconditioner = sparse.diags_array(1 / np.maximum(gram.diagonal(), 1))
    solved = [cg(gram, column, rtol=1e-13, M=preconditioner)[0] if len(column) else column for column in sums.T]
    return np.reshape(solved, sums.shape[::-1]).T


def scaled_inverse(symmetric: Floats) -> Floats:
    """The inverse of a symmetric matrix, taken at a unit diagonal so that the units of its rows cost no digits."""
    row_scale = 1 / np.sqrt(np.abs(np.diag(symmetric)))
    scale = np.outer(row_scale, row_scale)
    inverse: Floats = np.linalg.inv(symmetric * scale) * scale
    return inverse


def gmm_projector(jacobian: Floats, weighting: Floats) -> Floats:
    """The matrix (G'WG)⁻¹G'W, which turns moments into the coefficients that explain them best."""
    weighted = jacobian.T @ weighting
    projector: Floats = scaled_inverse(weighted @ jacobian) @ weighted
    return projector
