"""Where chains start: near the first-order Markov chain, or at an earlier fit."""

import numpy as np
from numpy.random import Generator

from sojourn.kernels.paths.layout import FRESH
from sojourn.models.paths.data.shard import Shard
from sojourn.models.paths.encoding import Encoding, common_positions
from sojourn.models.paths.estimation import priors
from sojourn.models.paths.estimation.state import Params
from sojourn.models.paths.estimation.structure import Structure
from sojourn.statistics.arrays import Floats

_LOGIT_TO_PROBIT = 0.5
_STATE_SPACING = 0.6  # in the utility of staying on the site, between one state and the next
_JITTER_SD = 0.2  # of a chain's intercepts


def count_choices(categories: int, shard: Shard) -> Floats:
    """Counts of steps, of shape (places, choices)."""
    tiles = shard.tiles
    places = 2 * categories
    choices = categories + 1
    place = tiles.page + categories * tiles.landing
    cells = (place * choices + tiles.choice)[tiles.link >= FRESH]
    return np.bincount(cells.astype(np.int64), minlength=places * choices).reshape(places, choices)


def cold_start(structure: Structure, choices: Floats, rng: Generator) -> Params:
    """Parameters that roughly reproduce `count_choices`. States differ in the length of visits, and chains at random.

    A chain's jitter is the same in all its states. States that were split at random would end in different modes.
    """
    states = structure.states
    size = structure.categories
    overall = choices.sum(axis=0) + 0.5
    counts = choices + overall / overall.sum() if structure.spec.current_page else np.tile(overall, (2 * size, 1))
    utilities = _LOGIT_TO_PROBIT * np.log(counts[:, :-1] / counts[:, -1:])
    design = np.insert(structure.place_flags, 0, 1, axis=0).T  # the intercept and Λ's flags, at each place

    weights = np.zeros((states, size, structure.columns))
    weights[..., np.r_[0, structure.pages]] = np.linalg.lstsq(design, utilities)[0].T
    centred_states = np.arange(states) - (states - 1) / 2
    weights[..., 0] += _STATE_SPACING * centred_states[:, None] + rng.normal(0, _JITTER_SD, size)
    prior_sd = priors.weight_sd(structure)
    for block in range(len(structure.blocks) - 1):
        loading = structure.loading(block)
        weights[..., loading] = np.eye(size) * prior_sd[loading] * size**0.5  # the prior's typical spread

    destinations = np.maximum(structure.reachable.sum(axis=1), 1)
    return Params(
        weights=weights,
        covariance=np.tile(priors.covariance_scale(structure), (states, 1, 1)),
        rate_shape=np.ones(states),
        rate_scale=np.full(states, rng.uniform(0.1, 0.3)),
        shares=structure.reachable / destinations[:, None],
        concentration=destinations,
        flows=np.zeros((states, size, size + 1)),
    )


def warm_start(encoding: Encoding, cold: Params, earlier_encoding: Encoding, earlier: Params) -> Params:
    """The `earlier` draw wherever it has the same category and column, and the `cold` start elsewhere."""
    structure = Structure.of(encoding)
    states = range(structure.states)
    rows, earlier_rows = common_positions(encoding.categories, earlier_encoding.categories)
    columns, earlier_columns = common_positions(_column_names(encoding), _column_names(earlier_encoding))

    weights = cold.weights.copy()
    weights[np.ix_(states, rows, columns)] = earlier.weights[np.ix_(states, earlier_rows, earlier_columns)]
    if not all(priors.is_stationary(structure, of_state) for of_state in weights):
        return cold
    covariance = np.tile(np.eye(structure.categories), (structure.states, 1, 1))
    covariance[np.ix_(states, rows, rows)] = earlier.covariance[np.ix_(states, earlier_rows, earlier_rows)]
    return earlier._replace(
        weights=weights,
        covariance=covariance / covariance[:, :1, :1],
        rate_shape=earlier.rate_shape if encoding.spec.heterogeneity else cold.rate_shape,
        flows=cold.flows,
    )


def _column_names(encoding: Encoding) -> list[str]:
    """A name for each column of the weights, by which two fits are matched."""
    categories = encoding.categories
    return [
        *encoding.terms,
        *(f"lag of {name}" for name in categories if encoding.spec.lag),
        *(f"page {term}" for term in encoding.page_terms),
        *(f"{term} by {other}" for term in encoding.terms for other in encoding.demographics.terms),
        *(f"{block} loading {name}" for block in Structure.of(encoding).block_names for name in categories),
    ]
