"""Starting points for Stage I: k-means++ with the deviance as its distance, in place of equation (7)."""

import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from sojourn.models.messages.data.histories import Histories
from sojourn.models.messages.estimation.clustering import cluster, sums_as_given
from sojourn.models.messages.estimation.families import HistoryColumn
from sojourn.models.messages.estimation.likelihood import assign_segments
from sojourn.models.messages.estimation.parameters import Segmentation
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce, summed
from sojourn.statistics.streams import generator

MIN_DEVIANCE = 1e-6  # a customer whose deviance is below this sits on a centre


@dataclass(frozen=True)
class Candidate:
    """A shard's candidate for the next centre.

    Each customer draws an exponential key whose rate is their deviance, so the one with the least key is drawn in
    proportion to deviance. The sum of two candidates is the one with the lesser key.
    """

    key: float
    intercepts: Floats  # (columns,) of a segment centred on that customer

    def __add__(self, other: "Candidate") -> "Candidate":
        return other if other.key < self.key else self


def fit_one_segment(columns: list[HistoryColumn], varying: int, shared: int) -> MapReduce[Histories, Arrays]:
    """The mode with one segment, given the numbers of covariates. Counts start as Poisson about their mean."""
    totals, counts = yield from summed(_column_totals)
    is_count = [column.is_count for column in columns]
    own = np.zeros((len(columns), 1, 1 + varying))
    own[:, 0, 0] = np.where(is_count, np.log((np.abs(totals) + 0.5) / counts), 0)
    start = Segmentation(own, np.zeros((len(columns), shared)), np.ones(len(columns)))
    return (yield from cluster(columns, start))


def draw_centres(single: Segmentation, size: int, stream: tuple[int, int]) -> MapReduce[Histories, Segmentation]:
    """Centres with the slopes of the fit `single`. They are fewer than `size` if every customer sits on one."""
    centres = single._replace(own=single.own[:, :0])
    while centres.size < size:
        candidate = yield from summed(partial(_draw_candidate, single, centres, stream))
        if candidate.key == np.inf:
            break
        centre = single.own.copy()
        centre[:, 0, 0] = candidate.intercepts
        centres = centres._replace(own=np.concatenate([centres.own, centre], axis=1))
    return centres


def fit_from_seeds(
    columns: list[HistoryColumn], single: Segmentation, size: int, stream: tuple[int, int]
) -> MapReduce[Histories, Arrays]:
    """The mode that is reached from one random seeding. `stream` keys its random numbers."""
    centres = yield from draw_centres(single, size, stream)
    return (yield from cluster(columns, centres))


def fit_from_given(columns: list[HistoryColumn], varying: int, shared: int, size: int) -> MapReduce[Histories, Arrays]:
    """The mode that is reached from the segments which another fit gave the customers. They keep their numbers."""
    single = Segmentation.of((yield from fit_one_segment(columns, varying, shared)))
    copies = single._replace(own=single.own.repeat(size, axis=1))
    without_reassigning = yield from cluster(columns, copies, sums_as_given)
    return (yield from cluster(columns, Segmentation.of(without_reassigning)))


def _column_totals(histories: Histories) -> tuple[Floats, Floats]:
    """The sum and the number of each column's known values."""
    return np.nansum(histories.values, axis=1), (~np.isnan(histories.values)).sum(axis=1)


def _saturated_fit(nus: Floats, histories: Histories) -> tuple[Floats, Floats]:
    """The η that fits each value best, with shape (columns, customers), and each customer's log likelihood there."""
    best_natural = np.empty_like(histories.values)
    log_likelihood = -nus @ histories.statistics
    for number, (column, z, nu) in enumerate(zip(histories.columns, histories.values, nus, strict=True)):
        distinct, position = np.unique(np.nan_to_num(z), return_inverse=True)
        natural = column.natural_for_mean(distinct, nu)
        of_distinct = distinct * natural - column.cumulants(natural, nu).normaliser
        best_natural[number] = np.where(np.isnan(z), np.nan, natural[position])
        log_likelihood += np.where(np.isnan(z), 0, of_distinct[position])
    return best_natural, log_likelihood


def _draw_candidate(
    single: Segmentation, centres: Segmentation, stream: tuple[int, int], histories: Histories
) -> Candidate:
    best_natural, saturated = _saturated_fit(single.nu, histories)
    deviance = np.ones(len(histories.pattern))
    if centres.size:
        deviance = 2 * (saturated - assign_segments(centres, histories).log_likelihood)
    eligible = np.flatnonzero(deviance > MIN_DEVIANCE)
    if not len(eligible):
        return Candidate(np.inf, single.own[:, 0, 0])

    checksum = zlib.crc32(np.nan_to_num(histories.values).tobytes())  # gives each shard a stream of its own
    rng = generator(*stream, centres.size, checksum)
    keys = rng.standard_exponential(len(eligible)) / deviance[eligible]
    drawn = eligible[keys.argmin()]
    covariates = histories.design[histories.pattern[[drawn]]]
    shift = best_natural[:, drawn] - single.natural(covariates)[:, 0, 0]
    return Candidate(float(keys.min()), single.own[:, 0, 0] + np.nan_to_num(shift))
