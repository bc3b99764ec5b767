"""What every model must do, as one check."""

import html
import shutil
import tempfile
import tomllib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.jobs import pipeline
from sojourn.jobs.init import draft_job
from sojourn.jobs.runs import Run, load
from sojourn.jobs.simulate import write_simulation
from sojourn.modelling.changes import Change
from sojourn.modelling.formulas import parse
from sojourn.modelling.holdout import DIFFERENCES, MODEL
from sojourn.modelling.names import written
from sojourn.modelling.summary import FitSummary
from sojourn.models import get_model
from sojourn.schemas.errors import InputError
from sojourn.schemas.run import ESTIMATE_COLUMNS
from sojourn.store.files import locate

if TYPE_CHECKING:
    from distributed import Client
    from pyspark.sql import SparkSession

Tables = dict[str, pd.DataFrame]
NEW_LEVEL = "never seen"


def check_model(
    name: str,
    *,
    size: int | None = None,
    settings: Mapping[str, object] | None = None,
    change: Change | None = None,
    client: "Client | None" = None,
    spark: "SparkSession | None" = None,
) -> None:
    """Raise an `AssertionError` unless the model does all that Sojourn expects of one.

    It must fit its own simulation, with the keys that every summary has. It must answer the same after it is stored,
    moved and loaded, and give the same fit in this process and on two workers. It must survive an empty holdout, take a
    level that it never saw, accept `what_if(change=...)`, and name a mistyped option. That takes three fits.

    Args:
        name: The model's name, as a job file gives it.
        size: The size of the simulation.
        settings: Dotted job keys to override, such as those that make the chains short. If the model has formulas,
            one of them must have a categorical term.
        change: What `what_if` is asked. By default, the first numeric column of the formulas grows by a tenth.
        client: A Dask client with several workers. By default, two are started.
        spark: A Spark session, for a model that reads a log. By default, one is started.

    Example:
        >>> check_model("demand", size=3000, settings={"spec.segments": 1})
    """
    with tempfile.TemporaryDirectory(prefix="sojourn-check-model-") as scratch:
        folder = Path(scratch)
        simulation = get_model(name).simulate(size, 0)
        write_simulation(simulation, locate(folder / "input"), overwrite=False)
        job = _Job(folder, {"holdout.fraction": 0.25, "holdout.refit": False, **(settings or {})}, spark)

        first = job.fit(workers=0)
        _check_results(first, simulation.truth)
        _check_draft(first, folder)
        tables = _new_data(first, folder)
        answers = _answers(first, tables)
        run = load(shutil.copytree(folder / "run", folder / "moved", ignore=shutil.ignore_patterns("_work")))

        _check_same_fit(run, job.fit(client=client, workers=None if client else 2))
        _check_empty_holdout(job.fit(workers=0, more={"holdout.fraction": 1e-12}))
        shutil.rmtree(folder / "run")
        _check_loaded(run, tables, answers)
        _check_what_if(run, tables, change)
        _check_new_level(run, tables, answers["predict"])


@dataclass(frozen=True)
class _Job:
    """The simulation's job. Every fit goes to one folder, so that the input is read once."""

    folder: Path
    settings: Mapping[str, object]
    spark: "SparkSession | None"

    def fit(self, workers: int | None, client: "Client | None" = None, more: Mapping[str, object] | None = None) -> Run:
        return pipeline.run(
            self.folder / "input" / "job.toml",
            self.folder / "run",
            settings={**self.settings, **(more or {})},
            overwrite=True,
            workers=workers,
            client=client,
            spark=self.spark,
            quiet=True,
        )


def _require(condition: object, expectation: str) -> None:
    if not condition:
        raise AssertionError(f"A model must {expectation}.")


def _check_results(run: Run, truth: pd.DataFrame) -> None:
    _require(list(run.estimates) == ESTIMATE_COLUMNS, f"give its estimates the columns {ESTIMATE_COLUMNS}")
    labels = run.estimates[["parameter", "group", "term"]]
    _require(not labels.duplicated().any(), "give each estimate a label of its own")
    _require(len(truth.merge(labels)), "label its simulation's truth as it labels its estimates")
    _require(np.isfinite(run.estimates["estimate"]).all(), "give finite estimates")
    _require("posterior" in run.posterior.children, 'store a group "posterior"')

    lacking = sorted(FitSummary.__required_keys__ - run.summary["fit"].keys())
    _require(not lacking, f"have {lacking} in its `fit`; see sojourn.modelling.summary")
    holdout = run.summary["holdout"]
    _require(MODEL in holdout and len(holdout) > 1, "score itself and a baseline on the holdout")
    for scorer, scores in holdout.items():
        wanted = {"log_loss", "intervals", "observations"} | (set() if scorer == MODEL else {DIFFERENCES})
        lacking = sorted(wanted - scores.keys())
        _require(not lacking, f'have {lacking} in the holdout of "{scorer}"; see sojourn.modelling.holdout')


