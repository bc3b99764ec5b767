"""Where chains start: near the first-order Markov chain, or at an earlier fit."""

import numpy as np
from numpy.random import Generator

from sojourn.inference.compute import Floats
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.regression import is_stationary
from sojourn.models.paths.state import Params, Structure

_LOGIT_TO_PROBIT = 0.5
_STATE_GAP = 0.6  # in the utility of staying on the site, between one state and the next
_SCATTER = 0.2


def cold_start(structure: Structure, transitions: Floats, rng: Generator) -> Params:
    """`transitions` counts steps by page and choice. States differ in the length of visits, and chains by chance."""
    states, size = structure.states, structure.categories
    overall = transitions.sum(axis=0) + 0.5
    counts = transitions + overall / overall.sum() if structure.spec.current_page else overall[None]
    utilities = _LOGIT_TO_PROBIT * np.log(counts[:, :-1] / counts[:, -1:]).T
    weights = np.zeros((states, size, structure.columns))
    weights[..., 0] = utilities[:, 0] + _STATE_GAP * (np.arange(states) - (states - 1) / 2)[:, None]
    weights[..., 0] += _SCATTER * rng.standard_normal((states, size))
    if structure.spec.current_page:
        weights[..., structure.pages] = utilities - utilities[:, :1]
    for block in range(len(structure.blocks) - 1):
        columns = structure.loading(block)
        weights[..., columns] = 0.5 * np.eye(size) * structure.prior_sd[columns]
    sizes = np.maximum(structure.possible.sum(axis=1), 1)
    return Params(
        weights=weights,
        covariance=np.tile((np.eye(size) + 1) / 2, (states, 1, 1)),  # that of independent errors, less exit's
        rate_shape=np.ones(states),
        rate_scale=rng.uniform(0.1, 0.3, states),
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
        flows=carried("flows", cold.flows, encoding.choices, earlier_encoding.choices),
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
