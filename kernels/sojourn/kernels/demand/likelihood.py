"""The log likelihood of counts with a mixture of price responses, and its derivatives.

A row's rate is Σ_k exp(e_k + α_k·price + γ_k·residual), where e_k, the log baseline plus log π_k, is the same in all
rows of a cell. So derivatives are summed over a cell in these few local coordinates, and only then meet the design.
Local coordinates run e_1 … e_K, α_1 … α_K and, with an instrument, γ_1 … γ_K.

Only `_count_terms` knows the distribution of a count. All else is the chain rule from log λ to the parameters.
"""

import math

import numpy as np

from sojourn.kernels.demand.cells import cell_levels, list_jacobian, to_log_odds
from sojourn.kernels.demand.layout import Absorbed, Floats, Rows, Sparse
from sojourn.kernels.jit import at, inline, kernel, members

NO_CURVATURE, OBSERVED, EXPECTED = range(3)


@kernel
def log_likelihood(
    rows: Rows,
    baseline: Sparse,
    mix: Sparse,
    absorbed: Absorbed,
    residual: Floats,
    weights: Floats,
    point: Floats,
    segments: int,
    overdispersion: float,
    kind: int,
    gradient: Floats,
    curvature: Floats,
) -> float:
    """The log likelihood without the terms that are free of λ. Its derivatives are added to `gradient` and `curvature`.

    `curvature` gets the lower triangle of the information that `kind` names: OBSERVED, EXPECTED or NO_CURVATURE.
    `point` holds the baseline's coefficients, the mix's for each segment but the last, α, and γ if `residual` is not
    empty. `weights` has an entry for each cluster. With absorbed effects, `kind` must name an information.
    """
    size = segments * (3 if len(residual) else 2)
    effects = point[baseline.width + (segments - 1) * mix.width :]
    levels = np.empty(segments)
    shares = np.empty(segments)
    log_rate_gradient = np.empty(size)  # z, of one row
    score = np.empty(size)
    information = np.empty((size, size))
    second_order = np.empty((3, segments))  # sums of s·share times price², price·residual and residual²
    column = np.empty(len(point), np.uint32)
    local = np.empty(len(point), np.uint32)
    value = np.empty(len(point))
    total = 0.0
    for cell in range(len(rows.offsets) - 1):
        if not _is_drawn(rows, weights, cell):
            continue
        cell_levels(baseline, mix, point, cell, levels, shares)
        if len(absorbed.offset):
            for k in range(segments):
                levels[k] += absorbed.offset[cell]
        _clear(score, information, second_order, kind)
        for row in members(rows.offsets, cell):
            weight = weights[at(rows.cluster[at(row)])]
            if weight > 0:
                control_residual = residual[at(row)] if len(residual) else 0.0
                total += _add_row(
                    rows,
                    at(row),
                    control_residual,
                    weight,
                    levels,
                    effects,
                    overdispersion,
                    kind,
                    log_rate_gradient,
                    score,
                    information,
                    second_order,
                )
        if kind != NO_CURVATURE:
            _finish_curvature(shares, score, second_order, kind, information)
        to_log_odds(shares, score)

        count = list_jacobian(baseline, mix, cell, segments, size, column, local, value)
        for a in range(count):
            place = column[a]
            coordinate = local[a]
            derivative = value[a]
            gradient[place] += derivative * score[coordinate]
            if kind != NO_CURVATURE:
                for b in range(a + 1):
                    curvature[place, column[at(b)]] += derivative * value[at(b)] * information[coordinate, local[at(b)]]
        if len(absorbed.offset):
            baseline_coordinate = segments - 1
            absorbed.score[cell] = score[baseline_coordinate]
            absorbed.information[cell] = information[baseline_coordinate, baseline_coordinate]
            for term in range(absorbed.levels.shape[1]):
                level = at(absorbed.levels[cell, term])
                for a in range(count):
                    absorbed.cross[level, column[a]] += value[a] * information[local[a], baseline_coordinate]
    return total


@inline
def _is_drawn(rows: Rows, weights: Floats, cell: int) -> bool:
    """Whether any row of the cell has a weight above zero."""
    for row in members(rows.offsets, cell):  # noqa: SIM110 (numba has no generators)
        if weights[at(rows.cluster[at(row)])] > 0:
            return True
    return False


