"""The filter probits. Arrays have shape (levels, journeys), and give 0 where the decision is unknown."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from sojourn.kernels.jit import kernel
from sojourn.kernels.journey.gauss import cdf, log
from sojourn.kernels.journey.lanes import WIDTH, load, store
from sojourn.kernels.journey.layout import UNKNOWN, Floats, Index, Singles
from sojourn.kernels.normal import draw_below, log_cdf_terms


@kernel
def draw_filter_errors(filtered: NDArray[np.int8], mean: Floats, rng: Generator) -> Floats:
    """Each latent utility less its mean, given its sign."""
    errors = np.zeros(mean.shape)
    for level in range(mean.shape[0]):
        for j in range(mean.shape[1]):
            if filtered[level, j] != UNKNOWN:
                sign = 2.0 * filtered[level, j] - 1.0
                errors[level, j] = -sign * draw_below(sign * mean[level, j], rng)
    return errors


@kernel
def integrate_filters(filtered: NDArray[np.int8], mean: Floats) -> tuple[Floats, Floats, Singles]:
    """Each journey's log likelihood, and each decision's slope and negated curvature in its mean."""
    value, slopes, curvatures = np.zeros(mean.shape[1]), np.zeros(mean.shape), np.zeros(mean.shape, np.float32)
    for level in range(mean.shape[0]):
        for j in range(mean.shape[1]):
            if filtered[level, j] != UNKNOWN:
                sign = 2.0 * filtered[level, j] - 1.0
                term, slope, curvatures[level, j] = log_cdf_terms(sign * mean[level, j])
                value[j] += term
                slopes[level, j] = sign * slope
    return value, slopes, curvatures


@kernel
def add_context_filters(filtered: NDArray[np.int8], mean: Floats, shifts: Singles, group: Index, logs: Singles) -> None:
    """Add to `utilities.context_likelihoods`. A context moves the means by `shifts`, (levels, groups × `WIDTH`)."""
    for level in range(mean.shape[0]):
        for j in range(mean.shape[1]):
            if filtered[level, j] != UNKNOWN:
                utility = (2.0 * filtered[level, j] - 1.0) * (mean[level, j] + load(shifts, level, group[j] * WIDTH))
                store(logs, j, 0, load(logs, j, 0) + log(cdf(utility)))
