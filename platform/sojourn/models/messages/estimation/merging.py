"""Merge segments two at a time, losing as little Stage I log posterior as possible (the paper's section 5)."""

from typing import NamedTuple

import numpy as np

from sojourn.models.messages.estimation.likelihood import HistorySums
from sojourn.models.messages.estimation.parameters import Segmentation
from sojourn.models.messages.estimation.priors import RIDGE
from sojourn.statistics.arrays import Floats


class Merge(NamedTuple):
    """The segment at position `gone` joins that at `kept`, which is earlier; later segments move up by one."""

    kept: int
    gone: int
    loss: float  # of log posterior


def merge_down(segmentation: Segmentation, sums: HistorySums, size: int) -> tuple[Segmentation, list[Merge]]:
    """The segmentation after greedy merges down to `size` segments, and those merges.

    It uses the quadratic about each segment's mode, which is exact for normal columns, and so reads no data.
    """
    own = segmentation.own.copy()
    varying = own.shape[2]
    precision = sums.information[:, :, :varying, :varying] + RIDGE * np.eye(varying)
    losses = np.array([_merge_losses(own, precision, segment) for segment in range(segmentation.size)])
    merges = []
    while len(losses) > size:
        kept, gone = sorted(map(int, np.unravel_index(losses.argmin(), losses.shape)))
        merges.append(Merge(kept, gone, float(losses[kept, gone])))
        weighted = (precision[:, [kept, gone]] @ own[:, [kept, gone], :, None]).sum(axis=1)
        precision[:, kept] += precision[:, gone]
        own[:, kept] = np.linalg.solve(precision[:, kept], weighted)[..., 0]
        own = np.delete(own, gone, axis=1)
        precision = np.delete(precision, gone, axis=1)
        losses = np.delete(np.delete(losses, gone, axis=0), gone, axis=1)
        losses[kept] = losses[:, kept] = _merge_losses(own, precision, kept)
    return segmentation._replace(own=own), merges


def pool_sums(values: Floats, merges: list[Merge]) -> Floats:
    """Sums by (stage, segment, ...), added up as the segments merge."""
    values = values.copy()
    for kept, gone, _ in merges:
        values[:, kept] += values[:, gone]
        values = np.delete(values, gone, axis=1)
    return values


def _merge_losses(own: Floats, precision: Floats, segment: int) -> Floats:
    """The loss from merging one segment with each of the others."""
    difference = (own - own[:, [segment]])[..., None]
    variance = np.linalg.inv(precision)
    weighted = np.linalg.solve(variance + variance[:, [segment]], difference)
    losses: Floats = (difference * weighted).sum(axis=(0, 2, 3)) / 2
    losses[segment] = np.inf
    return losses
