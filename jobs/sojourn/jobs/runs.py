"""A finished run, as Python sees it."""

import os
import tempfile
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Unpack

import pandas as pd
from upath import UPath

from sojourn.jobs import live
from sojourn.jobs.stored import NewData, StoredRun
from sojourn.jobs.where import Where, WhereOptions
from sojourn.modelling.changes import levels_set
from sojourn.modelling.encoding import find_new_levels, new_level_warnings
from sojourn.report.parts import Chart, Content
from sojourn.schemas.errors import InputError, suggest
from sojourn.store.files import locate, read_frame
from sojourn.store.folder import RunFolder
from sojourn.store.registry import Registry

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SMALL_LOG = 5_000  # rows, which this process scores sooner than a Dask cluster starts


class Run(StoredRun):
    """The results in a run folder. `sojourn.run` and `sojourn.load` return one.

    Attributes:
        path: The folder.
        model: The model's name.
        job: The job's keys, with every default filled in.
        summary: The content of summary.json: `data`, `fit`, `holdout` and `warnings`.
        estimates: One row for each estimate, with its standard error, 95% interval and diagnostics.

    Example:
        >>> run = sojourn.load("runs/store")
        >>> run.summary["fit"]["converged"]
        True
    """

    def __init__(self, folder: RunFolder) -> None:
        super().__init__(folder)
        self._joined: dict[str, pd.DataFrame] = {}

    @property
    def report(self) -> UPath:
        """The path of the HTML report."""
        return self.path / "report.html"

    @property
    def findings(self) -> list[str]:
        """The sentences that the report leads with."""
        return self._content.findings

    @property
    def charts(self) -> list[str]:
        """The names of the report's charts."""
        return list(self._charts)

    def chart(self, name: str) -> "Figure":
        """One chart of the report, as a matplotlib figure.

        Example:
            >>> run.chart(run.charts[0]).savefig("chart.png")
        """
        from sojourn.report.charts import figure_of

        if name not in self._charts:
            raise InputError(f'This run has no chart "{name}". {suggest(name, self._charts)}')
        return figure_of(self._charts[name].draw)

    def predict(self, data: NewData = None, **options: object) -> pd.DataFrame:
        """Score new data. This is `compute("predict", ...)`.

        Example:
            >>> run.predict(events_so_far)
        """
        return self.compute("predict", data, **options)

    def what_if(self, data: NewData = None, **options: object) -> pd.DataFrame:
        """The effect of a change. This is `compute("what_if", ...)`.

        Every model takes `change`, with new values by column: a number, a level, or arithmetic on the columns.

        Example:
            >>> run.what_if(bookings, change={"price": "price * 1.05"})
        """
        return self.compute("what_if", data, **options)

    def compute(self, question: str, data: NewData = None, **options: object) -> pd.DataFrame:
        """Answer one of `questions`; each model's page in the manual gives their options.

        `data` is a DataFrame or path for the model's main table, or a mapping from table names to such. Tables that
        are left out are those of the job. Plain tables, and a pandas DataFrame of one customer's events, are answered
        in this process, where a table that is joined to the log is read from its files only once. Other logs start
        Spark. For large data, use `sojourn.predict`. A level that the fit never saw counts as average, with a warning.

        Example:
            >>> run.compute("elasticities")
        """
        asked = self.predictor.question(question)
        validated = asked.validate(options, f'"{question}"')
        task = self.task_for(data, asked.unread)
        if live.is_live(task) and (rows := live.live_rows(task, self._joined)) is not None:
            answer = asked(rows, **options)
            designs = self.predictor.designs
            for warning in new_level_warnings(find_new_levels(designs, rows | levels_set(validated, designs))):
                warnings.warn(warning, stacklevel=2)
            return answer
        is_small = live.is_live(task) and all(
            len(frame) <= SMALL_LOG for frame in task.frames.values() if isinstance(frame, pd.DataFrame)
        )
        with tempfile.TemporaryDirectory(prefix="sojourn-") as scratch:
            out = locate(scratch) / "answer.parquet"
            predict(self, data, out, question=question, options=options, workers=0 if is_small else None)
            return read_frame(out)

    @property
    def questions(self) -> list[str]:
        """What `compute` can answer for this run."""
        return list(self.predictor.questions)

    @cached_property
    def _content(self) -> Content:
        return self._task.model.report(self._task.job, self.result)

    @property
    def _charts(self) -> dict[str, Chart]:
        return {chart.name: chart for part in self._content.trust + self._content.detail for chart in part.charts}

    def _repr_html_(self) -> str:
        from sojourn.report.page import render_card

        return render_card(self._content, self._task.model.main_rows(self.estimates), self.summary, str(self.report))

    def __repr__(self) -> str:
        state = "converged" if self.summary["fit"].get("converged") else "not converged"
        rows = self.summary["data"]["rows_used"]
        return f"<sojourn.Run of the {self.model} model in {self.path}: {rows:,} rows, {state}>"


def load(folder: str | os.PathLike[str]) -> Run:
    """Open a finished run, or the latest of a registry. This starts neither Spark nor Dask.

    Example:
        >>> sojourn.load("runs/store").estimates
    """
    registry = Registry(locate(folder))
    return Run(registry.latest() if registry.exists() else RunFolder(registry.path))


def predict(
    run: Run | str | os.PathLike[str],
    data: NewData,
    out: str | os.PathLike[str] | UPath,
    *,
    question: str = "predict",
    options: Mapping[str, object] | None = None,
    quiet: bool = False,
    **where: Unpack[WhereOptions],
) -> int:
    """Score any amount of data on the cluster into a Parquet or CSV file, and return the number of rows written.

    `data`, `question` and `options` are as in `Run.compute`. `workers`, `scheduler`, `master`, `client` and `spark`
    are as in `sojourn.run`.

    Example:
        >>> sojourn.predict("runs/store", "logs/today", out="scores.parquet")
    """
    from sojourn.jobs.batch import score
    from sojourn.jobs.progress import Reporter

    finished = run if isinstance(run, Run) else load(run)
    options = options or {}
    asked = finished.predictor.question(question)
    asked.validate(options, f'"{question}"')
    task = finished.task_for(data, asked.unread)
    return score(finished, task, question, options, locate(out), Where(**where).beside(task.frames), Reporter(quiet))
