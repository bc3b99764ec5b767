"""What a model gives the pipeline, and what it gets from it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import pandas as pd
import xarray as xr

from sojourn.inference.compute import Partition, Progress, Shards
from sojourn.inference.cost import Cost, Rows, between
from sojourn.report.parts import Content
from sojourn.schemas.drafts import Preview
from sojourn.schemas.job import Job
from sojourn.schemas.tables import Kinds, Table

JobT = TypeVar("JobT", bound=Job)
R = TypeVar("R")
BY_A_SAMPLE = "Judging by the first rows only:"  # begins a warning of what would be an error in all the rows


class Files(Protocol):
    """The input's typed rows, before they are split into shards."""

    def total(self, table: str, function: Callable[[pd.DataFrame], R]) -> R:
        """The sum of the function over batches of a table. A `BadValueError` gains the file and line of its row."""

    def headers(self, table: str) -> list[str]:
        """What the table's files call their columns, read or not."""


@dataclass(frozen=True)
class Data:
    """The input, split into shards."""

    shards: Shards[Partition]
    progress: Progress
    span: tuple[int, int] = (0, 0)  # the first and last time of an event log, in microseconds
    kinds: Kinds = field(default_factory=dict)  # of the columns that each table has
    previous: "Result | None" = None  # an earlier fit, to start from and to take labels from; its terms may differ


@dataclass(frozen=True)
class Counts:
    """A model's part of the summary's `data`."""

    counts: dict[str, Any] = field(default_factory=dict)
    set_aside: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Result:
    """A fitted model, as it is stored and as it is loaded again."""

    estimates: pd.DataFrame
    posterior: xr.DataTree
    fit: dict[str, Any]
    holdout: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)  # whatever else the model needs later; never a pickle


class Stored(Protocol):
    """A finished run."""

    @property
    def result(self) -> Result: ...

    def rows(self, table: str, key: str, values: Iterable[Any]) -> pd.DataFrame:
        """The rows of a table saved with the run whose `key` is among `values`."""


Question = Callable[..., pd.DataFrame]  # (a `Partition`, **options) -> the answer for those rows


@dataclass(frozen=True)
class Predictor:
    """What a fitted model can be asked. The same function answers for one live visit and for each shard of a batch."""

    tables: dict[str, Table]  # what the questions read. A DataFrame given alone is the first table
    questions: dict[str, Question]  # `predict`, and as the model has them `what_if` and others


@dataclass(frozen=True)
class Simulation:
    """Raw input made from known parameters."""

    job: str  # a job file that reads each table from the folder of its name
    truth: pd.DataFrame  # parameter, group, term, truth
    parts: Iterator[tuple[str, pd.DataFrame]]  # (table, some of its rows), made as they are asked for


@dataclass(frozen=True)
class Model(Generic[JobT]):
    """One model, as the pipeline sees it."""

    job_type: type[JobT]
    tables: Callable[[JobT], dict[str, Table]]
    screen: Callable[[JobT, Files, bool], list[str]]  # (job, rows, whether they are all the rows) -> warnings
    count: Callable[[JobT, Data], Counts]
    estimate: Callable[[JobT, Data], Result]
    report: Callable[[JobT, Result], Content]
    simulate: Callable[[int | None, int], Simulation]  # (size, seed)
    draft: Callable[[Sequence[Preview]], list[str]] | None = None  # the lines of a job file below `model`
    predictor: Callable[[JobT, Stored], Predictor] | None = None
    # For the nightly gate: the outcome columns of each plain table; and the `unit` and `loss` of each held-out case
    # whose rows have the flag `NEW`, under an index that does not depend on the run.
    outcomes: Callable[[JobT], dict[str, list[str]]] = lambda job: {}
    losses: Callable[[JobT, Stored, Partition], pd.DataFrame] = lambda *_: pd.DataFrame(columns=["unit", "loss"])
    demo_size: int | None = None  # for `sojourn demo`, where the size that `simulate` chooses would take long
    headline: tuple[str, ...] = ()  # the parameters to show in a terminal; by default, those that have no group
    explain: Callable[[JobT, Files], list[tuple[str, pd.DataFrame]]] | None = None  # titled tables for `sojourn check`
    cost: Callable[[JobT, Rows], Cost] = lambda *_: Cost(between(0, 0), 0)  # for its expected time and memory
    # For `sojourn check`: raise and warn as `estimate` would before its long work. A log is not yet cut into sessions.
    rehearse: Callable[[JobT, Data], list[str]] = lambda *_: []

    def main_rows(self, estimates: pd.DataFrame) -> pd.DataFrame:
        """Those that a summary shows."""
        shown = estimates["parameter"].isin(self.headline) if self.headline else estimates["group"] == ""
        return estimates[shown].head(40).round({"ess": 0})
