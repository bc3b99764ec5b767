"""One shard's part of a group, as the kernels take it."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from sojourn.kernels.demand.layout import Rows, Sparse
from sojourn.modelling.design import level_name
from sojourn.models.demand.cells import Cells, Index, numbered
from sojourn.models.demand.encoding import Encoding
from sojourn.schemas.demand import DemandJob
from sojourn.statistics.arrays import Floats
from sojourn.statistics.streams import generator


@dataclass(frozen=True)
class Block:
    """Arrays over rows are in the order of their cells."""

    rows: Rows
    baseline: Sparse
    mix: Sparse
    controls: Sparse
    regressed: Floats  # (rows, instruments + 1); the last is the log price
    arguments: Floats  # (cells, smooths of the controls)
    name: str  # of its first cluster, which no other shard has
    clusters: int

    @classmethod
    def of(cls, job: DemandJob, encoding: Encoding, cells: Cells, observed: bool = True) -> Self:
        """Rows that are not `observed` need no bookings, flight or instrument."""
        frame, count, spec = cells.rows, len(cells.rows), job.spec
        keys = [spec.cluster, *([job.dependence.departure] if job.dependence else [])] if observed else []
        rows = Rows(
            offsets=cells.offsets,
            price=cells.column("price") / encoding.mean_price,
            bookings=cells.column("bookings") if observed else np.zeros(count),
            log_exposure=np.log(cells.column(spec.exposure)) if spec.exposure else np.zeros(count),
            cluster=numbered(frame, keys)[cells.order].astype(np.int32),
        )
        instruments = [encoding.instrument.linear(frame)[cells.order, 1:]] if encoding.instrument and observed else []
        baseline = _packed(encoding.baseline.matrix(cells.distinct))
        shared = encoding.controls == encoding.baseline
        return cls(
            rows=rows,
            baseline=baseline,
            mix=_packed(encoding.mix.matrix(cells.distinct)),
            controls=baseline if shared else _packed(encoding.controls.matrix(cells.distinct)),
            regressed=np.ascontiguousarray(np.column_stack([*instruments, np.log(rows.price)])),
            arguments=encoding.controls.arguments.matrix(cells.distinct),
            name=repr([level_name(frame[key].iloc[0]) for key in keys]),
            clusters=int(rows.cluster.max()) + 1,
        )

    @property
    def cell(self) -> Index:
        """Of each row."""
        return self.spread(np.arange(len(self.arguments)))

    def spread(self, by_cell: Floats) -> Floats:
        """From cells to rows, along the last axis."""
        return np.repeat(by_cell, np.diff(self.rows.offsets), axis=-1)

    def gather(self, by_row: Floats) -> Floats:
        """Sums over the rows of each cell, along the last axis."""
        sums: Floats = np.add.reduceat(by_row, self.rows.offsets[:-1], axis=-1)
        return sums

    def weights(self, resample: "Resample | None") -> Floats:
        """How often each cluster is drawn."""
        return np.ones(self.clusters) if resample is None else resample.weights(self.name)


class Resample(NamedTuple):
    """One draw, with replacement, of as many clusters as there are. Every shard works out its own part of it."""

    key: tuple[int, ...]
    clusters: dict[str, int]  # of each block

    def weights(self, block: str) -> Floats:
        sizes, number = np.array(list(self.clusters.values())), list(self.clusters).index(block)
        drawn = generator(*self.key).multinomial(sizes.sum(), sizes / sizes.sum())[number]
        picks = generator(*self.key, number).integers(sizes[number], size=drawn)
        return np.bincount(picks, minlength=sizes[number]).astype(float)


def matrix(design: Sparse) -> Any:
    return sparse.csr_array((design.values, design.columns, design.offsets), (len(design.offsets) - 1, design.width))


def _packed(design: Any) -> Sparse:
    design.sort_indices()
    return Sparse(design.indptr.astype(np.int32), design.indices.astype(np.int32), design.data, int(design.shape[1]))
