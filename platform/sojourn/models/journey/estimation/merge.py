"""The merge move of warm-up, which joins contexts that are parts of one.

A chain starts with every context in use, so several often share what is truly one. Left to the sweeps, their shares
wander until one runs out, which takes about as many sweeps as there are journeys. A context that the data do want can
form again afterwards, so the posterior stays as it is.
"""

import numpy as np

from sojourn.kernels.journey.stick_breaking import MIN_SHARE
from sojourn.models.journey.estimation.query import query_divergences
from sojourn.models.journey.estimation.state import Params, Structure
from sojourn.statistics.arrays import Floats

EVERY = 4  # sweeps
MERGE_DISTANCE = 2.0  # standard deviations; an even mixture of two normals that are any nearer has a single mode


def is_due(structure: Structure, sweep: int) -> bool:
    """Whether this sweep tries a merge: after the contexts have drawn apart, and in time for the rest to settle."""
    return (
        structure.moves.merge_contexts
        and sweep % EVERY == 0
        and 0.3 * structure.tuning < sweep < 0.8 * structure.tuning
    )


def merge_nearest(structure: Structure, params: Params, information: Floats) -> Params:
    """The parameters with the nearest two contexts merged, if they are within `MERGE_DISTANCE`.

    `information` is the mean precision that a journey's utilities give its β.
    """
    population = params.population
    mixture = params.mixture
    noise = np.linalg.pinv(information)
    if structure.customer_effects:
        noise = noise + population.root @ population.root.T
    differences = population.preferences[:, None] - population.preferences
    squared_distances = np.einsum("abk,kl,abl->ab", differences, np.linalg.pinv(noise), differences)
    squared_distances += query_divergences(structure.query, params.query)
    squared_distances[~np.triu(np.outer(mixture.counts, mixture.counts) > 0, 1)] = np.inf
    if squared_distances.min() >= MERGE_DISTANCE**2:
        return params
    pair = np.array(np.unravel_index(squared_distances.argmin(), squared_distances.shape))
    pair = pair[np.argsort(-mixture.counts[pair])]
    deviations = population.deviations.copy()
    location = params.query.location.copy()
    shares = mixture.shares.copy()
    for values in (deviations, location):
        values[pair] = np.average(values[pair], axis=0, weights=mixture.counts[pair])
    shares[pair] = shares[pair].sum(), MIN_SHARE  # the smaller one's journeys leave it in the next sweep
    return params._replace(
        population=population._replace(deviations=deviations),
        mixture=mixture._replace(shares=shares),
        query=params.query._replace(location=location),
    )
