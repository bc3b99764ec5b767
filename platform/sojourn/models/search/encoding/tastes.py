"""The random coefficients of utility, from standard normal draws.

A normal coefficient is β + sν. A lognormal one is β·exp(σν − σ²/2) with σ² = log(1 + s²/β²), so that in both β is the
mean and s the standard deviation.
"""

from typing import NamedTuple, Self

import numpy as np

from sojourn.models.search.encoding.encoding import Coefficients, Encoding
from sojourn.statistics.arrays import Floats


class Tastes(NamedTuple):
    """Each consumer's random coefficients less their means, and the derivatives of those deviations."""

    deviations: Floats  # (consumers, random terms)
    by_sd: Floats  # (consumers, random terms) each in its own s
    by_mean: Floats | None  # (consumers,) that of the lognormal coefficient in its β

    @classmethod
    def of(cls, encoding: Encoding, coefficients: Coefficients, nodes: Floats) -> Self:
        """The tastes at these draws, of shape (consumers, random coefficients)."""
        nodes = nodes[:, : len(coefficients.utility_sd)]
        deviations = nodes * coefficients.utility_sd
        if encoding.lognormal is None:
            return cls(deviations, nodes, None)

        (position,) = encoding.random_price_positions
        mean = coefficients.utility[encoding.nonlinear_utility.index(encoding.lognormal)]
        ratio = coefficients.utility_sd[position] / np.abs(mean)
        sigma = np.sqrt(np.log1p(ratio**2))
        sigma_by_ratio = ratio / (1 + ratio**2) / sigma if sigma else 1.0
        factor = np.exp(sigma * nodes[:, position] - sigma**2 / 2)
        factor_by_ratio = factor * (nodes[:, position] - sigma) * sigma_by_ratio

        deviations[:, position] = mean * (factor - 1)
        by_sd = nodes.copy()
        by_sd[:, position] = np.sign(mean) * factor_by_ratio
        return cls(deviations, by_sd, factor - 1 - ratio * factor_by_ratio)
