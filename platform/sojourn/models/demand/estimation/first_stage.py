"""The regression of log price on the controls and the instrument (the paper's equation 3.7 and section 7).

Its residual ξ = price − exp(η + σ²/2) is the control function, which stands in for shocks to demand.

A fitted first stage is one vector: the absorbed effects if there are any, the controls' coefficients, the instrument's,
and the variance σ². It is empty where price is taken as exogenous.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sojourn.kernels.demand.gram import cross_products
from sojourn.models.demand.data.groups import group_total
from sojourn.models.demand.data.resample import Resample
from sojourn.models.demand.data.shard import Block, Blocks, to_scipy
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.estimation.elimination import solve_effects
from sojourn.models.demand.estimation.penalties import first_stage_penalty
from sojourn.models.demand.estimation.smoothing import Quadratic, choose_smoothing
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import MapReduce

NONE = np.empty(0)  # the first stage of a model that has none
LOG_PRICE = -1  # its place in a Gram matrix
EFFECTS_RIDGE = 1e-9  # for a level that a replicate does not draw


class Gram(NamedTuple):
    """The cross-products of the controls, the instrument and, last, the log price.

    With absorbed effects, each column is taken as its residual on them plus its mean, so the intercept keeps its place.
    """

    matrix: Floats  # (columns, columns); its first entry is the number of rows
    projections: Floats  # (effects, columns) of each centred column on the absorbed effects

    def with_effects(self, coefficients: Floats) -> Floats:
        """A whole first stage, from its coefficients and variance. The effects are those that suit these rows."""
        effects = self.projections[:, LOG_PRICE] - self.projections[:, :LOG_PRICE] @ coefficients[:-1]
        return np.concatenate([effects, coefficients])

    @property
    def response(self) -> Floats:
        """The derivative of the effects in the coefficients and the variance."""
        return np.column_stack([-self.projections[:, :LOG_PRICE], np.zeros(len(self.projections))])


def gram_matrix(group: str, resample: Resample | None = None) -> MapReduce[Blocks, Floats]:
    """The cross-products of the columns as they are, over all shards."""
    lower = yield from group_total(group, partial(_block_gram, resample))
    return lower + np.tril(lower, -1).T


def absorb(group: str, encoding: Encoding, matrix: Floats, resample: Resample | None = None) -> MapReduce[Blocks, Gram]:
    """The `Gram` that is left of a `gram_matrix` when the absorbed effects are eliminated."""
    if not encoding.absorbed:
        return Gram(matrix, np.empty((0, len(matrix))))
    information, sums = yield from group_total(group, partial(_block_level_sums, resample))
    means = matrix[0] / matrix[0, 0]
    centred = sums.toarray() - np.outer(information.diagonal(), means)
    projections = solve_effects(information, EFFECTS_RIDGE, encoding.absorbed_sizes, centred)
    explained = centred.T @ projections
    return Gram(matrix - (explained + explained.T) / 2, projections)


def coefficients(encoding: Encoding, first_stage: Floats) -> Floats:
    """A first stage without its absorbed effects, along the last axis."""
    return first_stage[..., encoding.absorbed_width :]


def choose_penalty(encoding: Encoding, gram: Floats) -> Floats:
    """The penalty matrix, on the scale of the sum of squares, whose smoothing has the lowest BIC."""
    regressors = len(gram) - 1
    variance = residual_squares(gram, regressors, LOG_PRICE) / gram[0, 0]
    quadratic = Quadratic(np.zeros(regressors), gram[-1, :-1] / variance, gram[:-1, :-1] / variance)
    penalty = first_stage_penalty(encoding)
    smoothing = choose_smoothing(quadratic, penalty, np.zeros(len(penalty.roughness)), encoding.rows)
    best: Floats = variance * penalty.at(smoothing)
    return best


def fit(gram: Gram, penalty: Floats) -> Floats:
    """The fitted first stage, by penalised least squares."""
    matrix = gram.matrix
    slopes = np.linalg.solve(matrix[:-1, :-1] + penalty, matrix[-1, :-1])
    contrast = np.append(slopes, -1)
    variance = contrast @ matrix @ contrast / matrix[0, 0]
    return gram.with_effects(np.append(slopes, variance))


def partial_r_squared(encoding: Encoding, gram: Floats) -> float:
    """The share of the log price's variance, beyond the controls, that the instrument explains."""
    beyond_controls = residual_squares(gram, encoding.controls.width, LOG_PRICE)
    return 1 - residual_squares(gram, len(gram) - 1, LOG_PRICE) / beyond_controls


def expected_log_price(first_stage: Floats, block: Block) -> Floats:
    """η, the fitted log price, with shape (rows,)."""
    effects, of_controls, of_instruments = np.split(
        first_stage[:-1], np.cumsum([block.levels.width, block.controls.width])
    )
    by_cell = to_scipy(block.controls) @ of_controls
    if len(effects):
        by_cell += block.levels.offset(effects)
    expected: Floats = np.einsum("rq,q->r", block.instruments, of_instruments) + block.to_rows(by_cell)
    return expected


def residual(first_stage: Floats, block: Block) -> Floats:
    """ξ, the price less its expectation, with shape (rows,). It is empty if there is no first stage."""
    if not len(first_stage):
        return NONE
    variance = first_stage[-1]
    residuals: Floats = block.rows.price - np.exp(expected_log_price(first_stage, block) + variance / 2)
    return residuals


def residual_squares(gram: Floats, columns: int, target: int) -> float:
    """The residual sum of squares of the target column, regressed on the first `columns`."""
    products = gram[:columns, target]
    regularised = gram[:columns, :columns] + 1e-11 * gram[0, 0] * np.eye(columns)
    return float(gram[target, target] - products @ np.linalg.solve(regularised, products))


def _block_gram(resample: Resample | None, block: Block) -> Floats:
    size = block.controls.width + block.instruments_and_log_price.shape[1]
    lower = np.zeros((size, size))
    cross_products(block.rows, block.controls, block.instruments_and_log_price, block.weights(resample), lower)
    return lower


def _block_level_sums(resample: Resample | None, block: Block) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The cross-products of the absorbed effects' indicators with themselves, and with the columns of a Gram matrix."""
    weights = block.weights(resample)[block.rows.cluster]
    by_cell = block.sum_by_cell(weights)
    controls = sparse.diags_array(by_cell) @ to_scipy(block.controls)
    others = sparse.csr_array(block.sum_by_cell(weights * block.instruments_and_log_price.T).T)
    return block.levels.gram(by_cell), sparse.csr_array(block.levels.indicators.T @ sparse.hstack([controls, others]))
