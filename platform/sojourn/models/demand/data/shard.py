"""One shard's part of each group, as the arrays that the kernels take."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from sojourn.kernels.demand.layout import Rows, Sparse
from sojourn.modelling.design import level_name
from sojourn.modelling.shards import Shards
from sojourn.models.demand.data.cells import Cells, GroupedCells, combination_codes
from sojourn.models.demand.data.groups import about_group
from sojourn.models.demand.data.levels import CellLevels
from sojourn.models.demand.data.resample import ClusterCounts, Resample
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Floats, Integers


@dataclass(frozen=True)
class Block:
    """One shard's rows of one group. Arrays over rows are in the order of their cells."""

    rows: Rows
    baseline: Sparse  # (cells, columns), as are the next two
    mix: Sparse
    controls: Sparse
    levels: CellLevels
    instruments_and_log_price: Floats  # (rows, instruments + 1)
    arguments: Floats  # (cells, smooths of the controls)
    name: str  # of its first cluster, which no other shard has
    clusters: int

    @classmethod
    def of(cls, job: DemandJob, encoding: Encoding, cells: Cells, observed: bool = True) -> Self:
        """The block of these cells. Rows that are not `observed` need no bookings, flight or instrument."""
        frame = cells.rows
        cluster_columns = _cluster_columns(job) if observed else []
        rows = Rows(
            offsets=cells.offsets,
            price=cells.column("price") / encoding.mean_price,
            bookings=cells.column("bookings") if observed else np.zeros(len(frame)),
            log_exposure=np.log(cells.column(job.spec.exposure)) if job.spec.exposure else np.zeros(len(frame)),
            cluster=combination_codes(frame, cluster_columns)[cells.order].astype(np.int32),
        )
        instruments = np.empty((len(frame), 0))
        if encoding.instrument and observed:
            instruments = encoding.instrument.linear(frame)[cells.order, 1:]
        baseline = controls = _from_scipy(encoding.baseline.matrix(cells.distinct))
        if encoding.controls != encoding.baseline:
            controls = _from_scipy(encoding.controls.matrix(cells.distinct))
        return cls(
            rows=rows,
            baseline=baseline,
            mix=_from_scipy(encoding.mix.matrix(cells.distinct)),
            controls=controls,
            levels=CellLevels.of(encoding.absorbed, cells.distinct),
            instruments_and_log_price=np.ascontiguousarray(np.column_stack([instruments, np.log(rows.price)])),
            arguments=encoding.controls.arguments.matrix(cells.distinct),
            name=repr([level_name(frame[column].iloc[0]) for column in cluster_columns]),
            clusters=int(rows.cluster.max()) + 1,
        )

    @property
    def cells(self) -> int:
        """The number of cells."""
        return len(self.arguments)

    @property
    def cell_of_row(self) -> Integers:
        """The number of each row's cell."""
        return self.to_rows(np.arange(self.cells))

    @property
    def instruments(self) -> Floats:
        """The standardised columns of the instrument, with shape (rows, instruments)."""
        return self.instruments_and_log_price[:, :-1]

    @property
    def log_price(self) -> Floats:
        """The first stage's response, with shape (rows,)."""
        return self.instruments_and_log_price[:, -1]

    def to_rows(self, by_cell: Floats) -> Floats:
        """Each cell's value repeated for its rows, along the last axis."""
        return np.repeat(by_cell, np.diff(self.rows.offsets), axis=-1)

    def sum_by_cell(self, by_row: Floats) -> Floats:
        """Sums over the rows of each cell, along the last axis."""
        sums: Floats = np.add.reduceat(by_row, self.rows.offsets[:-1], axis=-1)
        return sums

    def weights(self, resample: Resample | None) -> Floats:
        """How often each cluster is drawn, with shape (clusters,). With no resample, each counts once."""
        return np.ones(self.clusters) if resample is None else resample.weights(self.name)


Blocks = Mapping[str, Block]  # one shard, by group


def pack(job: DemandJob, encodings: Mapping[str, Encoding], shard: GroupedCells) -> dict[str, Block]:
    """The block of each group in a shard."""
    return {group: Block.of(job, encodings[group], cells) for group, cells in shard.items()}


def count_clusters(job: DemandJob, blocks: Shards[Blocks]) -> dict[str, ClusterCounts]:
    """For each group, the number of clusters in each of its blocks. A group of one cluster is refused."""
    clusters = blocks.total(_cluster_counts)
    for group, counts in clusters.items():
        if sum(counts.values()) < 2:
            fault = f'all fitted rows have the same "{job.spec.cluster}", so no interval can be given'
            raise InputError(about_group(group, f"spec.cluster: {fault}. Give the bookings of more than one."))
    return clusters


def to_scipy(design: Sparse) -> sparse.csr_array:
    """A block's design matrix as scipy's, with shape (cells, columns). It shares the arrays."""
    return sparse.csr_array((design.values, design.columns, design.offsets), (len(design.offsets) - 1, design.width))


def _from_scipy(design: sparse.csr_array) -> Sparse:
    design.sort_indices()
    return Sparse(design.indptr.astype(np.int32), design.indices.astype(np.int32), design.data, int(design.shape[1]))


def _cluster_columns(job: DemandJob) -> list[str]:
    """With a copula, shards are split by departure day, so a cluster must not span two."""
    return [job.spec.cluster, job.dependence.departure] if job.dependence else [job.spec.cluster]


def _cluster_counts(blocks: Blocks) -> dict[str, ClusterCounts]:
    return {group: {block.name: block.clusters} for group, block in blocks.items()}
