"""The sum over sets, one set at a time. With few firms this is quicker than the quadrature."""

import math

import numpy as np

from sojourn.kernels.jit import kernel
from sojourn.kernels.search.layout import Array, Firms, Means, Pairs, most_firms


@kernel
def enumerate_sets(firms: Firms, power: float, nonempty: bool, means: Means, pairs: Pairs) -> None:
    """Add to `means`, and to `pairs` unless it is empty. Both start at zero. Bit f of a set's number is B_f."""
    most = most_firms(firms.offsets)
    worth, sets = np.empty(most), np.empty((4, 1 << most))
    value, cost, log_value, weight = sets[0], sets[1], sets[2], sets[3]
    value[0], cost[0], log_value[0] = 1.0, 0.0, 0.0
    for i in range(len(firms.offsets) - 1):
        first, count = firms.offsets[i], firms.offsets[i + 1] - firms.offsets[i]
        top = -np.inf if nonempty else 0.0
        for f in range(count):
            worth[f] = math.exp(firms.value[first + f])
            for rest in range(1 << f):
                one = (1 << f) + rest
                value[one], cost[one] = value[rest] + worth[f], cost[rest] + firms.cost[first + f]
                log_value[one] = math.log(value[one])
                top = max(top, power * log_value[one] - cost[one])
        total = 0.0 if nonempty else math.exp(-top)
        for one in range(1, 1 << count):
            weight[one] = math.exp(power * log_value[one] - cost[one] - top)
            total += weight[one]
        means.log_total[i] = top + math.log(total)

        for one in range(1, 1 << count):
            chance = weight[one] / total
            means.log_value[i] += chance * log_value[one]
            for f in range(count):
                if one >> f & 1:
                    bought = chance * worth[f] / value[one]
                    means.searched[first + f] += chance
                    means.bought[first + f] += bought
                    if len(pairs.shares):
                        pairs.shares[i, f] += bought
                        pairs.bought_value[i, f] += bought * log_value[one]
                        for g in range(count):
                            if one >> g & 1:
                                pairs.bought_searched[i, f, g] += bought
                                pairs.bought_bought[i, f, g] += bought * worth[g] / value[one]


@kernel
def smallest_sets(firms: Firms, power: float, log_total: Array, chances: Array) -> None:
    """Add to `chances`, of shape (consumers, 2), those of searching exactly one firm and exactly two."""
    for i in range(len(firms.offsets) - 1):
        for f in range(firms.offsets[i], firms.offsets[i + 1]):
            alone, rest = 1 + math.exp(firms.value[f]), -firms.cost[f] - log_total[i]
            chances[i, 0] += math.exp(power * math.log(alone) + rest)
            for g in range(firms.offsets[i], f):
                chances[i, 1] += math.exp(power * math.log(alone + math.exp(firms.value[g])) + rest - firms.cost[g])
