"""The regression of log price on the instrument and the controls, whose residual stands in for shocks to demand.

A fitted first stage is one vector: the controls' coefficients, the instrument's, and the variance σ². It is empty
where price is taken as exogenous.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy import linalg

from sojourn.kernels.demand.gram import cross_products
from sojourn.models.demand.cells import ask
from sojourn.models.demand.encoding import Encoding
from sojourn.models.demand.pack import Block, Resample, matrix
from sojourn.models.demand.smoothing import Penalty, Quadratic, choose
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import MapReduce

NONE = np.empty(0)
RIDGE = 1e-4
DETERMINED = 1e-6  # the share of a column's variance that the others leave unexplained


def gram_of(group: str, resample: Resample | None = None) -> MapReduce[Mapping[str, Block], Floats]:
    """The cross-products of the controls, the instrument and the log price."""
    lower = yield from ask(group, partial(_gram, resample))
    return lower + np.tril(lower, -1).T


def require_variation(encoding: Encoding, gram: Floats) -> None:
    """Refuse a price, or an instrument, that the other columns determine."""
    controls = encoding.controls.width
    if _unexplained(gram, controls, -1) < DETERMINED:
        raise InputError(
            'The terms of spec.baseline and spec.mix determine "price", so its effect cannot be told from theirs. '
            "Remove the term within which the price never changes."
        )
    for column, term in enumerate(encoding.instrument.terms[1:] if encoding.instrument else [], controls):
        if _unexplained(gram, column, column) < DETERMINED:
            raise InputError(
                f'spec.instrument: the terms of spec.baseline and spec.mix determine "{term}". '
                "An instrument must move the price in a way that they do not; choose another."
            )
    if _unexplained(gram, len(gram) - 1, -1) < DETERMINED:
        raise InputError('spec.instrument determines "price", so nothing is left to correct for. Leave the key out.')


def penalty_of(encoding: Encoding) -> Penalty:
    assert encoding.instrument
    extra = encoding.instrument.width - 1
    fixed = linalg.block_diag(encoding.controls.fixed_penalty(RIDGE), RIDGE * np.eye(extra))
    return Penalty(fixed, np.pad(encoding.controls.roughness(), [(0, 0), (0, extra), (0, extra)]))


def choose_penalty(encoding: Encoding, gram: Floats) -> Floats:
    """The penalty on the sum of squares that has the best BIC."""
    variance = _residual_squares(gram, len(gram) - 1, -1) / gram[0, 0]
    quadratic = Quadratic(np.zeros(len(gram) - 1), gram[-1, :-1] / variance, gram[:-1, :-1] / variance)
    penalty = penalty_of(encoding)
    best: Floats = variance * penalty.at(choose(quadratic, penalty, np.zeros(len(penalty.roughness)), encoding.rows))
    return best


def fit(gram: Floats, penalty: Floats) -> Floats:
    coefficients = np.linalg.solve(gram[:-1, :-1] + penalty, gram[-1, :-1])
    contrast = np.append(coefficients, -1)
    return np.append(coefficients, contrast @ gram @ contrast / gram[0, 0])


def partial_r_squared(encoding: Encoding, gram: Floats) -> float:
    """The share of the log price's variance, beyond the controls, that the instrument explains."""
    return 1 - _unexplained(gram, len(gram) - 1, -1) / _unexplained(gram, encoding.controls.width, -1)


def expected_log_price(first: Floats, block: Block) -> Floats:
    """η."""
    controls = block.controls.width
    instrument: Floats = np.einsum("rq,q->r", block.regressed[:, :-1], first[controls:-1])
    return instrument + block.spread(matrix(block.controls) @ first[:controls])


def residual(first: Floats, block: Block) -> Floats:
    """ξ, the price less its expectation."""
    return block.rows.price - np.exp(expected_log_price(first, block) + first[-1] / 2) if len(first) else NONE


def _gram(resample: Resample | None, block: Block) -> Floats:
    gram = np.zeros((block.controls.width + block.regressed.shape[1],) * 2)
    cross_products(block.rows, block.controls, block.regressed, block.weights(resample), gram)
    return gram


def _residual_squares(gram: Floats, columns: int, target: int) -> float:
    """Of the target column, regressed on the first `columns`."""
    products = gram[:columns, target]
    steadied = gram[:columns, :columns] + 1e-11 * gram[0, 0] * np.eye(columns)
    return float(gram[target, target] - products @ np.linalg.solve(steadied, products))


def _unexplained(gram: Floats, columns: int, target: int) -> float:
    return _residual_squares(gram, columns, target) / _residual_squares(gram, 1, target)
