"""Solve with the information matrix of the absorbed effects, whose block for any one term is diagonal."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from sojourn.statistics.arrays import Floats

JITTER = 1e-10  # of the diagonal. Two terms can trade a constant, which only a ridge decides
MAX_DENSE = 2500  # effects, beside those of the largest term


def solve_effects(information: sparse.csr_array, ridge: float, sizes: Sequence[int], right_sides: Floats) -> Floats:
    """(information + ridge·I)⁻¹ right_sides, with shape (effects, columns). `sizes` are the terms' numbers of levels.

    The largest term is eliminated by division, which leaves a smaller system for the others.
    """
    added = ridge + JITTER * information.diagonal()
    diagonal = information.diagonal() + added
    solved: Floats = right_sides / diagonal[:, None]
    if len(sizes) == 1:
        return solved
    is_largest = np.repeat(np.arange(len(sizes)) == np.argmax(sizes), sizes)
    largest = np.flatnonzero(is_largest)
    others = np.flatnonzero(~is_largest)
    coupling = information[others][:, largest]
    scaled = sparse.diags_array(1 / diagonal[largest]) @ coupling.T
    complement = information[others][:, others] + sparse.diags_array(added[others]) - coupling @ scaled
    reduced = right_sides[others] - coupling @ solved[largest]
    if len(others) <= MAX_DENSE:
        factors = linalg.lu_factor(complement.toarray(), check_finite=False)
        solved[others] = linalg.lu_solve(factors, reduced, check_finite=False)
    else:
        solved[others] = splu(sparse.csc_array(complement), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(reduced)
    solved[largest] -= scaled @ solved[others]
    return solved
