"""The likelihood of both stages, and the sums of it that leave the workers.

Stage I, equations (1) and (2). Customer i is in the segment h that makes their history most likely. Each history
column z is normal, lognormal, Poisson or Conway-Maxwell-Poisson (see `families`), independently of the others:

    log p(z) = z·η − ν·t(z) − A(η, ν),    η = w'δ + w̃'τ_h

Stage II, equations (3) to (5). A send of message k that passed one stage of the funnel passes the next with the log
odds ψ below. Every stage has coefficients of its own. Here η, ζ and κ are the memory terms of `data.timeline`.

    ψ = a_h + x'α + x̃'β_h + u_k'ν_h + γ_kh + θ₁·η + ζ + θ₂·κ

The loops over customers are in `sojourn.kernels.messages.histories`, and those over sends in `.cells` beside it.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator
from polyagamma import random_polyagamma

from sojourn.kernels.messages import cells as kernels
from sojourn.kernels.messages.histories import most_likely
from sojourn.models.messages.data.cells import Cells
from sojourn.models.messages.data.histories import Histories
from sojourn.models.messages.estimation.families import Cumulants
from sojourn.models.messages.estimation.parameters import Effects, Segmentation
from sojourn.statistics.arrays import Array, Arrays, Floats, Integers

EXTREME_LOG_ODDS = 50.0  # polyagamma's default method goes wrong from about 200


# Stage I


class Assignment(NamedTuple):
    """Each customer's most likely segment, and the log likelihood of their history there."""

    segment: Integers
    log_likelihood: Floats


class HistorySums(NamedTuple):
    """Stage I's log likelihood, and by (column, segment) its derivatives in that segment's (τ, δ, ν)."""

    value: float
    customers: Integers  # (segments,)
    gradient: Floats  # (columns, segments, parameters)
    information: Floats  # minus the Hessian: (columns, segments, parameters, parameters)

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        """From arrays that are named like the fields."""
        return cls(float(arrays["value"]), arrays["customers"], arrays["gradient"], arrays["information"])


def assign_segments(segmentation: Segmentation, histories: Histories) -> Assignment:
    """Each customer's most likely segment. A missing value is left out of the likelihood."""
    natural = segmentation.natural(histories.design)
    normaliser = np.empty_like(natural)
    for number, column in enumerate(histories.columns):
        normaliser[number] = column.cumulants(natural[number], segmentation.nu[number]).normaliser
    segment = np.empty(len(histories.pattern), np.int64)
    score = np.empty(len(histories.pattern))
    most_likely(histories.values, histories.pattern, natural, normaliser, segment, score)
    return Assignment(segment, score - segmentation.nu @ histories.statistics)


def history_sums(segmentation: Segmentation, segment: Integers, histories: Histories) -> HistorySums:
    """Stage I's log likelihood and its derivatives, given the segment of each customer."""
    # Customers with one segment and one pattern of covariates are a group, and share their η.
    patterns, width = histories.design.shape
    keys, group = np.unique(segment * patterns + histories.pattern, return_inverse=True)
    group_segment, group_pattern = np.divmod(keys, max(patterns, 1))
    groups = len(keys)
    design = histories.design[group_pattern]
    natural = segmentation.natural(histories.design)[:, group_pattern, group_segment]

    # The observed and the expected totals of each group, with shape (columns, groups).
    is_known = ~np.isnan(histories.values)
    count = _sum_by_group(is_known, group, groups)
    z = _sum_by_group(np.where(is_known, histories.values, 0), group, groups)
    t = _sum_by_group(histories.statistics, group, groups)
    by_column = [column.cumulants(natural[i], segmentation.nu[i]) for i, column in enumerate(histories.columns)]
    per_customer: Floats = np.reshape(by_column, (len(by_column), len(Cumulants._fields), groups)).swapaxes(0, 1)
    expected = Cumulants(*(count * per_customer))

    gradient = np.zeros((len(histories.columns), segmentation.size, width + 1))
    information = np.zeros((*gradient.shape, width + 1))
    bounds = np.searchsorted(group_segment, np.arange(segmentation.size + 1))
    for number in range(segmentation.size):
        rows = slice(bounds[number], bounds[number + 1])
        x = design[rows]
        gradient[:, number, :-1] = (z[:, rows] - expected.mean[:, rows]) @ x
        gradient[:, number, -1] = (expected.mean_t[:, rows] - t[:, rows]).sum(axis=1)
        block = information[:, number]
        block[:, :-1, :-1] = (expected.variance[:, None, rows] * x.T) @ x
        block[:, -1, :-1] = block[:, :-1, -1] = -expected.covariance[:, rows] @ x
        block[:, -1, -1] = expected.variance_t[:, rows].sum(axis=1)
    value = (z * natural - segmentation.nu[:, None] * t - expected.normaliser).sum()
    return HistorySums(value, np.bincount(segment, minlength=segmentation.size), gradient, information)


