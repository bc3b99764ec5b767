"""A finished run, as Python sees it."""

import os
import tempfile
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr
from upath import UPath

from sojourn.jobs import asking
from sojourn.jobs.loading import Task, stored_task
from sojourn.modelling.model import Result
from sojourn.modelling.questions import Predictor
from sojourn.report.parts import Chart, Content
from sojourn.schemas.errors import InputError, suggest
from sojourn.store.files import locate, read_frame, read_json
from sojourn.store.folder import MANIFEST, RunFolder
from sojourn.store.registry import Registry
from sojourn.store.results import read_estimates, read_posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MODEL_FILES = "model"
FEW = 32  # keys, as in a live request


class Run:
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
        manifest = folder.manifest()
        if manifest is None:
            raise InputError(
                f"{folder.path} is not a run folder: it has no readable {MANIFEST}. Give the --out of a run."
            )
        if manifest.status != "complete":
            raise InputError(f'{folder.path} has the status "{manifest.status}". Finish it with `sojourn run`.')
        if missing := [name for name in manifest.files if not (folder.path / name).exists()]:
            raise InputError(f"{folder.path} has lost {missing[0]}. Restore it, or run the job again.")
        self._manifest = manifest
        self._joined: dict[str, pd.DataFrame] = {}
        self._indexed: dict[tuple[str, str], tuple[pd.DataFrame, pd.Index]] = {}
        self.path: UPath = folder.path
        self.job: dict[str, Any] = manifest.job
        self.model: str = manifest.job["model"]
        self.summary: dict[str, Any] = read_json(self.path / "summary.json")
        self.estimates: pd.DataFrame = read_estimates(self.path / "estimates.csv")

    @property
    def report(self) -> UPath:
        """The path of the HTML report."""
        return self.path / "report.html"

    @cached_property
    def posterior(self) -> xr.DataTree:
        """Draws of the global parameters, in ArviZ's format."""
        return read_posterior(self.path / "posterior.nc")

    def table(self, name: str) -> pd.DataFrame:
        """Results with a row for each customer or journey.

        Example:
            >>> run.table("journeys").groupby("context").size()
        """
        tables = [file.removesuffix(".parquet") for file in self._manifest.files if file.endswith(".parquet")]
        if name not in tables:
            raise InputError(f'This run has no table "{name}". {suggest(name, tables)}')
        return read_frame(self.path / f"{name}.parquet")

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

    def predict(self, data: Any = None, **options: Any) -> pd.DataFrame:
        """Score new data. This is `compute("predict", ...)`.

        Example:
            >>> run.predict(events_so_far)
        """
        return self.compute("predict", data, **options)

    def what_if(self, data: Any = None, **options: Any) -> pd.DataFrame:
        """The effect of a change, which the options describe. This is `compute("what_if", ...)`.

        Example:
            >>> run.what_if(bookings, price=1.05)
        """
        return self.compute("what_if", data, **options)

    def compute(self, question: str, data: Any = None, **options: Any) -> pd.DataFrame:
        """Answer one of `questions`; each model's page in the manual gives their options.

        `data` is a DataFrame or path for the model's main table, or a mapping from table names to such. Tables that
        are left out are those of the job. Plain tables, and a pandas DataFrame of one customer's events, are answered
        in this process. Other logs start Spark and Dask. For large data, use `sojourn.predict`.

        Example:
            >>> run.compute("elasticities")
        """
        answer = asking.question_of(self.predictor, question, options)
        task = self.task_for(data)
        if asking.is_live(task) and (rows := asking.live_rows(task, self._joined)) is not None:
            return answer(rows)
        with tempfile.TemporaryDirectory(prefix="sojourn-") as scratch:
            out = locate(scratch) / "answer.parquet"
            predict(self, data, out, question=question, options=options)
            return read_frame(out)

    @property
    def questions(self) -> list[str]:
        """What `compute` can answer for this run."""
        return list(self.predictor.questions)

    @cached_property
    def result(self) -> Result:
        """The fit as its model made it."""
        folder = self.path / MODEL_FILES
        files = (
            {file.name: file.read_bytes() for file in folder.iterdir()} if MODEL_FILES in self._manifest.files else {}
        )
        summary = self.summary
        return Result(self.estimates, self.posterior, summary["fit"], summary["holdout"], summary["warnings"], files)

    @cached_property
    def predictor(self) -> Predictor:
        """The model, ready to be asked."""
        if self._task.model.predictor is None:
            raise InputError(f"The {self.model} model makes no predictions.")
        return self._task.model.predictor(self._task.job, self)

    def rows(self, table: str, key: str, values: Iterable[Any]) -> pd.DataFrame:
        """The rows of a `table` whose `key` is among `values`. Asking for a few keeps the table in memory."""
        values = list(dict.fromkeys(values))
        if len(values) > FEW:
            return read_frame(self.path / f"{table}.parquet", filters=[(key, "in", values)])
        if (table, key) not in self._indexed:
            whole = self.table(table).sort_values(key, kind="stable", ignore_index=True)
            self._indexed[table, key] = whole, pd.Index(whole[key].to_numpy(object), dtype=object)
        whole, keys = self._indexed[table, key]
        spans = zip(keys.searchsorted(values, "left"), keys.searchsorted(values, "right"), strict=True)
        return whole.take([row for start, stop in spans for row in range(start, stop)]).reset_index(drop=True)

    def task_for(self, data: Any) -> Task:
        """How the input of a question is read."""
        inputs = (
            data if isinstance(data, Mapping) else {} if data is None else {next(iter(self.predictor.tables)): data}
        )
        return asking.asking_task(self._task, self._manifest, self.predictor, inputs)

    @cached_property
    def _task(self) -> Task:
        return stored_task(self.job)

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
    data: Any,
    out: str | os.PathLike[str] | UPath,
    *,
    question: str = "predict",
    options: Mapping[str, Any] | None = None,
    quiet: bool = False,
    **where: Any,
) -> int:
    """Score any amount of data on the cluster into a Parquet or CSV file, and return the number of rows written.

    `data`, `question` and `options` are as in `Run.compute`. `workers`, `scheduler`, `master`, `client` and `spark`
    are as in `sojourn.run`.

    Example:
        >>> sojourn.predict("runs/store", "logs/today", out="scores.parquet")
    """
    from sojourn.jobs.progress import Reporter
    from sojourn.jobs.resources import Where
    from sojourn.jobs.scoring import score

    run, options = run if isinstance(run, Run) else load(run), options or {}
    asking.question_of(run.predictor, question, options)
    task = run.task_for(data)
    return score(run.path, task, question, options, locate(out), Where(**where).beside(task.frames), Reporter(quiet))
