"""The sum over sets, one set at a time. With few firms this is quicker than the quadrature."""

import math

import numpy as np

from sojourn.kernels.jit import kernel
from sojourn.kernels.search.layout import Firms, Floats, PairMeans, SetMeans, max_firms


@kernel
def enumerate_sets(firms: Firms, power: float, nonempty: bool, means: SetMeans, pairs: PairMeans) -> None:
    """Sum over every set, into `means`, and into `pairs` unless it is empty. Both must start at zero.

    Sets are numbered so that bit f says whether firm f is in the set.
    """
    capacity = max_firms(firms.offsets)
    exp_value = np.empty(capacity)
    sets = np.empty((4, 1 << capacity))
    value = sets[0]  # X
    cost = sets[1]
    log_value = sets[2]
    weight = sets[3]  # the numerator of equation (7), divided by the largest
    value[0] = 1.0
    cost[0] = 0.0
    log_value[0] = 0.0
    for i in range(len(firms.offsets) - 1):
        first = firms.offsets[i]
        count = firms.offsets[i + 1] - firms.offsets[i]
        top = -np.inf if nonempty else 0.0
        for f in range(count):
            exp_value[f] = math.exp(firms.value[first + f])
            for smaller in range(1 << f):
                subset = (1 << f) + smaller
                value[subset] = value[smaller] + exp_value[f]
                cost[subset] = cost[smaller] + firms.cost[first + f]
                log_value[subset] = math.log(value[subset])
                top = max(top, power * log_value[subset] - cost[subset])
        total = 0.0 if nonempty else math.exp(-top)
        for subset in range(1, 1 << count):
            weight[subset] = math.exp(power * log_value[subset] - cost[subset] - top)
            total += weight[subset]
        means.log_total[i] = top + math.log(total)

        for subset in range(1, 1 << count):
            probability = weight[subset] / total
            means.log_value[i] += probability * log_value[subset]
            for f in range(count):
                if subset >> f & 1:
                    bought = probability * exp_value[f] / value[subset]
                    means.searched[first + f] += probability
                    means.bought[first + f] += bought
                    if len(pairs.shares):
                        pairs.shares[i, f] += bought
                        pairs.bought_value[i, f] += bought * log_value[subset]
                        for g in range(count):
                            if subset >> g & 1:
                                pairs.bought_searched[i, f, g] += bought
                                pairs.bought_bought[i, f, g] += bought * exp_value[g] / value[subset]


@kernel
def smallest_sets(firms: Firms, power: float, log_total: Floats, probabilities: Floats) -> None:
    """Add to `probabilities`, of shape (consumers, 2), those of searching exactly one firm and exactly two."""
    for i in range(len(firms.offsets) - 1):
        for f in range(firms.offsets[i], firms.offsets[i + 1]):
            alone = 1 + math.exp(firms.value[f])
            log_factor = -firms.cost[f] - log_total[i]
            probabilities[i, 0] += math.exp(power * math.log(alone) + log_factor)
            for g in range(firms.offsets[i], f):
                together = alone + math.exp(firms.value[g])
                probabilities[i, 1] += math.exp(power * math.log(together) + log_factor - firms.cost[g])