def _check_draft(run: Run, folder: Path) -> None:
    if get_model(run.model).draft:
        text, _ = draft_job(run.model, [str(folder / "input" / table) for table in run.job["input"]], folder)
        _require(tomllib.loads(text).get("input"), "draft a job that names its input")


def _check_same_fit(one: Run, other: Run) -> None:
    try:
        pd.testing.assert_frame_equal(one.estimates, other.estimates, check_exact=True)
        xr.testing.assert_identical(one.posterior, other.posterior)
    except AssertionError as error:
        raise AssertionError("A model must give one answer on any number of workers.") from error
    _require(one.summary["holdout"] == other.summary["holdout"], "give one holdout score on any number of workers")


def _check_empty_holdout(run: Run) -> None:
    if run.summary["fit"]["observations_held_out"]:  # a holdout by time takes at least the latest case
        _require(get_model(run.model).holdout_by_time, "hold nothing out when holdout.fraction is next to 0")
        return
    _require(run.summary["holdout"] == {}, "give no scores for an empty holdout")
    _require(any("holdout" in warning for warning in run.summary["warnings"]), "warn of an empty holdout")


def _new_data(run: Run, folder: Path) -> Tables:
    """The simulated tables that questions read. A log is cut to one customer's, which is answered without Spark."""
    tables = {}
    for name, plan in run.task_for(None).plans.items():
        rows = pd.read_csv(min((folder / "input" / name).iterdir()), dtype="str")
        if plan.table.events:
            keys = [_header(run, name, key) for key in ("customer", *run.job["journeys"]["key"])]
            longest = rows[keys].value_counts().reset_index()[keys].head(1)
            rows = rows.merge(longest)
        tables[name] = rows
    return tables


def _header(run: Run, table: str, column: str) -> str:
    return str(run.job["input"][table]["columns"].get(column, column))


def _answers(run: Run, tables: Tables) -> Tables:
    """The answer to each question that needs no option."""
    _require({"predict", "what_if"} <= set(run.questions), "answer `predict` and `what_if`")
    answers = {}
    for name in run.questions:
        options = run.predictor.question(name).options.model_fields.values()
        if not name.startswith("what_if") and not any(option.is_required() for option in options):
            answers[name] = run.compute(name, tables)
            _require(len(answers[name]), f'give rows in answer to "{name}"')
    return answers


def _check_loaded(run: Run, tables: Tables, answers: Tables) -> None:
    for name, answer in _answers(run, tables).items():
        _require(answer.equals(answers[name]), f'answer "{name}" alike wherever its run is loaded')
    page = html.unescape(run.report.read_text(encoding="utf-8"))
    _require(run.findings, "lead its report with a finding")
    _require(all(finding in page for finding in run.findings), "find in the stored run what it found in the fit")


def _formula_columns(run: Run, tables: Tables, categorical: bool) -> list[tuple[str, str]]:
    """The (table, column) behind each numeric or each categorical factor of the run's formulas."""
    return [
        (table, column)
        for design in run.predictor.designs
        for text, factor in parse(design.formula, design.key).factors.items()
        if (text in design.levels) == categorical and len(factor.columns) == 1
        for column in factor.columns
        for table, rows in tables.items()
        if _header(run, table, column) in rows
    ]


def _check_what_if(run: Run, tables: Tables, change: Change | None) -> None:
    if change is None:
        numeric = _formula_columns(run, tables, categorical=False)
        _require(numeric, "have a numeric column in its formulas, or be checked with `change`")
        _, column = numeric[0]
        change = {column: f"{written(column)} * 1.1"}
    changed = run.what_if(tables, change=change)
    unchanged = run.what_if(tables, change={column: written(column) for column in change})
    _require(len(changed) and not changed.equals(unchanged), "let `change` move the answer of what_if")
    try:
        run.what_if(tables, chnage=change)
    except InputError as error:
        _require('Did you mean "change"' in str(error), "suggest the right name for a mistyped option")
    else:
        _require(False, "refuse a mistyped option")


def _check_new_level(run: Run, tables: Tables, usual: pd.DataFrame) -> None:
    if not run.predictor.designs:
        return
    categorical = _formula_columns(run, tables, categorical=True)
    _require(categorical, "be checked with `settings` that put a categorical term in its formulas")
    table, column = categorical[0]
    header = _header(run, table, column)
    values = tables[table][header]
    renamed = values.mask(values == values.dropna().iloc[0], NEW_LEVEL)
    with warnings.catch_warnings(record=True, action="always") as caught:
        answer = run.predict(tables | {table: tables[table].assign(**{header: renamed})})
    _require(any(NEW_LEVEL in str(warning.message) for warning in caught), "be warned of a new level")
    missing = [table.select_dtypes("float").isna().sum().sum() for table in (answer, usual)]
    _require(len(answer) == len(usual) and missing[0] <= missing[1], "answer for rows that have a new level")
