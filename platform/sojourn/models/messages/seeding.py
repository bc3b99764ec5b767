"""Starting points for Stage I: k-means++ with the deviance as its distance."""

import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from sojourn.models.messages.families import HistoryColumn
from sojourn.models.messages.segments import Histories, Segmentation, as_given, climb
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce
from sojourn.statistics.streams import generator

SAME = 1e-6  # a customer whose deviance is below this sits on a centre


@dataclass(frozen=True)
class Pick:
    """A shard's entry in a race that customers win in proportion to their deviance. The sum of two is the earlier."""

    finish: float
    intercepts: Floats  # (columns,) of a segment centred on that customer

    def __add__(self, other: "Pick") -> "Pick":
        return other if other.finish < self.finish else self


def unsegmented(columns: list[HistoryColumn], varying: int, shared: int) -> MapReduce[Histories, Arrays]:
    """The fit with one segment. Counts start as Poisson about their mean."""
    totals, counts = yield _totals
    own = np.zeros((len(columns), 1, 1 + varying))
    own[:, 0, 0] = np.where([column.is_count for column in columns], np.log((np.abs(totals) + 0.5) / counts), 0)
    return (yield from climb(columns, Segmentation(own, np.zeros((len(columns), shared)), np.ones(len(columns)))))


def seeded(single: Segmentation, size: int, key: tuple[int, int]) -> MapReduce[Histories, Segmentation]:
    """Centres with the slopes of the fit `single`. They are fewer than `size` if every customer sits on one."""
    centres = single._replace(own=single.own[:, :0])
    while centres.size < size:
        pick = yield partial(_pick, single, centres, key)
        if pick.finish == np.inf:
            break
        centre = single.own.copy()
        centre[:, 0, 0] = pick.intercepts
        centres = centres._replace(own=np.concatenate([centres.own, centre], axis=1))
    return centres


def from_seeds(
    columns: list[HistoryColumn], single: Segmentation, size: int, key: tuple[int, int]
) -> MapReduce[Histories, Arrays]:
    return (yield from climb(columns, (yield from seeded(single, size, key))))


def from_given(columns: list[HistoryColumn], varying: int, shared: int, size: int) -> MapReduce[Histories, Arrays]:
    """Start from the segments that another fit gave the customers, and so keep their numbers."""
    single = Segmentation.of((yield from unsegmented(columns, varying, shared)))
    pinned = yield from climb(columns, single._replace(own=single.own.repeat(size, axis=1)), as_given)
    return (yield from climb(columns, Segmentation.of(pinned)))


def _totals(histories: Histories) -> tuple[Floats, Floats]:
    return np.nansum(histories.values, axis=1), (~np.isnan(histories.values)).sum(axis=1)


def _pick(single: Segmentation, centres: Segmentation, key: tuple[int, int], histories: Histories) -> Pick:
    customers = len(histories.pattern)
    own, saturated = np.empty_like(histories.values), -single.nu @ histories.statistics
    for number, (column, z, nu) in enumerate(zip(histories.columns, histories.values, single.nu, strict=True)):
        distinct, position = np.unique(np.nan_to_num(z), return_inverse=True)
        natural = column.locate(distinct, nu)
        own[number] = np.where(np.isnan(z), np.nan, natural[position])
        saturated += np.where(np.isnan(z), 0, (distinct * natural - column.cumulants(natural, nu).normaliser)[position])
    deviance = 2 * (saturated - histories.assign(centres)[1]) if centres.size else np.ones(customers)
    running = np.flatnonzero(deviance > SAME)
    if not len(running):
        return Pick(np.inf, single.own[:, 0, 0])
    rng = generator(*key, centres.size, zlib.crc32(np.nan_to_num(histories.values).tobytes()))
    finish = rng.standard_exponential(len(running)) / deviance[running]
    winner = running[finish.argmin()]
    shift = own[:, winner] - single.natural(histories.design[histories.pattern[[winner]]])[:, 0, 0]
    return Pick(float(finish.min()), single.own[:, 0, 0] + np.nan_to_num(shift))
