"""The filter probits (equation 4). To β, a filter level is one more row of X, equal to its α^β."""

from sojourn.kernels.jit import at
from sojourn.kernels.journey.layout import CONTROLS, Singles
from sojourn.kernels.lanes import Lanes, fill, lanewise, routine


@lanewise
def filter_mean(alpha: Singles, controls: Lanes, beta: Lanes) -> Lanes:
    """The mean utility α₀ + w'α_w + β_x'α_β of filtering on one level."""
    mean = fill(alpha[0])
    slopes = alpha[1 + CONTROLS :]
    for w in range(CONTROLS):
        mean += alpha[1 + w] * controls[w]
    for a in range(len(slopes)):
        mean += slopes[a] * beta[at(len(beta) - 1 - len(slopes) + a)]
    return mean


@routine
def add_filter(alpha: Singles, gradient: Lanes, curvature: Lanes, score: Lanes, gram: Lanes) -> None:
    """Add one filter decision to the score and gram of (β, η), given the derivatives in its mean utility."""
    row = alpha[1 + CONTROLS :]
    first = len(score) - 1 - len(row)
    for a in range(len(row)):
        score[at(first + a)] += row[a] * gradient
        gram_row = gram[((first + a) * (first + a + 1) >> 1) + first :]
        weighted = row[a] * curvature
        for b in range(a + 1):
            gram_row[b] += row[b] * weighted


@routine
def add_regression(controls: Lanes, beta: Lanes, is_decided: Lanes, error: Lanes, design: Lanes, sums: Lanes) -> None:
    """Add W'W, and in the last row W'(u - Wα), where W = (1, controls, β^x)."""
    design[0] = is_decided
    for w in range(1, len(design)):
        design[w] = is_decided * (controls[w - 1] if w <= CONTROLS else beta[len(beta) - 1 - len(design) + w])
    for a in range(len(design)):
        sums[len(design), a] += error * design[a]
        for b in range(a + 1):
            sums[a, b] += design[a] * design[b]
