"""Stage I: clusterwise regression of the customers' history, by Lloyd's iteration with Newton steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.messages.histories import most_likely
from sojourn.models.messages.arrow import Arrow
from sojourn.models.messages.families import Cumulants, HistoryColumn
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce

Integers = NDArray[np.int64]

RIDGE = 1e-4  # the prior precision of every coefficient of η
NU_RATE = 0.01  # ν ~ Gamma(2, NU_RATE), which for a normal column is an inverse-gamma prior on σ²
TOLERANCE = 1e-6  # the gain in log posterior, for each customer, at which the iteration stops
MAX_STEPS = 300


class Segmentation(NamedTuple):
    """The parameters of Stage I. The first axis is the history column."""

    own: Floats  # τ: (columns, segments, 1 + segment-specific covariates)
    shared: Floats  # δ: (columns, global covariates)
    nu: Floats  # (columns,)

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        return cls(*(arrays[name] for name in cls._fields))

    @property
    def size(self) -> int:
        return int(self.own.shape[1])

    def natural(self, design: Floats) -> Floats:
        """η, with shape (columns, rows of the design, segments)."""
        varying = self.own.shape[2]
        natural: Floats = design[:, :varying] @ self.own.swapaxes(1, 2)
        natural += (self.shared @ design[:, varying:].T)[..., None]
        return natural


@dataclass(frozen=True)
class Histories:
    """One shard's customers. Those with equal covariates share a pattern, whose densities are worked out once."""

    columns: list[HistoryColumn]
    values: Floats  # z: (columns, customers); NaN where missing
    statistics: Floats  # t(z); 0 where missing
    pattern: Integers  # (customers,)
    design: Floats  # (patterns, 1 + covariates), the segment-specific ones first
    given: Integers | None = None  # each customer's segment in another fit, to start from

    @classmethod
    def of(cls, columns: list[HistoryColumn], values: Floats, covariates: Floats) -> Self:
        design, pattern = np.unique(
            np.column_stack([np.ones(len(covariates)), covariates]), axis=0, return_inverse=True
        )
        statistics = [np.nan_to_num(column.statistic(z)) for column, z in zip(columns, values, strict=True)]
        return cls(columns, values, np.reshape(statistics, values.shape), pattern, design)

    def assign(self, segmentation: Segmentation) -> tuple[Integers, Floats]:
        """Each customer's most likely segment, and the log likelihood there."""
        natural = segmentation.natural(self.design)
        normaliser = np.empty_like(natural)
        for number, column in enumerate(self.columns):
            normaliser[number] = column.cumulants(natural[number], segmentation.nu[number]).normaliser
        segment, score = np.empty(len(self.pattern), np.int64), np.empty(len(self.pattern))
        most_likely(self.values, self.pattern, natural, normaliser, segment, score)
        return segment, score - segmentation.nu @ self.statistics


class Tally(NamedTuple):
    """The log likelihood, and by (column, segment) its derivatives in that segment's (τ, δ, ν)."""

    value: float
    customers: Integers  # (segments,)
    gradient: Floats
    information: Floats


def tally(segmentation: Segmentation, segment: Integers, histories: Histories) -> Tally:
    """For the given segment of each customer."""
    patterns, width = histories.design.shape
    pairs, pair = np.unique(segment * patterns + histories.pattern, return_inverse=True)
    owner, pattern = np.divmod(pairs, max(patterns, 1))
    design, natural = histories.design[pattern], segmentation.natural(histories.design)[:, pattern, owner]
    known = ~np.isnan(histories.values)
    count, z, t = (
        _add(pair, len(pairs), part) for part in (known, np.where(known, histories.values, 0), histories.statistics)
    )
    each = [
        column.cumulants(*given) for column, *given in zip(histories.columns, natural, segmentation.nu, strict=True)
    ]
    expected = Cumulants(*(count * np.reshape(each, (len(each), 6, len(pairs))).swapaxes(0, 1)))

    gradient = np.zeros((len(each), segmentation.size, width + 1))
    information = np.zeros((*gradient.shape, width + 1))
    bounds = np.searchsorted(owner, np.arange(segmentation.size + 1))
    for number, rows in enumerate(map(slice, bounds[:-1], bounds[1:])):
        x, block = design[rows], information[:, number]
        gradient[:, number, :-1] = (z[:, rows] - expected.mean[:, rows]) @ x
        gradient[:, number, -1] = (expected.mean_t[:, rows] - t[:, rows]).sum(axis=1)
        block[:, :-1, :-1] = (expected.variance[:, None, rows] * x.T) @ x
        block[:, -1, :-1] = block[:, :-1, -1] = -expected.covariance[:, rows] @ x
        block[:, -1, -1] = expected.variance_t[:, rows].sum(axis=1)
    value = (z * natural - segmentation.nu[:, None] * t - expected.normaliser).sum()
    return Tally(value, np.bincount(segment, minlength=segmentation.size), gradient, information)


