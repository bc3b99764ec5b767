"""Sums from products to the firms that sell them, and from firms back to products."""

import math

import numpy as np

from sojourn.kernels.jit import at, kernel
from sojourn.kernels.search.layout import Floats, Integers


@kernel
def inclusive_values(offsets: Integers, utility: Floats) -> tuple[Floats, Floats]:
    """The log of the sum of exp(utility) in each group, and each member's share of that sum."""
    value = np.empty(len(offsets) - 1)
    within = np.empty(len(utility))
    for group in range(len(value)):
        first = offsets[group]
        end = offsets[group + 1]
        if end - first == 1:
            value[group] = utility[first]
            within[first] = 1.0
            continue
        top = -np.inf
        total = 0.0
        for j in range(first, end):
            top = max(top, utility[j])
        for j in range(first, end):
            within[j] = math.exp(utility[j] - top)
            total += within[j]
        for j in range(first, end):
            within[j] /= total
        value[group] = top + math.log(total)
    return value, within


@kernel
def expand_to_products(left: Floats, by_firm: Floats, right: Floats, firm: Integers) -> Floats:
    """Σ_i left[i, j] · by_firm[i, firm of j, firm of k] · right[i, k], for all products j and k."""
    total = np.zeros((len(firm), len(firm)))
    row = np.empty(len(firm))
    for i in range(len(left)):
        for j in range(len(firm)):
            if j == 0 or firm[j] != firm[j - 1]:
                for k in range(len(firm)):
                    row[k] = by_firm[i, firm[j], at(firm[k])] * right[i, k]
            for k in range(len(firm)):
                total[j, k] += left[i, j] * row[k]
    return total
