"""A finished run, as Python sees it."""

import os
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr
from upath import UPath

from sojourn.schemas.errors import InputError, suggest
from sojourn.store.files import locate, read_frame, read_json
from sojourn.store.folder import MANIFEST, RunFolder
from sojourn.store.results import read_estimates, read_posterior

MODEL_FILES = "model"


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
        self._files = manifest.files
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
        tables = [file.removesuffix(".parquet") for file in self._files if file.endswith(".parquet")]
        if name not in tables:
            raise InputError(f'This run has no table "{name}". {suggest(name, tables)}')
        return read_frame(self.path / f"{name}.parquet")

    def __repr__(self) -> str:
        state = "converged" if self.summary["fit"].get("converged") else "not converged"
        return f"<sojourn.Run of the {self.model} model in {self.path}: {self.summary['data']['rows_used']:,} rows, {state}>"


def load(folder: str | os.PathLike[str]) -> Run:
    """Open a finished run. This starts neither Spark nor Dask.

    Example:
        >>> sojourn.load("runs/store").estimates
    """
    return Run(RunFolder(locate(folder)))
