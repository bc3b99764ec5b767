"""The job file, and the table of visits that it reads."""

from collections.abc import Sequence
from functools import partial

from sojourn.modelling.design import find_levels
from sojourn.modelling.formulas import parse
from sojourn.modelling.model import Counts, Data, Files
from sojourn.modelling.names import written
from sojourn.schemas.drafts import Preview, line, source_lines
from sojourn.schemas.job import Job, Section
from sojourn.schemas.tables import Column, Table

KEY = "spec.covariates"


class ConversionSpec(Section):
    """What explains a conversion."""

    covariates: str = "1"
    """A formula of columns of `visits`, such as `log(price) + C(device)`."""


class ConversionJob(Job):
    """A job for the conversion model."""

    spec: ConversionSpec = ConversionSpec()


def tables(job: ConversionJob, fitting: bool = True) -> dict[str, Table]:
    """One row for each visit. All the visits of a customer share a shard."""
    columns = parse(job.spec.covariates, KEY).columns() | {"customer": Column("text")}
    if fitting:
        columns["converted"] = Column("flag", filled=True)
    return {"visits": Table(columns, split_by="customer")}


def screen(job: ConversionJob, files: Files, whole: bool) -> list[str]:
    """Evaluate the formula on every row, so that a value such as log(0) is refused with its file and line."""
    files.total("visits", partial(find_levels, parse(job.spec.covariates, KEY)))
    return []


def count(job: ConversionJob, data: Data) -> Counts:
    """The number of customers."""
    return Counts({"customers": data.shards.total(lambda shard: shard["visits"]["customer"].nunique())})


def draft(previews: Sequence[Preview]) -> list[str]:
    """A job with every number, and every text of few levels, as a covariate."""
    preview = previews[0]
    columns = {"customer": preview.find("customer", "user_id"), "converted": preview.find("converted", "bought")}
    terms = [
        written(header)
        for header, profile in preview.columns.items()
        if header not in columns.values() and len(profile.values) > 1
        if profile.kind == "number" or (profile.kind == "text" and len(profile.values) <= 20)
    ]
    spec = ["[spec]", line("covariates", " + ".join(terms) or "1", "keep only what is known before a conversion")]
    return [*source_lines("visits", preview, columns), "", *spec, "", "[holdout]", "fraction = 0.2"]
