"""Join contexts that are parts of one, during warm-up.

A chain starts with every context in use, so several often share what is truly one. Left to the sweeps, their shares
wander until one runs out, which takes about as many sweeps as there are journeys. A context that the data do want can
form again afterwards, so the posterior stays as it is.
"""

import numpy as np

from sojourn.kernels.journey.layout import Floats
from sojourn.kernels.journey.sticks import MIN_SHARE
from sojourn.models.journey import query
from sojourn.models.journey.state import Params, Structure

EVERY = 4  # sweeps
NEAREST = 2.0  # standard deviations. An even mixture of two normals that are any nearer has a single mode


def is_due(structure: Structure, sweep: int) -> bool:
    """After the contexts have drawn apart, and in time for the rest to settle."""
    return structure.moves.join_twins and sweep % EVERY == 0 and 0.3 * structure.tuning < sweep < 0.8 * structure.tuning


def joined(structure: Structure, params: Params, information: Floats) -> Params:
    """The nearest two become one, if they are near. `information` is what a journey's utilities say of its β."""
    population, mixture = params.population, params.mixture
    noise = np.linalg.pinv(information) + structure.customer_effects * population.root @ population.root.T
    gaps = population.preferences[:, None] - population.preferences
    squares = np.einsum("abk,kl,abl->ab", gaps, np.linalg.pinv(noise), gaps)
    squares += query.divergences(structure.query, params.query)
    squares[~np.triu(np.outer(mixture.counts, mixture.counts) > 0, 1)] = np.inf
    if squares.min() >= NEAREST**2:
        return params
    pair = np.array(np.unravel_index(squares.argmin(), squares.shape))
    pair = pair[np.argsort(-mixture.counts[pair])]
    deviations, location, shares = population.deviations.copy(), params.query.location.copy(), mixture.shares.copy()
    for values in (deviations, location):
        values[pair] = np.average(values[pair], axis=0, weights=mixture.counts[pair])
    shares[pair] = shares[pair].sum(), MIN_SHARE  # the smaller one's journeys leave it in the next sweep
    return params._replace(
        population=population._replace(deviations=deviations),
        mixture=mixture._replace(shares=shares),
        query=params.query._replace(location=location),
    )
