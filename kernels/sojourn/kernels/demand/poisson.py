"""The log likelihood of Poisson counts with a mixture of price responses, and its derivatives.

A row's rate is Σ_k exp(e_k + α_k·price + γ_k·residual), where e_k, the log baseline plus log π_k, is the same in all
rows of a cell. So derivatives are summed over a cell in these few local coordinates, and only then meet the design.
Local coordinates run e_1 … e_K, α_1 … α_K and, with an instrument, γ_1 … γ_K.
"""

import math

import numpy as np

from sojourn.kernels.demand.layout import Array, Rows, Sparse
from sojourn.kernels.jit import at, inline, kernel, members

NO_CURVATURE, OBSERVED, EXPECTED = range(3)


@kernel
def log_likelihood(
    rows: Rows,
    baseline: Sparse,
    mix: Sparse,
    residual: Array,
    weights: Array,
    point: Array,
    segments: int,
    kind: int,
    gradient: Array,
    curvature: Array,
) -> float:
    """Without its log factorials. Adds to `gradient` and, unless `kind` says no, to the lower triangle of `curvature`.

    `point` holds the baseline's coefficients, the mix's for each segment but the last, α, and γ if `residual` is not
    empty. `weights` has an entry for each cluster.
    """
    size = segments * (3 if len(residual) else 2)
    slopes = point[baseline.width + (segments - 1) * mix.width :]
    levels, shares, parts = np.empty(segments), np.empty(segments), np.empty(size)
    score, bend, own = np.empty(size), np.empty((size, size)), np.empty((3, segments))
    column, local, value = np.empty(len(point), np.uint32), np.empty(len(point), np.uint32), np.empty(len(point))
    total = 0.0
    for cell in range(len(rows.offsets) - 1):
        if not _is_drawn(rows, weights, cell):
            continue
        _cell_levels(baseline, mix, point, cell, levels, shares)
        _clear(score, bend, own, kind)
        for row in members(rows.offsets, cell):
            weight = weights[at(rows.cluster[at(row)])]
            if weight > 0:
                shock = residual[at(row)] if len(residual) else 0.0
                total += _add_row(rows, at(row), shock, weight, levels, slopes, kind, parts, score, bend, own)
        if kind != NO_CURVATURE:
            _finish_curvature(shares, score, own, kind, bend)
        _to_log_odds(shares, score)

        count = _list_entries(baseline, mix, cell, segments, size, column, local, value)
        for a in range(count):
            place, moved, speed = column[a], local[a], value[a]
            gradient[place] += speed * score[moved]
            for b in range(0 if kind == NO_CURVATURE else a + 1):
                curvature[place, column[at(b)]] += speed * value[at(b)] * bend[moved, local[at(b)]]
    return total


@inline
def _is_drawn(rows: Rows, weights: Array, cell: int) -> bool:
    for row in members(rows.offsets, cell):  # noqa: SIM110 (numba has no generators)
        if weights[at(rows.cluster[at(row)])] > 0:
            return True
    return False


@inline
def _dot(design: Sparse, cell: int, point: Array, first: int) -> float:
    total = 0.0
    for entry in members(design.offsets, cell):
        total += design.values[at(entry)] * point[at(first + design.columns[at(entry)])]
    return total


@inline
def _cell_levels(baseline: Sparse, mix: Sparse, point: Array, cell: int, levels: Array, shares: Array) -> None:
    """e and π."""
    last, top, total = len(levels) - 1, 0.0, 0.0
    levels[last], shares[last] = 0.0, 1.0
    for k in range(last):
        levels[k] = _dot(mix, cell, point, baseline.width + k * mix.width)
        top = max(top, levels[k])
    shift = _dot(baseline, cell, point, 0)
    if last:
        for k in range(last + 1):
            shares[k] = math.exp(levels[k] - top)
            total += shares[k]
        for k in range(last + 1):
            shares[k] /= total
        shift -= top + math.log(total)
    for k in range(last + 1):
        levels[k] += shift


