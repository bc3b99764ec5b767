"""Merge segments two at a time, losing as little Stage I log posterior as possible (the paper's section 5)."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sojourn.models.messages.estimation.count_merging import merge_counts
from sojourn.models.messages.estimation.families import HistoryColumn
from sojourn.models.messages.estimation.likelihood import HistorySums
from sojourn.models.messages.estimation.parameters import Segmentation
from sojourn.models.messages.estimation.priors import RIDGE
from sojourn.statistics.arrays import Floats


class Merge(NamedTuple):
    """The segment at position `gone` joins that at `kept`, which is earlier; later segments move up by one."""

    kept: int
    gone: int
    loss: float  # of log posterior


def merge_down(
    columns: list[HistoryColumn], segmentation: Segmentation, sums: HistorySums, size: int
) -> tuple[Segmentation, list[Merge]]:
    """The segmentation after greedy merges down to `size` segments, and those merges. It reads no data.

    A continuous column's log posterior is the quadratic about each segment's mode. For counts, see `count_merging`.
    """
    own = segmentation.own.copy()
    varying = own.shape[2]
    precision = sums.information[:, :, :varying, :varying] + RIDGE * np.eye(varying)
    losses_with = partial(_merge_losses, columns, segmentation.nu)
    losses = np.array([losses_with(own, precision, segment) for segment in range(segmentation.size)])
    merges = []
    while len(losses) > size:
        kept, gone = sorted(map(int, np.unravel_index(losses.argmin(), losses.shape)))
        merges.append(Merge(kept, gone, float(losses[kept, gone])))
        pair = [kept, gone]
        own[:, kept], precision[:, kept] = _merged(columns, segmentation.nu, own[:, pair], precision[:, pair])
        own = np.delete(own, gone, axis=1)
        precision = np.delete(precision, gone, axis=1)
        losses = np.delete(np.delete(losses, gone, axis=0), gone, axis=1)
        losses[kept] = losses[:, kept] = losses_with(own, precision, kept)
    return segmentation._replace(own=own), merges


def pool_sums(values: Floats, merges: list[Merge]) -> Floats:
    """Sums by (stage, segment, ...), added up as the segments merge."""
    values = values.copy()
    for kept, gone, _ in merges:
        values[:, kept] += values[:, gone]
        values = np.delete(values, gone, axis=1)
    return values


def _merge_losses(columns: list[HistoryColumn], nu: Floats, own: Floats, precision: Floats, segment: int) -> Floats:
    """The loss from merging one segment with each of the others."""
    is_count = np.array([column.is_count for column in columns], bool)
    difference = (own - own[:, [segment]])[~is_count, ..., None]
    variance = np.linalg.inv(precision[~is_count])
    weighted = np.linalg.solve(variance + variance[:, [segment]], difference)
    losses: Floats = (difference * weighted).sum(axis=(0, 2, 3)) / 2

    pairs = np.column_stack([np.full(len(losses), segment), np.arange(len(losses))])
    for number in np.flatnonzero(is_count):
        losses += merge_counts(columns[number], nu[number], own[number][pairs], precision[number][pairs]).loss
    losses[segment] = np.inf
    return losses


def _merged(columns: list[HistoryColumn], nu: Floats, own: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """For each column, the mode and precision of two segments as one. The second axis of the arguments is the pair."""
    merged_precision = precision.sum(axis=1)
    merged_own = np.linalg.solve(merged_precision, (precision @ own[..., None]).sum(axis=1))[..., 0]
    for number, column in enumerate(columns):
        if column.is_count:
            merged = merge_counts(column, nu[number], own[[number]], precision[[number]])
            merged_own[number] = merged.own[0]
            merged_precision[number] = merged.precision[0]
    return merged_own, merged_precision
