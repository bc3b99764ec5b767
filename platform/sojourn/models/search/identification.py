"""Refuse terms and instruments that cannot be told apart, and say when instruments are weak."""

from dataclasses import replace

import numpy as np

from sojourn.models.search.regression import Products, inverse
from sojourn.models.search.terms import COST, Terms
from sojourn.schemas.errors import InputError, quoted
from sojourn.statistics.arrays import Floats
from sojourn.statistics.moments import Moments, require_full_rank

FLAT = 1e-12  # an eigenvalue of a matrix with unit diagonal


def require_independent(terms: Terms, key: str, names: list[str], moments: Moments) -> None:
    """`moments` are those of the columns `names`, from the formula at `key`."""
    kept = np.array([name != "Intercept" for name in names], bool)
    moments = moments.only(kept)
    has_constant = "Intercept" in names or (terms.source == "markets" if key == COST else bool(terms.spec.absorb))
    if not has_constant:  # then a constant column, or a full set of indicators, is fine
        raw = moments.about(np.zeros(kept.sum()))
        moments = replace(raw, sums=np.zeros(raw.sums.shape))
    require_full_rank(moments, [name for name in names if name != "Intercept"], key)


def require_left_over(terms: Terms, names: list[str], before: Moments, after: Moments) -> None:
    """Refuse a column that the absorbed effects explain."""
    for name, whole, left in zip(names, before.sd, after.sd, strict=True):
        if left <= 1e-7 * whole:
            raise InputError(f'"{name}" does not vary once {quoted(terms.spec.absorb)} is absorbed. Remove it.')


def flat_direction(curvature: Floats, labels: list[tuple[str, str]]) -> list[str]:
    """The coefficients that can move together without the fit getting worse; none at a proper optimum."""
    diagonal = np.diag(curvature)
    involved = ~(diagonal > 0) | ~np.isfinite(diagonal)
    if len(labels) and not involved.any():
        bends, axes = np.linalg.eigh(np.nan_to_num(curvature / np.sqrt(np.outer(diagonal, diagonal))))
        involved = (np.abs(axes[:, 0]) > 0.1) & (bends[0] < FLAT)
    return [name_of(label) for label, flat in zip(labels, involved, strict=True) if flat]


def name_of(label: tuple[str, str]) -> str:
    return " ".join(dict.fromkeys(label))


def first_stage(terms: Terms, products: Products, squares: Floats, absorbed: int) -> dict[str, float]:
    """The F statistic of the excluded instruments for each endogenous term. `squares` is the diagonal of X'X."""
    count, shared = len(products.instruments), len(terms.exogenous)
    statistics = {}
    for term in terms.endogenous:
        column = terms.linear.index(term)
        by_all, by_shared = (
            products.terms[:n, column] @ inverse(products.instruments[:n, :n]) @ products.terms[:n, column]
            for n in (count, shared)
        )
        noise = max(squares[column] - by_all, 1e-12 * squares[column]) / max(products.rows - count - absorbed, 1)
        statistics[term] = float((by_all - by_shared) / (count - shared) / noise)
    return statistics
