"""The likelihood of one journey's steps under many preference vectors, a lane for each.

This is the integral of `quadrature.py` with every product considered. It only weighs particles, so three digits are
enough, and it takes few nodes.
"""

import math

import numpy as np

from sojourn.kernels.distributions import exp, log, log_cdf
from sojourn.kernels.jit import at, kernel, members, signed
from sojourn.kernels.journey.layout import NOTHING, SIDE, Shard, Singles
from sojourn.kernels.lanes import WIDTH, Lanes, fill, lanewise, maximum, minimum, view, zeros

ABOVE, BELOW = 4.25, 3.75  # how far the nodes reach from the best mean utility
_NODES, _WEIGHTS = (part.astype(np.float32) / 2 for part in np.polynomial.legendre.leggauss(14))


@lanewise
def _fill_utilities(shard: Shard, s: int, beta: Lanes, utility: Lanes) -> int:
    """Set the mean utility of each alternative of choice set `s`, the side one last. Returns their number."""
    count = 0
    for row in members(shard.set_rows, s):
        mean = beta[shard.set_intercept[s]]
        for a in range(len(shard.x)):
            mean += shard.x[a, at(row)] * beta[at(len(beta) - len(shard.x) + a)]
        utility[count] = mean
        count += 1
    if shard.set_side[s] < 0:
        return count
    utility[count] = beta[shard.set_side[s]]
    return count + 1


@lanewise
def _log_all_below(utility: Lanes, level: Lanes) -> Lanes:
    """The log probability that every alternative's utility is below `level`."""
    log_probability = fill(0.0)
    for k in range(len(utility)):
        log_probability += log_cdf(level - utility[k])
    return log_probability


@lanewise
def _fill_grid(utility: Lanes, levels: Lanes, log_masses: Lanes) -> None:
    """Set the nodes above 0, and the log of each one's weight times P(all utilities are below it), over √2π."""
    best = fill(0.0)
    for k in range(len(utility)):
        best = maximum(utility[k], best)
    width = ABOVE + minimum(best, BELOW)
    for n in range(len(_NODES)):
        levels[n] = best + ABOVE - (0.5 - _NODES[n]) * width
        log_masses[n] = log(_WEIGHTS[n] * width * (2 * math.pi) ** -0.5) + _log_all_below(utility, levels[n])


@kernel
def log_likelihoods(shard: Shard, j: int, coefficients: Singles) -> Singles:
    """The log likelihood of journey j's clicks and purchase, for each column of `coefficients`.

    `coefficients` has shape (β and η, particles), and the number of particles is a multiple of `WIDTH`.
    """
    if coefficients.shape[1] % WIDTH:
        raise ValueError("the particles do not fill their lanes")
    rows = signed(shard.set_rows[shard.journey_sets[j + 1]]) - signed(shard.set_rows[shard.journey_sets[j]])
    result = np.empty(coefficients.shape[1], np.float32)
    groups = coefficients.shape[1] // WIDTH
    by_group = view(coefficients, 0, (len(coefficients), groups))
    out = view(result, 0, (groups,))
    utility = zeros((rows + 1,))
    levels = zeros((len(_NODES),))
    log_masses = zeros((len(_NODES),))
    for group in range(groups):
        log_likelihood = fill(0.0)
        for s in members(shard.journey_sets, j):
            count = _fill_utilities(shard, s, by_group[:, group], utility)
            has_grid = False
            for step in members(shard.set_steps, s):
                if shard.choice[step] == NOTHING:
                    log_likelihood += _log_all_below(utility[:count], fill(0.0))
                    continue
                if not has_grid:  # all steps on a page share it
                    _fill_grid(utility[:count], levels, log_masses)
                    has_grid = True
                winner = utility[count - 1 if shard.choice[step] == SIDE else shard.choice[step]]
                probability = fill(1e-20)
                for n in range(len(_NODES)):
                    margin = levels[n] - winner
                    probability += exp(log_masses[n] - 0.5 * margin * margin - log_cdf(margin))
                log_likelihood += log(probability)
        out[group] = log_likelihood
    return result
