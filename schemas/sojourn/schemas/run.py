"""The JSON files of a run folder."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, model_validator

from sojourn.schemas.tables import Kinds

FORMAT = 1
# Raise this with any change to what a file is read as. Caches and results made under other rules are not reused.
READING_RULES = 2
ESTIMATE_COLUMNS = ["parameter", "group", "term", "estimate", "se", "lower", "upper", "r_hat", "ess"]

Status = Literal["running", "failed", "etl", "complete"]


class Conventions(BaseModel):
    """What a table's rows showed about how to read them. New data are read alike."""

    placeholders: dict[str, list[str]] = {}  # "customer" or "login" -> ids that were found to stand for nobody
    in_usd: bool = False  # prices in several currencies were replaced by those in dollars


class Manifest(BaseModel):
    """manifest.json: what was run, on what, and how far it got."""

    format: int = FORMAT
    status: Status
    job: dict[str, Any]
    inputs: dict[str, dict[str, str]] = {}  # table -> file -> fingerprint
    kinds: Kinds = {}  # how each column was read, so that new data can be read alike
    conventions: dict[str, Conventions] = {}  # by table
    reading_rules: int = 1
    versions: dict[str, str] = {}
    files: list[str] = []  # the results, relative to the folder


class DataSummary(BaseModel):
    """What became of the rows. A model adds counts of its own."""

    model_config = ConfigDict(extra="allow")

    rows_read: int
    rows_used: int
    set_aside: dict[str, int]

    @model_validator(mode="after")
    def _no_row_lost(self) -> Self:
        if self.rows_read != self.rows_used + sum(self.set_aside.values()):
            raise ValueError(f"{self.rows_read} rows were read, {self.rows_used} used and {self.set_aside} set aside")
        return self


class Summary(BaseModel):
    """summary.json: the counts of rows, the model's account of its fit, its holdout scores, and the warnings."""

    data: DataSummary
    fit: dict[str, Any] = {}
    holdout: dict[str, Any] = {}
    warnings: list[str] = []
