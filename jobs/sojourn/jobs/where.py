"""The user's choice of where a command runs. This imports neither Spark nor Dask."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypedDict

from sojourn.schemas.errors import InputError

if TYPE_CHECKING:
    from distributed import Client
    from pyspark.sql import SparkSession


class WhereOptions(TypedDict, total=False):
    """The keywords with which a function of `sojourn` is told where to run. See `sojourn.run`."""

    workers: int | None
    scheduler: str | None
    master: str | None
    client: "Client | None"
    spark: "SparkSession | None"


@dataclass(frozen=True)
class Where:
    """The user's choice of clusters. With nothing given, both are embedded."""

    workers: int | None = None  # 0 for this process alone
    scheduler: str | None = None
    master: str | None = None
    client: "Client | None" = None
    spark: "SparkSession | None" = None
    inside: bool = False  # whether this process is on the scheduler's host

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.workers, self.scheduler, self.client)) > 1:
            raise InputError(
                "Give only one of --workers, which starts a Dask cluster, and --scheduler or client, which join one."
            )
        if self.workers is not None and self.workers < 0:
            raise InputError(f"--workers is {self.workers}; it should be at least 1, or 0 to work in this process.")

    def beside(self, frames: Mapping[str, object]) -> "Where":
        """The same choice, with the session that the Spark DataFrames among these belong to, if it has none."""
        sessions = (frame.sparkSession for frame in frames.values() if hasattr(frame, "sparkSession"))
        return replace(self, spark=self.spark or next(sessions, None))
