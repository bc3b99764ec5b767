"""The sum over 2^F sets, exactly, at a cost linear in F.

Let each firm be searched independently with the probability p_f = 1 / (1 + exp(c_f)). The sum is then proportional to
E[X^a]. With n = ⌊a⌋ + 2 and s = n − a,

    X^a = X^n ∫ t^(s−1) exp(−tX) dt / Γ(s),

and E[X^n exp(−tX)] / n! is the coefficient of y^n in exp(y − t) Π_f (1 − p_f + p_f exp((y − t) e_f)). Every term of
that product is positive, so no digit is lost. A *series* holds the coefficients 0 to n, each at all the nodes t.
"""

import math

import numpy as np

from sojourn.kernels.jit import at, inline, kernel
from sojourn.kernels.search.layout import Firms, Floats, PairMeans, SetMeans, max_firms, softplus

# The trapezoid rule in u, where t = exp(u − exp(−u)) / (the largest X). Its relative error is 1e-11 for every X.
STEP, FIRST, LAST = 0.3, -3.1, 3.45
NEGLIGIBLE = 40.0  # a set with t·X above this has already had all its weight from smaller t
LANES = 8  # nodes come in multiples of this, so that loops fill the vector units
MAX_VALUE = 300.0  # the series span exp(2 · value), so a larger one gives NaN


@kernel
def integrate(firms: Firms, power: float, digamma: float, nonempty: bool, means: SetMeans, pairs: PairMeans) -> None:
    """Sum over the sets by quadrature, into `means`, and into `pairs` unless it is empty. `digamma` is ψ(s)."""
    order = int(power) + 2  # n
    capacity = max_firms(firms.offsets)
    highest = 0.0
    for value in firms.value:
        highest = max(highest, value if value < MAX_VALUE else MAX_VALUE)
    max_width = _node_count(highest + math.log(1 + capacity))
    size = (order + 1) * max_width
    suffix = np.empty((capacity + 1, size))
    work = np.empty((4, size))
    terms = np.empty((capacity, order + 1))
    decays = np.empty((capacity, max_width))
    nodes = np.empty(max_width)
    by_firm = np.empty((3, capacity))
    exp_value = by_firm[0]  # e_f
    probability = by_firm[1]  # p_f
    complement = by_firm[2]  # 1 − p_f
    prefix = work[0]
    with_f = work[1]  # the prefix, with firm f searched
    log_factor = work[2]

    for i in range(len(firms.offsets) - 1):
        first = firms.offsets[i]
        count = firms.offsets[i + 1] - firms.offsets[i]
        log_none, log_largest, log_unit = _firm_terms(firms, first, count, order, exp_value, probability, complement)
        if not log_largest < MAX_VALUE:
            means.log_total[i] = np.nan
            continue
        width = min(_node_count(log_largest), max_width)
        size = (order + 1) * width
        rate = math.exp(math.lgamma(order + 1) / order - log_unit)  # y, such that n! / y^n is the unit to the n
        _place_nodes(order, power, digamma, log_largest, log_unit, rate, width, nodes, suffix[count], log_factor)
        for f in range(count):
            terms[f, 0] = probability[f]
            for k in range(1, order + 1):
                terms[f, k] = terms[f, k - 1] * (rate * exp_value[f] / k)
            for m in range(at(width)):
                decays[f, m] = _decay(nodes[m] * exp_value[f])

        # Backwards: `suffix[f]` covers the firms from f on, and is stored from its top coefficient down. Summing the
        # sets by their first firm leaves out the empty one with no subtraction.
        nonempty_sum = 0.0
        nonempty_log_sum = 0.0
        for f in range(count - 1, -1, -1):
            series = suffix[f]
            after = suffix[f + 1]
            skip = complement[f]
            _convolve(after, terms[f], decays[f], order, width, True, series)
            nonempty_sum = skip * nonempty_sum + _sum(series, width)
            nonempty_log_sum = skip * nonempty_log_sum + _dot(series, log_factor, 0, width)
            for m in range(at(size)):
                series[m] += skip * after[m]
        log_mean = power * log_unit + math.log(nonempty_sum)
        if not nonempty:
            log_mean = log_none + softplus(log_mean - log_none)
        scale = math.exp(power * log_unit - log_mean)
        means.log_total[i] = log_mean - log_none
        means.log_value[i] = nonempty_log_sum * scale

        # Forwards: `prefix` covers the firms before f. Reading one coefficient lower divides by X.
        over_x = scale * rate / order
        over_x_squared = over_x * rate / (order - 1)
        for m in range(at(size)):
            prefix[m] = 1.0 if m < at(width) else 0.0
        for f in range(count):
            _convolve(prefix, terms[f], decays[f], order, width, False, with_f)
            means.searched[first + f] = _dot(with_f, suffix[f + 1], 0, size) * scale
            means.bought[first + f] = _dot(with_f, suffix[f + 1], width, size) * over_x * exp_value[f]
            _extend(with_f, complement[f], size, prefix)
            if len(pairs.shares):
                pairs.shares[i, f] = pairs.bought_searched[i, f, f] = means.bought[first + f]
                pairs.bought_bought[i, f, f] = (
                    _dot(with_f, suffix[f + 1], 2 * width, size) * over_x_squared * exp_value[f] ** 2
                )
                with_pair = work[3]
                for m in range(at(size)):
                    with_pair[m] = with_f[m] * log_factor[m]
                pairs.bought_value[i, f] = _dot(with_pair, suffix[f + 1], width, size) * over_x * exp_value[f]
                for g in range(f + 1, count):
                    _convolve(with_f, terms[g], decays[g], order, width, False, with_pair)
                    together = _dot(with_pair, suffix[g + 1], width, size) * over_x
                    pairs.bought_searched[i, f, g] = together * exp_value[f]
                    pairs.bought_searched[i, g, f] = together * exp_value[g]
                    together = (
                        _dot(with_pair, suffix[g + 1], 2 * width, size) * over_x_squared * exp_value[f] * exp_value[g]
                    )
                    pairs.bought_bought[i, f, g] = pairs.bought_bought[i, g, f] = together
                    _extend(with_pair, complement[g], size, with_f)


