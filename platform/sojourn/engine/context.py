"""What the engine needs to know of one run."""

from dataclasses import dataclass

from upath import UPath

from sojourn.engine.pool import Pool
from sojourn.modelling.shards import Progress


@dataclass(frozen=True)
class RunContext:
    """The workers, the seed and the folders of one run."""

    pool: Pool
    seed: int
    checkpoints: UPath | None  # with None, no checkpoint is written or read
    checkpoint_seconds: float  # the least time between two
    results: UPath | None  # where tables are saved; with None, they are not
    progress: Progress
