"""The smoothed quasi-Monte Carlo estimator of Moraga-González, Sándor and Wildenbeest, with its own derivatives."""

import math

import numpy as np

from sojourn.kernels.jit import kernel
from sojourn.kernels.search.layout import Array, Firms, Means, Pairs, most_firms, softplus

SATURATED = 8.0  # beyond this many bandwidths, the smoothed indicator is 0 or 1


@kernel
def simulate_sets(
    firms: Firms, power: float, nonempty: bool, uniforms: Array, bandwidth: float, means: Means, pairs: Pairs
) -> None:
    """Fill `means`, and `pairs` unless it is empty. `uniforms` has the shape (firms, draws)."""
    most, draws = most_firms(firms.offsets), uniforms.shape[1]
    held, slope = np.empty((most, draws)), np.empty((most, draws))  # B_f e_f, and minus its derivative in c_f
    value, lower, worth, chance = np.empty(draws), np.empty(draws), np.empty(most), np.empty(most)
    for i in range(len(firms.offsets) - 1):
        first, count = firms.offsets[i], firms.offsets[i + 1] - firms.offsets[i]
        log_none = 0.0
        for r in range(draws):
            value[r] = 1.0
        for f in range(count):
            e, p = math.exp(firms.value[first + f]), 1 / (1 + math.exp(firms.cost[first + f]))
            worth[f], chance[f] = e, p
            log_none -= softplus(-firms.cost[first + f])
            for r in range(draws):
                z = (p - uniforms[f, r]) / bandwidth
                if abs(z) > SATURATED:
                    held[f, r], slope[f, r] = (e if z > 0 else 0.0), 0.0
                else:
                    held[f, r] = e * math.erfc(-z / math.sqrt(2)) / 2
                    slope[f, r] = e * p * (1 - p) * math.exp(-z * z / 2) / (bandwidth * math.sqrt(2 * math.pi))
                value[r] += held[f, r]

        largest = 1.0
        for r in range(draws):
            largest = max(largest, value[r])
        top, total, total_log = power * math.log(largest), 0.0, 0.0
        for r in range(draws):
            log_value = math.log(value[r])
            weight = math.exp(power * log_value - top)
            total, total_log, lower[r] = total + weight, total_log + weight * log_value, weight / value[r]
        empty = draws * math.exp(log_none - top) if nonempty else 0.0
        total -= empty
        means.log_total[i], means.log_value[i] = top + math.log(total / draws) - log_none, total_log / total
        for f in range(count):
            bought, moved = 0.0, 0.0
            for r in range(draws):
                bought, moved = bought + lower[r] * held[f, r], moved + lower[r] * slope[f, r]
            means.bought[first + f] = bought / total
            means.searched[first + f] = chance[f] + (power * moved + empty * chance[f]) / total

        for f in range(count if len(pairs.shares) else 0):  # with f searched for certain, so that no share is zero
            share, share_log, own, factor = 0.0, 0.0, 0.0, chance[f] * worth[f] / total
            for r in range(draws):
                with_firm = value[r] - held[f, r] + worth[f]
                log_value = math.log(with_firm)
                weight = factor * math.exp((power - 1) * log_value - top)
                lower[r] = weight / with_firm
                share, share_log, own = share + weight, share_log + weight * log_value, own + lower[r]
            for g in range(count):
                bought, moved = 0.0, 0.0
                for r in range(draws):
                    bought, moved = bought + lower[r] * held[g, r], moved + lower[r] * slope[g, r]
                pairs.bought_bought[i, f, g] = bought
                pairs.bought_searched[i, f, g] = share * chance[g] + (power - 1) * moved
            pairs.shares[i, f], pairs.bought_value[i, f] = share, share_log
            pairs.bought_bought[i, f, f], pairs.bought_searched[i, f, f] = own * worth[f], share
