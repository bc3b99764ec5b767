"""The smoothed quasi-Monte Carlo estimator of Moraga-González, Sándor and Wildenbeest, with its own derivatives.

It is equations (18) to (20), in which a normal distribution function smooths the indicator that a firm is searched.
"""

import math

import numpy as np

from sojourn.kernels.jit import kernel
from sojourn.kernels.search.layout import Firms, Floats, PairMeans, SetMeans, max_firms, softplus

SATURATED = 8.0  # beyond this many bandwidths, the smoothed indicator is 0 or 1


@kernel
def simulate_sets(
    firms: Firms, power: float, nonempty: bool, uniforms: Floats, bandwidth: float, means: SetMeans, pairs: PairMeans
) -> None:
    """Estimate the sums, into `means`, and into `pairs` unless it is empty. `uniforms` has shape (firms, draws)."""
    capacity = max_firms(firms.offsets)
    draws = uniforms.shape[1]
    included = np.empty((capacity, draws))  # B_f e_f, smoothed
    derivative = np.empty((capacity, draws))  # minus its derivative in c_f
    value = np.empty(draws)
    weight_over_x = np.empty(draws)
    exp_value = np.empty(capacity)
    probability = np.empty(capacity)
    for i in range(len(firms.offsets) - 1):
        first = firms.offsets[i]
        count = firms.offsets[i + 1] - firms.offsets[i]
        log_none = 0.0
        for r in range(draws):
            value[r] = 1.0
        for f in range(count):
            e = math.exp(firms.value[first + f])
            p = 1 / (1 + math.exp(firms.cost[first + f]))
            exp_value[f] = e
            probability[f] = p
            log_none -= softplus(-firms.cost[first + f])
            for r in range(draws):
                z = (p - uniforms[f, r]) / bandwidth
                if abs(z) > SATURATED:
                    included[f, r] = e if z > 0 else 0.0
                    derivative[f, r] = 0.0
                else:
                    included[f, r] = e * math.erfc(-z / math.sqrt(2)) / 2
                    derivative[f, r] = e * p * (1 - p) * math.exp(-z * z / 2) / (bandwidth * math.sqrt(2 * math.pi))
                value[r] += included[f, r]

        largest = 1.0
        for r in range(draws):
            largest = max(largest, value[r])
        top = power * math.log(largest)
        total = 0.0
        total_log = 0.0
        for r in range(draws):
            log_value = math.log(value[r])
            weight = math.exp(power * log_value - top)
            total += weight
            total_log += weight * log_value
            weight_over_x[r] = weight / value[r]
        empty = draws * math.exp(log_none - top) if nonempty else 0.0
        total -= empty
        means.log_total[i] = top + math.log(total / draws) - log_none
        means.log_value[i] = total_log / total
        for f in range(count):
            bought = 0.0
            cost_derivative = 0.0
            for r in range(draws):
                bought += weight_over_x[r] * included[f, r]
                cost_derivative += weight_over_x[r] * derivative[f, r]
            means.bought[first + f] = bought / total
            means.searched[first + f] = probability[f] + (power * cost_derivative + empty * probability[f]) / total

        if not len(pairs.shares):
            continue
        for f in range(count):  # with f searched for certain, so that no share is zero
            share = 0.0
            share_log = 0.0
            own = 0.0
            factor = probability[f] * exp_value[f] / total
            for r in range(draws):
                with_firm = value[r] - included[f, r] + exp_value[f]
                log_value = math.log(with_firm)
                weight = factor * math.exp((power - 1) * log_value - top)
                weight_over_x[r] = weight / with_firm
                share += weight
                share_log += weight * log_value
                own += weight_over_x[r]
            for g in range(count):
                bought = 0.0
                cost_derivative = 0.0
                for r in range(draws):
                    bought += weight_over_x[r] * included[g, r]
                    cost_derivative += weight_over_x[r] * derivative[g, r]
                pairs.bought_bought[i, f, g] = bought
                pairs.bought_searched[i, f, g] = share * probability[g] + (power - 1) * cost_derivative
            pairs.shares[i, f] = share
            pairs.bought_value[i, f] = share_log
            pairs.bought_bought[i, f, f] = own * exp_value[f]
            pairs.bought_searched[i, f, f] = share
