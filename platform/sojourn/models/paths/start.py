"""Where chains start: near the first-order Markov chain, or at an earlier fit."""

import numpy as np
from numpy.random import Generator

from sojourn.kernels.paths.layout import FRESH
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.pack import Shard
from sojourn.models.paths.regression import is_stationary
from sojourn.models.paths.state import Params, Structure
from sojourn.statistics.arrays import Floats

_LOGIT_TO_PROBIT = 0.5
_STATE_GAP = 0.6  # in the utility of staying on the site, between one state and the next
_SCATTER = 0.2


def count_choices(categories: int, shard: Shard) -> Floats:
    """Steps by place and choice."""
    tiles = shard.tiles
    cells = ((tiles.page + categories * tiles.landing) * (categories + 1) + tiles.choice)[tiles.link >= FRESH]
    return np.bincount(cells.astype(np.int64), minlength=2 * categories * (categories + 1)).reshape(2 * categories, -1)


def cold_start(structure: Structure, choices: Floats, rng: Generator) -> Params:
    """From `count_choices`. States differ in the length of visits, and chains by chance.

    A chain's scatter is the same in all its states. States that were split at random would end in different modes.
    """
    states, size = structure.states, structure.categories
    overall = choices.sum(axis=0) + 0.5
    counts = choices + overall / overall.sum() if structure.spec.current_page else np.tile(overall, (2 * size, 1))
    utilities = _LOGIT_TO_PROBIT * np.log(counts[:, :-1] / counts[:, -1:])
    weights, columns = np.zeros((states, size, structure.columns)), np.r_[0, structure.pages]
    weights[..., columns] = np.linalg.lstsq(np.insert(structure.place_flags, 0, 1, axis=0).T, utilities)[0].T
    weights[..., 0] += _STATE_GAP * (np.arange(states) - (states - 1) / 2)[:, None] + rng.normal(0, _SCATTER, size)
    for block in range(len(structure.blocks) - 1):
        loading = structure.loading(block)
        weights[..., loading] = np.eye(size) * structure.prior_sd[loading] * size**0.5  # the prior's typical spread
    sizes = np.maximum(structure.possible.sum(axis=1), 1)
    return Params(
        weights=weights,
        covariance=np.tile(structure.usual_covariance, (states, 1, 1)),
        rate_shape=np.ones(states),
        rate_scale=np.full(states, rng.uniform(0.1, 0.3)),
        shares=structure.possible / sizes[:, None],
        concentration=sizes,
        flows=np.zeros((states, size, size + 1)),
    )


def warm_start(encoding: Encoding, cold: Params, earlier_encoding: Encoding, earlier: Params) -> Params:
    """The earlier draw wherever it has the same category and column, and the cold start elsewhere."""
    states, size = range(encoding.spec.states), len(encoding.categories)

    def carried(name: str, blank: Floats, names: list[str], earlier_names: list[str]) -> Floats:
        rows, earlier_rows = shared(encoding.categories, earlier_encoding.categories)
        columns, earlier_columns = shared(names, earlier_names)
        values = blank.copy()
        values[np.ix_(states, rows, columns)] = getattr(earlier, name)[np.ix_(states, earlier_rows, earlier_columns)]
        return values

    weights = carried("weights", cold.weights, _column_names(encoding), _column_names(earlier_encoding))
    if not all(is_stationary(Structure.of(encoding), state) for state in weights):
        return cold
    identities = np.tile(np.eye(size), (len(states), 1, 1))
    covariance = carried("covariance", identities, encoding.categories, earlier_encoding.categories)
    return earlier._replace(
        weights=weights,
        covariance=covariance / covariance[:, :1, :1],
        rate_shape=earlier.rate_shape if encoding.spec.heterogeneity else cold.rate_shape,
        flows=cold.flows,
    )


def shared(names: list[str], others: list[str]) -> tuple[list[int], list[int]]:
    """The positions in each list of the names that both have."""
    both = [name for name in names if name in others]
    return [names.index(name) for name in both], [others.index(name) for name in both]


def _column_names(encoding: Encoding) -> list[str]:
    categories = encoding.categories
    return [
        *encoding.terms,
        *(f"lag of {name}" for name in categories if encoding.spec.lag),
        *(f"page {term}" for term in encoding.page_terms),
        *(f"{term} by {other}" for term in encoding.terms for other in encoding.demographics.design.terms),
        *(f"{block} loading {name}" for block in encoding.blocks for name in categories),
    ]