def reassigned(segmentation: Segmentation, histories: Histories) -> Tally:
    return tally(segmentation, histories.assign(segmentation)[0], histories)


def as_given(segmentation: Segmentation, histories: Histories) -> Tally:
    assert histories.given is not None
    return tally(segmentation, histories.given, histories)


def log_prior(segmentation: Segmentation) -> float:
    own, shared, nu = segmentation
    return float((np.log(nu) - NU_RATE * nu).sum() - RIDGE * ((own**2).sum() + (shared**2).sum()) / 2)


def curvature(column: HistoryColumn, number: int, segmentation: Segmentation, total: Tally) -> Arrow:
    """The Newton system of one column's log posterior. Its last shared entry is ν."""
    own, shared, nu = (part[number] for part in segmentation)
    varying, gradient, information = own.shape[1], total.gradient[number], total.information[number]
    corner = information[:, varying:, varying:].sum(axis=0) + np.diag([*[RIDGE] * len(shared), nu**-2])
    pull = gradient[:, varying:].sum(axis=0) + np.append(-RIDGE * shared, 1 / nu - NU_RATE)
    if column.family == "poisson":
        pull[-1] = 0
    blocks = information[:, :varying, :varying] + RIDGE * np.eye(varying)
    return Arrow(blocks, information[:, :varying, varying:], corner, gradient[:, :varying] - RIDGE * own, pull)


def climb(
    columns: list[HistoryColumn], start: Segmentation, assess: Callable[[Segmentation, Histories], Tally] = reassigned
) -> MapReduce[Histories, Arrays]:
    """The nearest mode of the posterior. Each round trip reassigns the customers and sums for one Newton step."""
    best, total = start, (yield partial(assess, start))
    value = total.value + log_prior(best)
    step, length = _newton_step(columns, best, total), 1.0
    for _ in range(MAX_STEPS):
        trial = Segmentation(*(part + length * change for part, change in zip(best, step, strict=True)))
        tried = yield partial(assess, trial)
        gain, tolerance = tried.value + log_prior(trial) - value, TOLERANCE * total.customers.sum()
        if gain > 0:
            best, total, value = trial, tried, value + gain
        if (abs(gain) < tolerance and length == 1) or length < 1e-6:
            break
        step, length = (_newton_step(columns, best, total), 1.0) if gain > 0 else (step, length / 4)
    return {**best._asdict(), **total._asdict(), "log_posterior": np.asarray(value)}


def tally_of(arrays: Arrays) -> Tally:
    """The sums at the mode that `climb` found."""
    return Tally(float(arrays["value"]), arrays["customers"], arrays["gradient"], arrays["information"])


def _newton_step(columns: list[HistoryColumn], segmentation: Segmentation, total: Tally) -> Segmentation:
    step = Segmentation(*map(np.zeros_like, segmentation))
    for number, column in enumerate(columns):
        own, shared = curvature(column, number, segmentation, total).solve()
        nu = segmentation.nu[number]
        length = 0.75 * nu / max(-shared[-1], 0.75 * nu)  # ν stays positive
        step.own[number], step.shared[number], step.nu[number] = length * own, length * shared[:-1], length * shared[-1]
    return step


def _add(group: Integers, groups: int, values: NDArray[Any]) -> Floats:
    return np.reshape([np.bincount(group, row, groups) for row in values], (len(values), groups))
