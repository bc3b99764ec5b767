"""Between the parameters and one cell's local coordinates: each segment's log rate, price effect and control."""

import math

from sojourn.kernels.demand.layout import Floats, Integers, Sparse
from sojourn.kernels.jit import at, inline, members


@inline
def _dot(design: Sparse, cell: int, point: Floats, first: int) -> float:
    """The cell's row of the design, times the coefficients that begin at `point[first]`."""
    total = 0.0
    for entry in members(design.offsets, cell):
        total += design.values[at(entry)] * point[at(first + design.columns[at(entry)])]
    return total


@inline
def cell_levels(baseline: Sparse, mix: Sparse, point: Floats, cell: int, levels: Floats, shares: Floats) -> None:
    """Write the cell's log rates e at a price of zero to `levels`, and its segment probabilities π to `shares`."""
    last = len(levels) - 1
    largest = 0.0
    total = 0.0
    levels[last] = 0.0
    shares[last] = 1.0
    for k in range(last):
        levels[k] = _dot(mix, cell, point, baseline.width + k * mix.width)
        largest = max(largest, levels[k])
    shift = _dot(baseline, cell, point, 0)
    if last:
        for k in range(last + 1):
            shares[k] = math.exp(levels[k] - largest)
            total += shares[k]
        for k in range(last + 1):
            shares[k] /= total
        shift -= largest + math.log(total)
    for k in range(last + 1):
        levels[k] += shift


@inline
def to_log_odds(shares: Floats, derivative: Floats) -> None:
    """From derivatives in e_1 … e_K to those in the K − 1 log odds and, in the last place, the log baseline."""
    last = len(shares) - 1
    total = 0.0
    for k in range(last + 1):
        total += derivative[k]
    for k in range(last):
        derivative[k] -= shares[k] * total
    derivative[last] = total


@inline
def list_jacobian(
    baseline: Sparse, mix: Sparse, cell: int, segments: int, size: int, column: Integers, local: Integers, value: Floats
) -> int:
    """List the cell's sparse Jacobian, and return its number of entries.

    An entry has a parameter's place in `column`, the local coordinate that it moves, and the derivative in `value`.
    """
    count = 0
    for entry in members(baseline.offsets, cell):
        column[count] = baseline.columns[entry]
        local[count] = segments - 1
        value[count] = baseline.values[entry]
        count += 1
    for k in range(segments - 1):
        for entry in members(mix.offsets, cell):
            column[count] = baseline.width + k * mix.width + mix.columns[entry]
            local[count] = k
            value[count] = mix.values[entry]
            count += 1
    for a in range(segments, size):
        column[count] = len(column) - size + a
        local[count] = a
        value[count] = 1.0
        count += 1
    return count
