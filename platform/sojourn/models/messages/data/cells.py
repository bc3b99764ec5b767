"""Stage II's data, sorted by cell. A cell is one (stage, segment, message)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sojourn.models.messages.data.timeline import Timeline
from sojourn.models.messages.encoding.memory import Memory, memory_columns
from sojourn.models.messages.estimation.structure import Structure
from sojourn.statistics.arrays import Flags, Integers

Singles = NDArray[np.float32]


@dataclass(frozen=True)
class Cells:
    """A row for each send at each stage that it faced, which are the first and those after any that it passed."""

    structure: Structure
    bounds: Integers  # the first row of each cell, and the end
    send: NDArray[np.int32]  # each row's send
    x: Singles  # (covariates, rows); the memory terms come last
    offset: Singles
    passed: Flags  # the outcome

    @classmethod
    def of(cls, structure: Structure, segment: Integers, message: Integers, depth: Integers, x: Singles) -> Self:
        """From arrays over sends. A depth of -1 leaves a send out. The memory terms are 0 until `with_memory`."""
        stage, send = np.nonzero(depth >= np.arange(structure.stages)[:, None])
        cell = (stage * structure.segments + segment[send]) * structure.messages + message[send]
        cells = structure.stages * structure.segments * structure.messages
        order = np.argsort(cell.astype(np.min_scalar_type(cells)), kind="stable")  # small integers get a radix sort
        stage = stage[order]
        send = send[order]
        covariates = np.zeros((structure.covariates, len(send)), np.float32)
        covariates[: len(x)] = x.take(send, axis=1)
        return cls(
            structure=structure,
            bounds=np.searchsorted(cell[order], np.arange(cells + 1)),
            send=send.astype(np.int32),
            x=covariates,
            offset=np.zeros(len(send), np.float32),
            passed=depth[send] > stage,
        )

    def with_memory(self, memory: Memory, timeline: Timeline) -> Self:
        """The same rows, with the memory terms at these decay rates."""
        columns, offset = memory_columns(memory, timeline)
        others = self.x[: len(self.x) - len(columns)]
        x = np.concatenate([others, columns.astype(np.float32).take(self.send, axis=1)])
        return replace(self, x=x, offset=offset.astype(np.float32).take(self.send))
