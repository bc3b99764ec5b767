"""Refuse terms and instruments that cannot be told apart, and measure the strength of instruments."""

from dataclasses import replace

import numpy as np

from sojourn.models.search.data.regression import CrossProducts
from sojourn.models.search.encoding.designs import COST
from sojourn.models.search.encoding.encoding import Encoding, Label
from sojourn.models.search.estimation.least_squares import scaled_inverse
from sojourn.schemas.errors import InputError, quoted
from sojourn.statistics.arrays import Flags, Floats
from sojourn.statistics.moments import Moments, require_full_rank

MIN_EIGENVALUE = 1e-12  # of a matrix with unit diagonal


def require_independent(encoding: Encoding, key: str, terms: list[str], moments: Moments) -> None:
    """Refuse collinear terms of the formula at `key`. `moments` are those of their columns."""
    is_slope = np.array([term != "Intercept" for term in terms], bool)
    moments = moments.only(is_slope)
    has_implicit_intercept = encoding.source == "markets" if key == COST else bool(encoding.spec.absorb)
    if "Intercept" not in terms and not has_implicit_intercept:
        # A constant column, or a full set of indicators, is then fine, so the columns are not centred.
        raw = moments.about(np.zeros(is_slope.sum()))
        moments = replace(raw, sums=np.zeros(raw.sums.shape))
    require_full_rank(moments, [term for term in terms if term != "Intercept"], key)


def require_not_absorbed(encoding: Encoding, terms: list[str], before: Moments, after: Moments) -> None:
    """Refuse a column that the absorbed effects explain, given its moments before and after they are taken out."""
    for term, sd_before, sd_after in zip(terms, before.sd, after.sd, strict=True):
        if sd_after <= 1e-7 * sd_before:
            raise InputError(f'"{term}" does not vary once {quoted(encoding.spec.absorb)} is absorbed. Remove it.')


def in_null_direction(matrix: Floats) -> Flags:
    """The rows of a positive semi-definite matrix that take part in its null direction, if it has one."""
    diagonal = np.diag(matrix)
    involved: Flags = ~(diagonal > 0) | ~np.isfinite(diagonal)
    if len(matrix) and not involved.any():
        eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(matrix / np.sqrt(np.outer(diagonal, diagonal))))
        involved = (np.abs(eigenvectors[:, 0]) > 0.1) & (eigenvalues[0] < MIN_EIGENVALUE)
    return involved


def name_of(label: Label) -> str:
    """A coefficient as a message names it, such as "utility price" or "weight"."""
    parameter, term = label
    return parameter if term == parameter else f"{parameter} {term}"


def first_stage_f(encoding: Encoding, products: CrossProducts, squares: Floats, effects: int) -> dict[str, float]:
    """The F statistic of the excluded instruments for each endogenous term.

    `squares` is the diagonal of X'X, and `effects` is the number of absorbed effects.
    """
    instruments = len(products.instruments)
    exogenous = len(encoding.exogenous)
    degrees_of_freedom = max(products.rows - instruments - effects, 1)
    statistics = {}
    for term in encoding.endogenous:
        column = encoding.linear.index(term)
        explained = _explained_squares(products, column, instruments)
        gain = explained - _explained_squares(products, column, exogenous)
        residual_variance = max(squares[column] - explained, 1e-12 * squares[column]) / degrees_of_freedom
        statistics[term] = float(gain / (instruments - exogenous) / residual_variance)
    return statistics


def _explained_squares(products: CrossProducts, column: int, count: int) -> float:
    """The sum of squares of one column of X that the first `count` instruments explain."""
    cross = products.terms[:count, column]
    return float(cross @ scaled_inverse(products.instruments[:count, :count]) @ cross)
