"""The time and memory that a job is expected to take on this machine."""

from dataclasses import dataclass
from typing import Self

from dask.system import CPU_COUNT

from sojourn.ingest.java import driver_megabytes
from sojourn.ingest.splitting import shards_for
from sojourn.jobs.loading import Task
from sojourn.modelling.cost import Rows

START_SECONDS, SPARK_START_SECONDS = 8, 20
READING, SESSIONIZING = 5e-6, 10e-6  # one core's seconds for a row
PROCESS_BYTES = 700e6  # with its libraries and kernels loaded
PASSING_BYTES = 700  # for each row of the shard that a worker is packing


@dataclass(frozen=True)
class Expectation:
    """The time and memory expected of one job. As text, it is the sentence that `check` prints."""

    rows: float
    cores: int
    least_seconds: float
    most_seconds: float
    memory: float  # bytes, at the peak

    @classmethod
    def of(cls, task: Task, rows: Rows, cores: int = CPU_COUNT) -> Self:
        """The expectation for tables with so many rows."""
        cost, total = task.model.cost(task.job, rows), sum(rows.values())
        sizes = [(task.plans[name].table, count) for name, count in rows.items()]
        events = sum(count for table, count in sizes if table.events)
        shards = shards_for(sizes, task.job.fit.max_shards)
        busy = min(cores, shards)
        before = START_SECONDS + SPARK_START_SECONDS * bool(events) + (READING * total + SESSIONIZING * events) / cores
        least, most = before + cost.seconds * (2 if task.job.holdout.refit else 1) / busy
        spark = driver_megabytes(int(events)) * 2**20 * bool(events)  # it ends before the fit
        memory = PROCESS_BYTES * (1 + cores) + max(spark, cost.held + busy * PASSING_BYTES * total / shards)
        return cls(total, cores, least, most, memory)

    def __str__(self) -> str:
        least, most = _duration(self.least_seconds), _duration(self.most_seconds)
        return (
            f"For about {_rounded(self.rows):,.0f} rows on {self.cores} core{'s' * (self.cores > 1)}, expect "
            f"{most if least == most else f'{least} to {most}'}, and {_rounded(self.memory / 1e9):g} GB of memory."
        )


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _duration(seconds: float) -> str:
    unit, name = next(
        one for one in ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds")) if seconds >= 2 * one[0]
    )
    return f"{_rounded(round(seconds / unit)):g} {name}"