@inline
def _node_count(log_largest: float) -> int:
    """The number of nodes that covers every X up to the largest, in whole vector lanes."""
    return (int((LAST - FIRST + log_largest) / STEP) // LANES + 1) * LANES


@inline
def _firm_terms(
    firms: Firms, first: int, count: int, order: int, exp_value: Floats, probability: Floats, complement: Floats
) -> tuple[float, float, float]:
    """Fill in e_f, p_f and 1 − p_f. Return the logs of P(no search), of the largest X, and of a unit for X.

    The unit is near the n-th root of E[X^n] over the sets that are not empty, which keeps the series within range.
    """
    log_none = 0.0
    largest = 1.0
    expected = 0.0
    log_peak = -np.inf
    for f in range(count):
        value = firms.value[first + f]
        cost = firms.cost[first + f]
        small = math.exp(-abs(cost))
        log_sum = math.log1p(small)
        exp_value[f] = math.exp(value)
        probability[f] = (small if cost > 0 else 1.0) / (1 + small)
        complement[f] = (1.0 if cost > 0 else small) / (1 + small)
        log_none -= max(-cost, 0.0) + log_sum
        largest += exp_value[f]
        expected += probability[f] * exp_value[f]
        log_peak = max(log_peak, value - (max(cost, 0.0) + log_sum) / order)
    any_search = -math.expm1(log_none)
    log_unit = max(math.log1p(expected / any_search), log_peak - math.log(any_search) / order)
    return log_none, math.log(largest), log_unit


@inline
def _place_nodes(
    order: int,
    power: float,
    digamma: float,
    log_largest: float,
    log_unit: float,
    rate: float,
    width: int,
    nodes: Floats,
    outside: Floats,
    log_factor: Floats,
) -> None:
    """The nodes, the outside option's series times their weights, and the factor that turns X^a into X^a log X."""
    shape = order - power
    base = STEP / math.gamma(shape)
    exp_minus_u = math.exp(-FIRST)
    shrink = math.exp(-STEP)
    for m in range(width):
        log_node = FIRST + m * STEP - exp_minus_u - log_largest
        nodes[m] = math.exp(log_node)
        log_factor[m] = digamma - log_node
        outside[order * width + m] = base * (1 + exp_minus_u) * math.exp(shape * (log_node + log_unit) - nodes[m])
        exp_minus_u *= shrink
    for k in range(1, order + 1):
        for m in range(width):
            outside[at((order - k) * width + m)] = outside[at((order - k + 1) * width + m)] * (rate / k)
            log_factor[at(k * width + m)] = log_factor[at(m)]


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
def _convolve(
    series: Floats, terms: Floats, decay: Floats, order: int, width: int, top_down: bool, out: Floats
) -> None:
    """Multiply a series by that of one firm being searched."""
    size = (order + 1) * width
    term = terms[0]
    for m in range(at(size)):
        out[m] = term * series[m]
    step = width if top_down else -width
    grouped = order // 4 * 4
    for k in range(1, grouped, 4):  # four terms at a time, where all apply, since storing `out` is what takes longest
        length = size - (k + 3) * width
        a, b, c, d = terms[k : k + 4]
        write = 0 if top_down else size - length
        read = write + k * step
        first = at(read)
        second = at(read + step)
        third = at(read + 2 * step)
        fourth = at(read + 3 * step)
        for m in range(at(length)):
            out[at(write) + m] += (
                a * series[first + m] + b * series[second + m] + c * series[third + m] + d * series[fourth + m]
            )
    for k in range(1, order + 1):
        length = (-k % 4 if k <= grouped else order + 1 - k) * width
        term = terms[k]
        write = size - k * width - length if top_down else k * width
        for m in range(at(length)):
            out[at(write) + m] += term * series[at(write + k * step) + m]
    for k in range(order + 1):
        write = at(k * width)
        for m in range(at(width)):
            out[write + m] *= decay[m]


@inline
def _extend(searched: Floats, complement: float, size: int, series: Floats) -> None:
    """Extend a series by one firm, given its product with that firm being searched."""
    for m in range(at(size)):
        series[m] = searched[m] + complement * series[m]


@inline
def _dot(left: Floats, right: Floats, shift: int, size: int) -> float:
    total = 0.0
    for m in range(at(size - shift)):
        total += left[m] * right[at(shift) + m]
    return total


@inline
def _sum(series: Floats, size: int) -> float:
    total = 0.0
    for m in range(at(size)):
        total += series[m]
    return total