def _sum_by_group(values: Array, group: Integers, groups: int) -> Floats:
    """From shape (columns, customers) to (columns, groups)."""
    return np.reshape([np.bincount(group, row, groups) for row in values], (len(values), groups))


# Stage II


class ResponseSums(NamedTuple):
    """With a weight w and a working response r for each row, all that the quadratic Σ (r·ψ − w·ψ²/2) needs."""

    by_cell: Floats  # (stages, segments, messages, covariates + 2): Σ w·x, Σ w and Σ r
    by_segment: Floats  # (stages, segments, covariates + 1, covariates): the lower triangle of Σ w·xx', and Σ r·x

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        """From arrays that are named like the fields."""
        return cls(*(arrays[name] for name in cls._fields))


def log_odds(effects: Effects, cells: Cells) -> Floats:
    """ψ of each row, equation (3)."""
    return _log_odds(effects, cells, 0, cells.structure.stages)


def stage_log_likelihood(effects: Effects, cells: Cells, stage: int) -> float:
    """The Bernoulli log likelihood of the rows of one stage."""
    per_stage = cells.structure.segments * cells.structure.messages
    rows = slice(cells.bounds[stage * per_stage], cells.bounds[(stage + 1) * per_stage])
    psi = _log_odds(effects, cells, stage, stage + 1)[rows]
    return float((cells.passed[rows] * psi - np.maximum(psi, 0) - np.log1p(np.exp(-np.abs(psi)))).sum())


def log_losses(effects: Effects, cells: Cells) -> Floats:
    """Minus the log likelihood of each row."""
    psi = log_odds(effects, cells)
    return np.logaddexp(0, np.where(cells.passed, -psi, psi))


def weighted_sums(cells: Cells, weight: Floats, response: Floats) -> ResponseSums:
    """The sums for a weight and a working response in each row."""
    stages, segments, messages = cells.structure.stages, cells.structure.segments, cells.structure.messages
    columns = len(cells.x)
    by_cell = np.empty((stages * segments * messages, columns + 2))
    by_segment = np.zeros((stages * segments, columns + 1, columns))
    kernels.sum_by_cell(cells.bounds, cells.x, weight, response, by_cell)
    kernels.sum_by_group(cells.bounds, cells.x, weight, response, by_segment, np.empty(kernels.TILE))
    return ResponseSums(
        by_cell.reshape(stages, segments, messages, -1), by_segment.reshape(stages, segments, columns + 1, columns)
    )


def augmented_sums(effects: Effects, cells: Cells, rng: Generator) -> ResponseSums:
    """Draw a Pólya-Gamma ω for each row, and sum the quadratic that the log likelihood then is: equation (10)."""
    omega = draw_polya_gamma(log_odds(effects, cells), rng)
    return weighted_sums(cells, omega, cells.passed - 0.5 - omega * cells.offset)


def newton_sums(effects: Effects, cells: Cells) -> tuple[float, ResponseSums]:
    """The log likelihood, and its second-order expansion about these effects."""
    psi = log_odds(effects, cells)
    smaller_odds = np.exp(-np.abs(psi))
    larger_probability = 1 / (1 + smaller_odds)
    value = np.log(larger_probability).sum() + (cells.passed * psi - np.maximum(psi, 0)).sum()
    weight = smaller_odds * larger_probability * larger_probability  # p(1 − p)
    residual = cells.passed - 0.5 - np.copysign(larger_probability - 0.5, psi)  # y − p
    return float(value), weighted_sums(cells, weight, residual + weight * (psi - cells.offset))


def draw_polya_gamma(psi: Floats, rng: Generator) -> Floats:
    """ω ~ PG(1, ψ) for each ψ."""
    largest = np.abs(psi).max(initial=0)
    if not np.isfinite(largest):  # polyagamma would never return
        raise FloatingPointError("the log odds of a send are not finite")
    omega = np.empty(len(psi))
    if largest <= EXTREME_LOG_ODDS:
        random_polyagamma(1, psi, out=omega, random_state=rng)
    else:
        is_extreme = np.abs(psi) > EXTREME_LOG_ODDS
        random_polyagamma(1, np.where(is_extreme, 0, psi), out=omega, random_state=rng)
        omega[is_extreme] = random_polyagamma(1, psi[is_extreme], method="alternate", random_state=rng)
    return omega


def _log_odds(effects: Effects, cells: Cells, first: int, end: int) -> Floats:
    """An entry for each row, of which only those of the stages from `first` up to `end` are filled in."""
    structure = cells.structure
    coefficients = effects.coefficients()[first:end]
    constants = coefficients[..., : structure.first_covariate] @ structure.message_features.T
    constants += effects.residuals(structure.messages)[first:end]
    groups = (end - first) * structure.segments
    slopes = coefficients[..., structure.first_covariate :].reshape(groups, len(cells.x)).copy()
    bounds = cells.bounds[first * structure.segments * structure.messages :]
    psi = np.empty(len(cells.send))
    kernels.log_odds(bounds, cells.x, cells.offset, constants.ravel(), slopes, psi)
    return psi
