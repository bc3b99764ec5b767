"""What a model gives the pipeline, and what it gets from it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol

import pandas as pd
import xarray as xr
from typing_extensions import TypeVar

from sojourn.modelling.cost import Cost, Rows, between
from sojourn.modelling.holdout import Holdout, no_losses
from sojourn.modelling.questions import Predictor
from sojourn.modelling.shards import Partition, Progress, Shards
from sojourn.modelling.storage import ModelFiles
from sojourn.report.parts import Content
from sojourn.schemas.drafts import Preview
from sojourn.schemas.job import Job
from sojourn.schemas.tables import Kinds, Table

JobT = TypeVar("JobT", bound=Job, default=Any)
# A model's subclass of `summary.FitSummary`. Code that serves every model cannot know which.
FitT = TypeVar("FitT", bound=Mapping[str, object], default=Any)
R = TypeVar("R")
BY_A_SAMPLE = "Judging by the first rows only:"  # begins a warning that would be an error if it held for all rows
MAX_SHOWN = 40  # rows of estimates in a terminal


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

    counts: Mapping[str, object] = field(default_factory=dict)
    set_aside: dict[str, int] = field(default_factory=dict)  # reason -> rows that the model cannot use


@dataclass(frozen=True)
class Result(Generic[FitT]):
    """A fitted model, as it is stored and as it is loaded again."""

    estimates: pd.DataFrame  # see `modelling.estimates`
    posterior: xr.DataTree
    fit: FitT  # see `modelling.summary`
    holdout: Holdout = field(default_factory=dict)  # see `modelling.holdout`
    # If the fit has not converged, the first says why, and the nightly gate quotes it. A refit on all the data keeps
    # those that have the words "holdout" or "held out".
    warnings: list[str] = field(default_factory=list)
    files: ModelFiles = field(default_factory=dict)  # whatever else the model needs later; see `modelling.storage`


class Stored(Protocol):
    """A finished run."""

    @property
    def result(self) -> Result:
        """What `Model.estimate` returned."""

    def rows(self, table: str, key: str, values: Iterable[object]) -> pd.DataFrame:
        """The rows of a table saved with the run whose `key` is among `values`."""


@dataclass(frozen=True)
class Simulation:
    """Raw input made from known parameters."""

    job: str  # a job file that reads each table from the folder of its name
    truth: pd.DataFrame  # parameter, group, term, truth
    parts: Iterator[tuple[str, pd.DataFrame]]  # (table, some of its rows), made as they are asked for


@dataclass(frozen=True)
class Model(Generic[JobT, FitT]):
    """One model, as the pipeline sees it. The first seven attributes are required.

    Attributes:
        job_type: The keys of its job files.
        tables: The tables and columns that a job reads.
        screen: Refuses bad values before any long work, and returns warnings. It is given the job, the rows, and
            whether they are all the rows.
        count: The model's counts for the summary, and the rows that it sets aside.
        estimate: The fit, from shards to result.
        report: Its part of the report, from a result that may have been stored by an earlier release.
        simulate: Raw input from known parameters, given a size and a seed.
        draft: For `sojourn init`, the lines of a job file below `model`.
        predictor: The questions that a finished run answers.
        outcomes: For the nightly gate, the outcome columns of each plain table.
        losses: For the nightly gate, the `unit` and validation `loss` of each held-out case whose rows have the flag
            `NEW`, under an index that does not depend on the run.
        demo_size: The size for `sojourn demo`, where the one that `simulate` chooses would take long.
        headline: The parameters to show in a terminal; by default, those that have no group.
        explain: Titled tables for `sojourn check`.
        cost: The expected time and memory of a fit.
        dry_run: For `sojourn check`, raises and warns as `estimate` would before its long work. A log is not yet cut
            into sessions.
        holdout_by_time: Whether the holdout is the latest part of a log, and not a random share of the customers.
    """

    job_type: type[JobT]
    tables: Callable[[JobT], dict[str, Table]]
    screen: Callable[[JobT, Files, bool], list[str]]
    count: Callable[[JobT, Data], Counts]
    estimate: Callable[[JobT, Data], Result[FitT]]
    report: Callable[[JobT, Result[FitT]], Content]
    simulate: Callable[[int | None, int], Simulation]
    draft: Callable[[Sequence[Preview]], list[str]] | None = None
    predictor: Callable[[JobT, Stored], Predictor] | None = None
    outcomes: Callable[[JobT], dict[str, list[str]]] = lambda job: {}
    losses: Callable[[JobT, Stored, Partition], pd.DataFrame] = lambda *_: no_losses()
    demo_size: int | None = None
    headline: tuple[str, ...] = ()
    explain: Callable[[JobT, Files], list[tuple[str, pd.DataFrame]]] | None = None
    cost: Callable[[JobT, Rows], Cost] = lambda *_: Cost(between(0, 0), 0)
    dry_run: Callable[[JobT, Data], list[str]] = lambda *_: []
    holdout_by_time: bool = False

    def main_rows(self, estimates: pd.DataFrame) -> pd.DataFrame:
        """The rows of the estimates that a terminal or a notebook shows."""
        shown = estimates["parameter"].isin(self.headline) if self.headline else estimates["group"] == ""
        return estimates[shown].head(MAX_SHOWN).round({"ess": 0})