@inline
def _clear(score: Floats, information: Floats, second_order: Floats, kind: int) -> None:
    for a in range(len(score)):
        score[a] = 0.0
    if kind != NO_CURVATURE:
        for a in range(len(score)):
            for b in range(a + 1):
                information[a, b] = 0.0
        for k in range(second_order.shape[1]):
            second_order[0, k] = second_order[1, k] = second_order[2, k] = 0.0


@inline
def _count_terms(count: float, rate: float, overdispersion: float, kind: int) -> tuple[float, float, float]:
    """A count's log likelihood, its derivative s in log λ, and the weight of zz' in the information.

    The count is negative binomial with variance λ + κλ², where κ is the `overdispersion`; or Poisson, if that is 0.
    """
    value = count * math.log(rate) if count > 0 else 0.0
    if overdispersion == 0:
        return value - rate, count - rate, rate if kind == EXPECTED else count
    value -= (count + 1 / overdispersion) * math.log1p(overdispersion * rate)
    shrinkage = 1 / (1 + overdispersion * rate)
    score = (count - rate) * shrinkage
    if kind == EXPECTED:
        return value, score, rate * shrinkage
    return value, score, score + rate * (1 + overdispersion * count) * shrinkage**2


@inline
def _add_row(
    rows: Rows,
    row: int,
    control_residual: float,
    weight: float,
    levels: Floats,
    effects: Floats,
    overdispersion: float,
    kind: int,
    log_rate_gradient: Floats,
    score: Floats,
    information: Floats,
    second_order: Floats,
) -> float:
    """One row's weighted log likelihood. Its derivatives are added to the cell's sums.

    With z the gradient of log λ, the row adds sz to the score, and a multiple of zz' to the information.
    """
    segments = len(levels)
    price = rows.price[row]
    has_control = len(effects) > segments
    rate = 1e-300
    for k in range(segments):
        control = effects[at(segments + k)] * control_residual if has_control else 0.0
        log_rate_gradient[k] = math.exp(rows.log_exposure[row] + levels[k] + effects[k] * price + control)
        rate += log_rate_gradient[k]
    value, derivative, outer_weight = _count_terms(rows.bookings[row], rate, overdispersion, kind)
    count_residual = weight * derivative
    inverse = 1.0 / rate
    for k in range(segments):
        share = log_rate_gradient[k] * inverse
        log_rate_gradient[k] = share
        log_rate_gradient[at(segments + k)] = share * price
        score[k] += count_residual * share
        score[at(segments + k)] += count_residual * share * price
        if has_control:
            log_rate_gradient[at(2 * segments + k)] = share * control_residual
            score[at(2 * segments + k)] += count_residual * share * control_residual
        if kind == OBSERVED:
            second_order[0, k] += count_residual * share * price * price
            second_order[1, k] += count_residual * share * price * control_residual
            second_order[2, k] += count_residual * share * control_residual * control_residual
    information_weight = weight * outer_weight
    if kind != NO_CURVATURE and information_weight != 0:
        for a in range(len(log_rate_gradient)):
            scaled = information_weight * log_rate_gradient[a]
            for b in range(a + 1):
                information[a, b] += scaled * log_rate_gradient[b]
    return weight * value


@inline
def _finish_curvature(shares: Floats, score: Floats, second_order: Floats, kind: int, information: Floats) -> None:
    """Add the terms in s, and move to the coordinates of `to_log_odds`."""
    segments = len(shares)
    size = len(score)
    count_residual = 0.0
    if kind == OBSERVED:
        for k in range(segments):
            count_residual += score[k]
            for a in range(k, size, segments):
                information[a, k] -= score[a]
            information[segments + k, segments + k] -= second_order[0, k]
            if size > 2 * segments:
                information[2 * segments + k, segments + k] -= second_order[1, k]
                information[2 * segments + k, 2 * segments + k] -= second_order[2, k]
    for a in range(segments):
        for b in range(a):
            information[b, a] = information[a, b]
    for a in range(size):
        to_log_odds(shares, information[a])
    for a in range(segments):
        to_log_odds(shares, information[:, a])
    for a in range(segments - 1):
        for b in range(segments - 1):
            information[a, b] += count_residual * shares[a] * ((a == b) - shares[b])
