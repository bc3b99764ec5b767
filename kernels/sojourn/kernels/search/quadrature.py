"""The sum over 2^F sets, exactly, at a cost linear in F.

Let each firm be searched independently with the chance p_f = 1 / (1 + exp(c_f)). The sum is then proportional to
E[X^a]. With n = ⌊a⌋ + 2 and s = n − a,

    X^a = X^n ∫ t^(s−1) exp(−tX) dt / Γ(s),

and E[X^n exp(−tX)] / n! is the coefficient of y^n in exp(y − t) Π_f (1 − p_f + p_f exp((y − t) e_f)). Every term of
that product is positive, so no digit is lost. A *series* holds the coefficients 0 to n, each at all the nodes t.
"""

import math

import numpy as np

from sojourn.kernels.jit import at, inline, kernel
from sojourn.kernels.search.layout import Array, Firms, Means, Pairs, most_firms, softplus

# The trapezoid rule in u, where t = exp(u − exp(−u)) / (the largest X). Its relative error is 1e-11 for every X.
STEP, FIRST, LAST = 0.3, -3.1, 3.45
NEGLIGIBLE = 40.0  # a set with t·X above this has already had all its weight from smaller t
LANES = 8  # nodes come in multiples of this, so that loops fill the vector units
LARGEST_VALUE = 300.0  # the series span exp(2 · value), so a larger one gives NaN


@kernel
def integrate(firms: Firms, power: float, digamma: float, nonempty: bool, means: Means, pairs: Pairs) -> None:
    """Fill `means`, and `pairs` unless it is empty. `digamma` is ψ(s)."""
    order, most = int(power) + 2, most_firms(firms.offsets)
    highest = 0.0
    for value in firms.value:
        highest = max(highest, value if value < LARGEST_VALUE else LARGEST_VALUE)
    widest = _node_count(highest + math.log(1 + most))
    size = (order + 1) * widest
    later, work = np.empty((most + 1, size)), np.empty((4, size))
    terms, decays, nodes = np.empty((most, order + 1)), np.empty((most, widest)), np.empty(widest)
    each = np.empty((3, most))
    worth, chance, miss = each[0], each[1], each[2]
    earlier, inside, tilt = work[0], work[1], work[2]

    for i in range(len(firms.offsets) - 1):
        first, count = firms.offsets[i], firms.offsets[i + 1] - firms.offsets[i]
        log_none, log_largest, log_unit = _describe(firms, first, count, order, worth, chance, miss)
        if not log_largest < LARGEST_VALUE:
            means.log_total[i] = np.nan
            continue
        width = min(_node_count(log_largest), widest)
        size = (order + 1) * width
        rate = math.exp(math.lgamma(order + 1) / order - log_unit)  # y, such that n! / y^n is the unit to the n
        _lay_nodes(order, power, digamma, log_largest, log_unit, rate, width, nodes, later[count], tilt)
        for f in range(count):
            terms[f, 0] = chance[f]
            for k in range(1, order + 1):
                terms[f, k] = terms[f, k - 1] * (rate * worth[f] / k)
            for m in range(at(width)):
                decays[f, m] = _decay(nodes[m] * worth[f])

        # Backwards: `later[f]` covers the firms from f on, and is stored from its top coefficient down. Summing the
        # sets by their first firm leaves out the empty one with no subtraction.
        some, some_log = 0.0, 0.0
        for f in range(count - 1, -1, -1):
            series, after, skip = later[f], later[f + 1], miss[f]
            _include(after, terms[f], decays[f], order, width, True, series)
            some = skip * some + _sum(series, width)
            some_log = skip * some_log + _dot(series, tilt, 0, width)
            for m in range(at(size)):
                series[m] += skip * after[m]
        log_mean = power * log_unit + math.log(some)
        if not nonempty:
            log_mean = log_none + softplus(log_mean - log_none)
        scale = math.exp(power * log_unit - log_mean)
        means.log_total[i], means.log_value[i] = log_mean - log_none, some_log * scale

        # Forwards: `earlier` covers the firms before f. Reading one coefficient lower divides by X.
        once = scale * rate / order
        twice = once * rate / (order - 1)
        for m in range(at(size)):
            earlier[m] = 1.0 if m < at(width) else 0.0
        for f in range(count):
            _include(earlier, terms[f], decays[f], order, width, False, inside)
            means.searched[first + f] = _dot(inside, later[f + 1], 0, size) * scale
            means.bought[first + f] = _dot(inside, later[f + 1], width, size) * once * worth[f]
            _absorb(inside, miss[f], size, earlier)
            if len(pairs.shares):
                pairs.shares[i, f] = pairs.bought_searched[i, f, f] = means.bought[first + f]
                pairs.bought_bought[i, f, f] = _dot(inside, later[f + 1], 2 * width, size) * twice * worth[f] ** 2
                both = work[3]
                for m in range(at(size)):
                    both[m] = inside[m] * tilt[m]
                pairs.bought_value[i, f] = _dot(both, later[f + 1], width, size) * once * worth[f]
                for g in range(f + 1, count):
                    _include(inside, terms[g], decays[g], order, width, False, both)
                    together = _dot(both, later[g + 1], width, size) * once
                    pairs.bought_searched[i, f, g] = together * worth[f]
                    pairs.bought_searched[i, g, f] = together * worth[g]
                    together = _dot(both, later[g + 1], 2 * width, size) * twice * worth[f] * worth[g]
                    pairs.bought_bought[i, f, g] = pairs.bought_bought[i, g, f] = together
                    _absorb(both, miss[g], size, inside)


