"""Products and sums of the journeys' quadratic forms. A `gram` is packed as in `Shard.gram`."""

import numpy as np

from sojourn.kernels.jit import at, inline, kernel, signed
from sojourn.kernels.journey.layout import Floats, Index, Singles

BLOCK = 512  # journeys whose columns stay in the cache together


@inline
def _entry(a: int, b: int) -> int:
    return max(a, b) * (max(a, b) + 1) // 2 + min(a, b)


@kernel
def coefficients_of(preferences: Floats, context: Index, effects: Floats, customer: Index, rank: float) -> Floats:
    """(θ of the context + μ of the customer, η) for each journey, from θ of shape (β, contexts)."""
    coefficients = np.empty((len(preferences) + 1, len(context)))
    for a in range(len(preferences)):
        for j in range(len(context)):
            coefficients[a, j] = preferences[a, context[j]] + effects[a, customer[j]]
    coefficients[-1] = rank
    return coefficients


@kernel
def score_after(score: Floats, gram: Singles, moves: Floats, which: Index) -> Floats:
    """Each journey's score once its β has moved by column `which[j]` of `moves`."""
    after = score.copy()
    move = np.empty(BLOCK)
    for first in range(0, len(which), BLOCK):
        count = min(BLOCK, len(which) - first)
        for b in range(len(moves)):
            for j in range(count):
                move[j] = moves[b, which[at(first + j)]]
            for a in range(len(score)):
                entry = _entry(a, b)
                for j in range(count):
                    after[a, at(first + j)] -= gram[entry, at(first + j)] * move[j]
    return after


@kernel
def sum_by_group(values: Floats | Singles, group: Index, groups: int) -> Floats:
    """From (rows, journeys) to (groups, rows)."""
    sums = np.zeros((groups, len(values)))
    for j in range(len(group)):
        for row in range(len(values)):
            sums[group[j], row] += values[row, j]
    return sums


@kernel
def sum_by_lever(gram: Singles, score: Floats, moved: Index, source: Index, levers: Singles) -> tuple[Floats, Floats]:
    """Negated Hessian and gradient in parameters of which the p-th moves β[moved[p]] by levers[source[p], journey]."""
    hessian, gradient = np.zeros((len(moved), len(moved))), np.zeros(len(moved))
    weighted = np.empty(BLOCK, np.float32)
    for first in range(0, levers.shape[1], BLOCK):
        count = min(BLOCK, levers.shape[1] - first)
        for p in range(len(moved)):
            a, lever, slope = signed(moved[p]), source[p], 0.0
            for j in range(count):
                slope += score[a, at(first + j)] * levers[lever, at(first + j)]
            gradient[p] += slope
            for q in range(p + 1):
                if q == 0 or moved[q] != moved[q - 1]:
                    entry = _entry(a, signed(moved[q]))
                    for j in range(count):
                        weighted[j] = gram[entry, at(first + j)] * levers[lever, at(first + j)]
                other, total = source[q], np.float32(0.0)
                for j in range(count):
                    total += weighted[j] * levers[other, at(first + j)]
                hessian[p, q] += total
                hessian[q, p] = hessian[p, q]
    return hessian, gradient


@kernel
def keep_where(accepted: np.ndarray, present: Floats | Singles, proposed: Floats | Singles) -> None:
    """Overwrite the accepted columns of `present`."""
    for row in range(len(present)):
        for j in range(len(accepted)):
            present[row, j] = proposed[row, j] if accepted[j] else present[row, j]
