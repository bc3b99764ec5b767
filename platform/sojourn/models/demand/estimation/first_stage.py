"""The regression of log price on the controls and the instrument (the paper's equation 3.7 and section 7).

Its residual ξ = price − exp(η + σ²/2) is the control function, which stands in for shocks to demand.

A fitted first stage is one vector: the controls' coefficients, the instrument's, and the variance σ². It is empty
where price is taken as exogenous. A Gram matrix has the cross-products of the same columns, with the log price last;
its first entry is the number of rows.
"""

from functools import partial

import numpy as np

from sojourn.kernels.demand.gram import cross_products
from sojourn.models.demand.data.groups import group_total
from sojourn.models.demand.data.resample import Resample
from sojourn.models.demand.data.shard import Block, Blocks, to_scipy
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.estimation.penalties import first_stage_penalty
from sojourn.models.demand.estimation.smoothing import Quadratic, choose_smoothing
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import MapReduce

NONE = np.empty(0)  # the first stage of a model that has none
MIN_UNEXPLAINED = 1e-6  # the share of a column's variance that the others must leave
_LOG_PRICE = -1  # its place in a Gram matrix


def gram_matrix(group: str, resample: Resample | None = None) -> MapReduce[Blocks, Floats]:
    """The cross-products of the controls, the instrument and the log price, over all shards."""
    lower = yield from group_total(group, partial(_block_gram, resample))
    return lower + np.tril(lower, -1).T


def require_variation(encoding: Encoding, gram: Floats) -> None:
    """Refuse a price, or an instrument, that the other columns determine."""
    controls = encoding.controls.width
    if _unexplained(gram, controls, _LOG_PRICE) < MIN_UNEXPLAINED:
        raise InputError(
            'The terms of spec.baseline and spec.mix determine "price", so its effect cannot be told from theirs. '
            "Remove the term within which the price never changes."
        )
    if encoding.instrument:
        for column, term in enumerate(encoding.instrument.terms[1:], controls):
            if _unexplained(gram, column, column) < MIN_UNEXPLAINED:
                raise InputError(
                    f'spec.instrument: the terms of spec.baseline and spec.mix determine "{term}". '
                    "An instrument must move the price in a way that they do not; choose another."
                )
    if _unexplained(gram, len(gram) - 1, _LOG_PRICE) < MIN_UNEXPLAINED:
        raise InputError('spec.instrument determines "price", so nothing is left to correct for. Leave the key out.')


def choose_penalty(encoding: Encoding, gram: Floats) -> Floats:
    """The penalty matrix, on the scale of the sum of squares, whose smoothing has the lowest BIC."""
    regressors = len(gram) - 1
    variance = _residual_squares(gram, regressors, _LOG_PRICE) / gram[0, 0]
    quadratic = Quadratic(np.zeros(regressors), gram[-1, :-1] / variance, gram[:-1, :-1] / variance)
    penalty = first_stage_penalty(encoding)
    smoothing = choose_smoothing(quadratic, penalty, np.zeros(len(penalty.roughness)), encoding.rows)
    best: Floats = variance * penalty.at(smoothing)
    return best


def fit(gram: Floats, penalty: Floats) -> Floats:
    """The fitted first stage, by penalised least squares."""
    coefficients = np.linalg.solve(gram[:-1, :-1] + penalty, gram[-1, :-1])
    contrast = np.append(coefficients, -1)
    variance = contrast @ gram @ contrast / gram[0, 0]
    return np.append(coefficients, variance)


def partial_r_squared(encoding: Encoding, gram: Floats) -> float:
    """The share of the log price's variance, beyond the controls, that the instrument explains."""
    return 1 - _unexplained(gram, len(gram) - 1, _LOG_PRICE) / _unexplained(gram, encoding.controls.width, _LOG_PRICE)


def expected_log_price(first_stage: Floats, block: Block) -> Floats:
    """η, the fitted log price, with shape (rows,)."""
    controls = block.controls.width
    of_instrument: Floats = np.einsum("rq,q->r", block.instruments, first_stage[controls:-1])
    return of_instrument + block.to_rows(to_scipy(block.controls) @ first_stage[:controls])


def residual(first_stage: Floats, block: Block) -> Floats:
    """ξ, the price less its expectation, with shape (rows,). It is empty if there is no first stage."""
    if not len(first_stage):
        return NONE
    variance = first_stage[-1]
    residuals: Floats = block.rows.price - np.exp(expected_log_price(first_stage, block) + variance / 2)
    return residuals


def _block_gram(resample: Resample | None, block: Block) -> Floats:
    size = block.controls.width + block.instruments_and_log_price.shape[1]
    lower = np.zeros((size, size))
    cross_products(block.rows, block.controls, block.instruments_and_log_price, block.weights(resample), lower)
    return lower


def _residual_squares(gram: Floats, columns: int, target: int) -> float:
    """The residual sum of squares of the target column, regressed on the first `columns`."""
    products = gram[:columns, target]
    regularised = gram[:columns, :columns] + 1e-11 * gram[0, 0] * np.eye(columns)
    return float(gram[target, target] - products @ np.linalg.solve(regularised, products))


def _unexplained(gram: Floats, columns: int, target: int) -> float:
    """1 − R² of that regression."""
    return _residual_squares(gram, columns, target) / _residual_squares(gram, 1, target)
