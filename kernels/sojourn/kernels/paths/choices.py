"""Draws of utilities that agree with a given choice, and the probability of that choice."""

from sojourn.kernels.distributions import below, exp, log, quantile, uniform
from sojourn.kernels.lanes import Lanes, fill, maximum, routine
from sojourn.kernels.paths.layout import Singles
from sojourn.kernels.paths.means import by_state


@routine
def draw_given_choice(
    roots: Singles, choice: int, state: Lanes, mean: Lanes, noise: Lanes, utility: Lanes, stream: Lanes
) -> Lanes:
    """Draw `utility` by the GHK simulator. Returns a weight whose expectation is the probability of the choice."""
    size = len(mean)
    root = roots[choice]
    weight = fill(1.0)
    own = mean[choice] if choice < size else fill(0.0)
    for c in range(size):
        difference = -own if c == choice else mean[c] - own
        for d in range(c):
            difference += by_state(root, state, c, d) * noise[d]
        sd = by_state(root, state, c, c)
        noise[c], probability = below(-difference / sd, stream)
        utility[c] = difference + sd * noise[c]
        weight = maximum(weight * maximum(probability, 1e-15), 1e-20)
    if choice < size:
        own = -utility[choice]
        utility[choice] = fill(0.0)
        for c in range(size):
            utility[c] += own
    return weight


@routine
def draw_entry(page: int, utility: Lanes, stream: Lanes) -> None:
    """Draw U_0: standard normals whose largest is positive and is that of `page`.

    Φ(largest)ⁿ is uniform above 2⁻ⁿ.
    """
    size = len(utility)
    largest = quantile(exp(log(1.0 - (1.0 - 0.5**size) * uniform(stream)) / size) * (1 - 1e-6))
    for c in range(size):
        utility[c] = largest if c == page else below(largest, stream)[0]