@inline
def _clear(score: Array, bend: Array, own: Array, kind: int) -> None:
    for a in range(len(score)):
        score[a] = 0.0
    if kind != NO_CURVATURE:
        for a in range(len(score)):
            for b in range(a + 1):
                bend[a, b] = 0.0
        for k in range(own.shape[1]):
            own[0, k] = own[1, k] = own[2, k] = 0.0


@inline
def _add_row(
    rows: Rows,
    row: int,
    shock: float,
    weight: float,
    levels: Array,
    slopes: Array,
    kind: int,
    parts: Array,
    score: Array,
    bend: Array,
    own: Array,
) -> float:
    """With z the gradient of log λ, the row adds (y − λ)z to the score, and yzz' or its mean λzz' to the curvature."""
    segments, price, count = len(levels), rows.price[row], rows.bookings[row]
    controlled = len(slopes) > segments
    rate = 1e-300
    for k in range(segments):
        control = slopes[at(segments + k)] * shock if controlled else 0.0
        parts[k] = math.exp(rows.log_exposure[row] + levels[k] + slopes[k] * price + control)
        rate += parts[k]
    excess, inverse = weight * (count - rate), 1.0 / rate
    for k in range(segments):
        share = parts[k] * inverse
        parts[k], parts[at(segments + k)] = share, share * price
        score[k] += excess * share
        score[at(segments + k)] += excess * share * price
        if controlled:
            parts[at(2 * segments + k)] = share * shock
            score[at(2 * segments + k)] += excess * share * shock
        if kind == OBSERVED:
            own[0, k] += excess * share * price * price
            own[1, k] += excess * share * price * shock
            own[2, k] += excess * share * shock * shock
    mass = weight * (rate if kind == EXPECTED else count)
    if kind != NO_CURVATURE and mass > 0:
        for a in range(len(parts)):
            scaled = mass * parts[a]
            for b in range(a + 1):
                bend[a, b] += scaled * parts[b]
    value: float = weight * ((count * math.log(rate) if count > 0 else 0.0) - rate)
    return value


@inline
def _finish_curvature(shares: Array, score: Array, own: Array, kind: int, bend: Array) -> None:
    """Add the terms in y − λ, and move to the coordinates of `_to_log_odds`."""
    segments, size = len(shares), len(score)
    excess = 0.0
    for k in range(segments if kind == OBSERVED else 0):
        excess += score[k]
        for a in range(k, size, segments):
            bend[a, k] -= score[a]
        bend[segments + k, segments + k] -= own[0, k]
        if size > 2 * segments:
            bend[2 * segments + k, segments + k] -= own[1, k]
            bend[2 * segments + k, 2 * segments + k] -= own[2, k]
    for a in range(segments):
        for b in range(a):
            bend[b, a] = bend[a, b]
    for a in range(size):
        _to_log_odds(shares, bend[a])
    for a in range(segments):
        _to_log_odds(shares, bend[:, a])
    for a in range(segments - 1):
        for b in range(segments - 1):
            bend[a, b] += excess * shares[a] * ((a == b) - shares[b])


@inline
def _to_log_odds(shares: Array, derivative: Array) -> None:
    """From derivatives in e_1 … e_K to those in the K − 1 log odds and, in the last place, the log baseline."""
    last, total = len(shares) - 1, 0.0
    for k in range(last + 1):
        total += derivative[k]
    for k in range(last):
        derivative[k] -= shares[k] * total
    derivative[last] = total


@inline
def _list_entries(
    baseline: Sparse, mix: Sparse, cell: int, segments: int, size: int, column: Array, local: Array, value: Array
) -> int:
    """The parameters that touch a cell, in order: their places, the local coordinate that each moves, and how fast."""
    count = 0
    for entry in members(baseline.offsets, cell):
        column[count], local[count], value[count] = baseline.columns[entry], segments - 1, baseline.values[entry]
        count += 1
    for k in range(segments - 1):
        for entry in members(mix.offsets, cell):
            column[count] = baseline.width + k * mix.width + mix.columns[entry]
            local[count], value[count] = k, mix.values[entry]
            count += 1
    for a in range(segments, size):
        column[count], local[count], value[count] = len(column) - size + a, a, 1.0
        count += 1
    return count
