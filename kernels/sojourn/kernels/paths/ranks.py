"""Utilities as ranks, which agree with the choices whatever the parameters are.

Taken one after another, a step's differences are truncated normals, and a *rank* is the quantile at which one lies: the
uniform number of the GHK simulator. Given the ranks, the likelihood is the product of the truncations' probabilities.
Utilities pin the parameters and the states down far more tightly than the choices do. Ranks do not, so a move that
holds them fixed can go far.
"""

from typing import NamedTuple

from sojourn.kernels.distributions import FAR, cdf, quantile
from sojourn.kernels.jit import kernel, members
from sojourn.kernels.lanes import (
    Lanes,
    allocating,
    any_of,
    fill,
    gather,
    lanes,
    lanewise,
    maximum,
    minimum,
    routine,
    truncated,
    where,
    zeros,
)
from sojourn.kernels.paths.layout import FRESH, Population, Singles, Tiles
from sojourn.kernels.paths.means import own_coefficients, set_means, set_row

# The rows of a trace: for each difference, its standardised limit and value, and Φ(limit).
BOUND, NOISE, PROBABILITY = range(3)
_MAX_RANK = 1 - 2.0**-23
_MIN_PROBABILITY = 1e-15  # of a probability, so that the product of two is a normal number


class Workspace(NamedTuple):
    """Scratch arrays for one tile, and for one of its steps."""

    coefficients: Lanes  # the tile's customers' own
    row: Lanes
    mean: Lanes
    root: Lanes
    trace: Lanes


@allocating
def workspace(population: Population) -> Workspace:
    """A new `Workspace`."""
    count, size, regressors = population.coefficients.shape
    own = zeros((count, size, regressors))
    return Workspace(own, zeros((regressors + 1,)), zeros((size,)), zeros((size, size)), zeros((3, size)))


@kernel
def to_ranks(tiles: Tiles, population: Population, utilities: Singles, states: Singles, deviations: Singles) -> None:
    """Turn utilities into ranks, in place. An entry's utilities depend on no parameter, and stay as they are."""
    link = lanes(tiles.link)
    page = lanes(tiles.page)
    landing = lanes(tiles.landing)
    x = lanes(tiles.x)
    demographics = lanes(tiles.demographics)
    utility = lanes(utilities)
    state = lanes(states)
    own = lanes(deviations)
    choice = lanes(tiles.choice)
    work = workspace(population)
    coefficients, row, mean, root, _ = work
    for tile in range(len(own)):
        own_coefficients(population, demographics[tile], own[tile], coefficients)
        for t in range(tiles.slots[tile + 1] - 1, tiles.slots[tile] - 1, -1):
            if any_of(link[t] >= FRESH):
                set_row(population.lags, x[t], utility[t - 1], landing[t], page[t], row)
                set_means(population, coefficients, state[t], row, mean)
                set_root(population.difference_roots, state[t], choice[t], root)
                _rank(link[t], choice[t], work, utility[t])


@routine
def _rank(link: Lanes, choice: Lanes, work: Workspace, utility: Lanes) -> None:
    """Turn one step's utilities into ranks, given the means and the Cholesky factor in `work`."""
    mean = work.mean
    root = work.root
    noise = work.trace[NOISE]
    chosen_mean = value_at(mean, choice)
    chosen = value_at(utility, choice)
    for c in range(len(mean)):
        difference = where(choice == c, 0.0, mean[c]) - chosen_mean
        for d in range(c):
            difference += root[c, d] * noise[d]
        noise[c] = (where(choice == c, 0.0, utility[c]) - chosen - difference) / root[c, c]
        utility[c] = where(link >= FRESH, minimum(cdf(noise[c]) / cdf(-difference / root[c, c]), _MAX_RANK), utility[c])


@kernel
def from_ranks(tiles: Tiles, population: Population, utilities: Singles, states: Singles, deviations: Singles) -> None:
    """Turn ranks into utilities, in place."""
    link = lanes(tiles.link)
    page = lanes(tiles.page)
    landing = lanes(tiles.landing)
    x = lanes(tiles.x)
    demographics = lanes(tiles.demographics)
    utility = lanes(utilities)
    state = lanes(states)
    own = lanes(deviations)
    choice = lanes(tiles.choice)
    work = workspace(population)
    for tile in range(len(own)):
        own_coefficients(population, demographics[tile], own[tile], work.coefficients)
        for t in members(tiles.slots, tile):
            set_row(population.lags, x[t], utility[t - 1], landing[t], page[t], work.row)
            unrank(population, link[t], state[t], choice[t], utility[t], work, work.trace, utility[t])


@routine
def unrank(
    population: Population,
    link: Lanes,
    state: Lanes,
    choice: Lanes,
    rank: Lanes,
    work: Workspace,
    trace: Lanes,
    out: Lanes,
) -> Lanes:
    """Set `out` to the utilities of the step whose row is in `work`. Returns its likelihood, or 1 if it is no step."""
    is_step = link >= FRESH
    likelihood = fill(1.0)
    mean = work.mean
    root = work.root
    if not any_of(is_step):
        for c in range(len(out)):
            out[c] = rank[c]
        return likelihood
    set_means(population, work.coefficients, state, work.row, mean)
    set_root(population.difference_roots, state, choice, root)
    chosen = value_at(mean, choice)
    for c in range(len(mean)):
        difference = where(choice == c, 0.0, mean[c]) - chosen
        scale = -1.0 / root[c, c]
        for d in range(c):
            difference += root[c, d] * trace[NOISE, d]
        bound = difference * scale
        probability = cdf(bound)
        noise = minimum(quantile(probability * where(is_step, rank[c], 0.5)), bound)
        trace[BOUND, c] = maximum(bound, -FAR)
        trace[NOISE, c] = noise
        trace[PROBABILITY, c] = probability
        mean[c] = minimum(difference + root[c, c] * noise, 0.0)
        likelihood = maximum(likelihood * maximum(probability, _MIN_PROBABILITY), _MIN_PROBABILITY)
    chosen = -value_at(mean, choice)
    for c in range(len(mean)):
        out[c] = where(is_step, where(choice == c, 0.0, mean[c]) + chosen, rank[c])
    return where(is_step, likelihood, 1.0)


@lanewise
def value_at(values: Lanes, position: Lanes) -> Lanes:
    """`values[position]`, or 0 beyond the end, where exit is."""
    value = fill(0.0)
    for c in range(len(values)):
        value = where(position == c, values[c], value)
    return value


@routine
def set_root(roots: Singles, state: Lanes, choice: Lanes, root: Lanes) -> None:
    """Set `root` to the Cholesky factor of the differences' covariance, for each lane's state and choice."""
    case = truncated(state * (len(root) + 1) + choice)
    for c in range(len(root)):
        for d in range(c + 1):
            root[c, d] = gather(roots[c, d], case)
