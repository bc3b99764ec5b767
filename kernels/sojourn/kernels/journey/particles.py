"""The likelihood of one journey's steps under many preference vectors, a lane for each.

This is the integral of `quadrature.py` with every product considered. It only weighs particles, so three digits are
enough, and it takes few nodes.
"""

import numpy as np

from sojourn.kernels.jit import at, inline, kernel, members, signed
from sojourn.kernels.journey.gauss import FLOOR, at_least, at_most, cdf, cdf_and_density, log
from sojourn.kernels.journey.lanes import WIDTH, Lanes, load, spread, store, vectors_of
from sojourn.kernels.journey.layout import NOTHING, SIDE, Shard, Singles

ABOVE, BELOW = 4.25, 3.75  # how far the nodes reach from the best mean utility
_NODES, _WEIGHTS = (part.astype(np.float32) / 2 for part in np.polynomial.legendre.leggauss(14))


@inline
def _fill_utilities(shard: Shard, s: int, coefficients: Singles, first: int, utility: Singles) -> int:
    """A row for each of the set's alternatives, the side one last. Returns how many there are."""
    count = 0
    for row in members(shard.set_rows, s):
        mean = load(coefficients, shard.set_intercept[s], first)
        for a in range(len(shard.x)):
            mean += shard.x[a, at(row)] * load(coefficients, len(coefficients) - len(shard.x) + a, first)
        store(utility, count, 0, mean)
        count += 1
    if shard.set_side[s] < 0:
        return count
    store(utility, count, 0, load(coefficients, shard.set_side[s], first))
    return count + 1


@inline
def _all_below(utility: Singles, count: int, level: Lanes) -> Lanes:
    chance = spread(1)
    for k in range(count):
        chance = at_least(chance * cdf(level - load(utility, k, 0)), FLOOR)
    return chance


@inline
def _lay_grid(utility: Singles, count: int, levels: Singles, masses: Singles) -> None:
    """Nodes above 0, and each one's weight times the chance that all utilities are below it."""
    best = spread(0)
    for k in range(count):
        best = at_least(load(utility, k, 0), best)
    width = ABOVE + at_most(best, BELOW)
    for n in range(len(_NODES)):
        level = best + ABOVE - (0.5 - _NODES[n]) * width
        store(levels, n, 0, level)
        store(masses, n, 0, _WEIGHTS[n] * width * _all_below(utility, count, level))


@kernel
def log_likelihoods(shard: Shard, j: int, coefficients: Singles) -> Singles:
    """Of journey j's clicks and purchase, for each column of `coefficients`; their number is a multiple of `WIDTH`."""
    if coefficients.shape[1] % WIDTH:
        raise ValueError("the particles do not fill their lanes")
    rows = signed(shard.set_rows[shard.journey_sets[j + 1]]) - signed(shard.set_rows[shard.journey_sets[j]])
    utility, result = vectors_of(rows + 1), np.empty((1, coefficients.shape[1]), np.float32)
    levels, masses = vectors_of(len(_NODES)), vectors_of(len(_NODES))
    for first in range(0, coefficients.shape[1], WIDTH):
        logs = spread(0)
        for s in members(shard.journey_sets, j):
            count, has_grid = _fill_utilities(shard, s, coefficients, first, utility), False
            for step in members(shard.set_steps, s):
                if shard.choice[step] == NOTHING:
                    logs += log(_all_below(utility, count, spread(0)))
                    continue
                if not has_grid:  # all steps on a page share it
                    _lay_grid(utility, count, levels, masses)
                    has_grid = True
                winner = load(utility, count - 1 if shard.choice[step] == SIDE else shard.choice[step], 0)
                chance = spread(FLOOR)
                for n in range(len(_NODES)):
                    below, density = cdf_and_density(load(levels, n, 0) - winner)
                    chance += load(masses, n, 0) * (density / below)
                logs += log(chance)
        store(result, 0, first, logs)
    return result.ravel()