@inline
def _node_count(log_largest: float) -> int:
    return (int((LAST - FIRST + log_largest) / STEP) // LANES + 1) * LANES


@inline
def _describe(
    firms: Firms, first: int, count: int, order: int, worth: Array, chance: Array, miss: Array
) -> tuple[float, float, float]:
    """Fill in e_f, p_f and 1 − p_f. Return the logs of P(no search), of the largest X, and of a unit for X.

    The unit is near the n-th root of E[X^n] over the sets that are not empty, which keeps the series within range.
    """
    log_none, largest, expected, log_peak = 0.0, 1.0, 0.0, -np.inf
    for f in range(count):
        value, cost = firms.value[first + f], firms.cost[first + f]
        small = math.exp(-abs(cost))
        log_sum = math.log1p(small)
        worth[f] = math.exp(value)
        chance[f] = (small if cost > 0 else 1.0) / (1 + small)
        miss[f] = (1.0 if cost > 0 else small) / (1 + small)
        log_none -= max(-cost, 0.0) + log_sum
        largest += worth[f]
        expected += chance[f] * worth[f]
        log_peak = max(log_peak, value - (max(cost, 0.0) + log_sum) / order)
    some = -math.expm1(log_none)
    return log_none, math.log(largest), max(math.log1p(expected / some), log_peak - math.log(some) / order)


@inline
def _lay_nodes(
    order: int,
    power: float,
    digamma: float,
    log_largest: float,
    log_unit: float,
    rate: float,
    width: int,
    nodes: Array,
    outside: Array,
    tilt: Array,
) -> None:
    """The nodes, the outside option's series times their weights, and the factor that turns X^a into X^a log X."""
    shape = order - power
    base = STEP / math.gamma(shape)
    bend, shrink = math.exp(-FIRST), math.exp(-STEP)
    for m in range(width):
        log_node = FIRST + m * STEP - bend - log_largest
        nodes[m] = math.exp(log_node)
        tilt[m] = digamma - log_node
        outside[order * width + m] = base * (1 + bend) * math.exp(shape * (log_node + log_unit) - nodes[m])
        bend *= shrink
    for k in range(1, order + 1):
        for m in range(width):
            outside[at((order - k) * width + m)] = outside[at((order - k + 1) * width + m)] * (rate / k)
            tilt[at(k * width + m)] = tilt[at(m)]


@inline
def _decay(x: float) -> float:
    """exp(−x) within a relative 1e-13, in arithmetic that vectorises."""
    z = min(x, NEGLIGIBLE) / -256
    y = 1.0
    for k in range(10, 0, -1):
        y = 1 + y * z * (1 / k)
    for _ in range(8):
        y *= y
    return y if x < NEGLIGIBLE else 0.0


@inline
def _include(series: Array, terms: Array, decay: Array, order: int, width: int, top_down: bool, out: Array) -> None:
    """Multiply a series by that of one firm being searched."""
    size, term = (order + 1) * width, terms[0]
    for m in range(at(size)):
        out[m] = term * series[m]
    step, grouped = width if top_down else -width, order // 4 * 4
    for k in range(1, grouped, 4):  # four terms at a time, where all apply, since storing `out` is what takes longest
        length, (a, b, c, d) = size - (k + 3) * width, terms[k : k + 4]
        write = 0 if top_down else size - length
        read = write + k * step
        first, second, third, fourth = at(read), at(read + step), at(read + 2 * step), at(read + 3 * step)
        for m in range(at(length)):
            out[at(write) + m] += (
                a * series[first + m] + b * series[second + m] + c * series[third + m] + d * series[fourth + m]
            )
    for k in range(1, order + 1):
        length = (-k % 4 if k <= grouped else order + 1 - k) * width
        term, write = terms[k], size - k * width - length if top_down else k * width
        for m in range(at(length)):
            out[at(write) + m] += term * series[at(write + k * step) + m]
    for k in range(order + 1):
        write = at(k * width)
        for m in range(at(width)):
            out[write + m] *= decay[m]


@inline
def _absorb(searched: Array, miss: float, size: int, series: Array) -> None:
    """Extend a series by one firm, given its product with that firm being searched."""
    for m in range(at(size)):
        series[m] = searched[m] + miss * series[m]


@inline
def _dot(left: Array, right: Array, shift: int, size: int) -> float:
    total = 0.0
    for m in range(at(size - shift)):
        total += left[m] * right[at(shift) + m]
    return total


@inline
def _sum(series: Array, size: int) -> float:
    total = 0.0
    for m in range(at(size)):
        total += series[m]
    return total
