"""Merge segments, two at a time, losing as little Stage I log posterior as possible."""

from typing import NamedTuple

import numpy as np

from sojourn.models.messages.segments import RIDGE, Segmentation, Tally
from sojourn.statistics.arrays import Floats


class Merge(NamedTuple):
    """The segment at position `gone` joins that at `kept`, which is earlier; later segments move up by one."""

    kept: int
    gone: int
    loss: float


def merge_down(segmentation: Segmentation, total: Tally, size: int) -> tuple[Segmentation, list[Merge]]:
    """Uses the quadratic about each segment's mode, which is exact for normal columns, and so reads no data."""
    own, varying = segmentation.own.copy(), segmentation.own.shape[2]
    precision = total.information[:, :, :varying, :varying] + RIDGE * np.eye(varying)
    losses = np.array([_losses(own, precision, one) for one in range(segmentation.size)])
    merges = []
    while len(losses) > size:
        kept, gone = sorted(map(int, np.unravel_index(losses.argmin(), losses.shape)))
        merges.append(Merge(kept, gone, float(losses[kept, gone])))
        pull = (precision[:, [kept, gone]] @ own[:, [kept, gone], :, None]).sum(axis=1)
        precision[:, kept] += precision[:, gone]
        own[:, kept] = np.linalg.solve(precision[:, kept], pull)[..., 0]
        own, precision = np.delete(own, gone, axis=1), np.delete(precision, gone, axis=1)
        losses = np.delete(np.delete(losses, gone, axis=0), gone, axis=1)
        losses[kept] = losses[:, kept] = _losses(own, precision, kept)
    return segmentation._replace(own=own), merges


def pooled(values: Floats, merges: list[Merge]) -> Floats:
    """Sums by (stage, segment, ...), added up as the segments merge."""
    values = values.copy()
    for kept, gone, _ in merges:
        values[:, kept] += values[:, gone]
        values = np.delete(values, gone, axis=1)
    return values


def _losses(own: Floats, precision: Floats, one: int) -> Floats:
    """Of merging segment `one` with each of the others."""
    gap, variance = (own - own[:, [one]])[..., None], np.linalg.inv(precision)
    losses: Floats = (gap * np.linalg.solve(variance + variance[:, [one]], gap)).sum(axis=(0, 2, 3)) / 2
    losses[one] = np.inf
    return losses
