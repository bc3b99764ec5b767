"""A replicate of the cluster bootstrap, as a weight on each cluster. No row moves."""

from typing import NamedTuple

import numpy as np

from sojourn.statistics.arrays import Floats
from sojourn.statistics.streams import generator

ClusterCounts = dict[str, int]  # the number of clusters in each block of a group, by `Block.name`


class Resample(NamedTuple):
    """One draw, with replacement, of as many clusters as there are. Every shard works out its own part of it."""

    key: tuple[int, ...]  # of the random stream; the last entry is the replicate's number
    clusters: ClusterCounts

    def weights(self, block: str) -> Floats:
        """How often each cluster of this block is drawn. One multinomial draw shares the total among the blocks."""
        sizes = np.array(list(self.clusters.values()))
        number = list(self.clusters).index(block)
        draws_by_block = generator(*self.key).multinomial(sizes.sum(), sizes / sizes.sum())
        drawn = generator(*self.key, number).integers(sizes[number], size=draws_by_block[number])
        return np.bincount(drawn, minlength=sizes[number]).astype(float)
