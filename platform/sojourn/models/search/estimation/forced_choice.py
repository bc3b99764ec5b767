"""Choice with no outside option, as the limit in which every product is far better than buying nothing.

Probabilities then depend only on differences of utility. So a consumer's utilities are all lifted by one amount, until
the 1 in X_S = 1 + Σ exp(δ_j) is below the error of the sums over sets, and the same formulas and kernels serve.
"""

import numpy as np

from sojourn.statistics.arrays import Floats

MARGIN = 27.0  # the worst product's utility once lifted, which leaves the outside option a chance below 2e-12
MAX_SPREAD = 200.0  # a product this much worse than the best is lifted no further, so that no sum overflows


def lift(worst: Floats, best: Floats) -> Floats:
    """What to add to the utilities of each consumer, given the least and the greatest of them."""
    amount: Floats = MARGIN - np.maximum(worst, best - MAX_SPREAD)
    return amount
