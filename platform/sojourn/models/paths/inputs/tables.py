"""The columns that the paths model reads, the faults that show before Spark starts, and what it counts."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from sojourn.modelling.design import BadValueError, as_array, count_levels, find_levels
from sojourn.modelling.formulas import Formula, parse
from sojourn.modelling.model import BY_A_SAMPLE, Counts, Data, Files
from sojourn.modelling.shards import Partition
from sojourn.models.paths.data.pages import BAD_URL, NO_VIEW, categorise
from sojourn.models.paths.data.visits import BUILT_IN, COVARIATES, DEMOGRAPHICS, Visits, input_columns
from sojourn.models.paths.encoding import check_categories
from sojourn.schemas.drafts import squeezed
from sojourn.schemas.errors import InputError, quoted
from sojourn.schemas.paths import Pages, PathsJob, PathsSpec
from sojourn.schemas.tables import Column, Table, place

ROWS_PER_SHARD = 150_000
FEW_VIEWS = 30  # a category with fewer gets a warning


class _Screening(NamedTuple):
    """What `screen` learns from some rows. Batches add up."""

    by_category: dict[str, int]  # views of the site
    views: int  # of any host
    bad_urls: int
    examples: set[str]  # of a bad URL, with its file and line
    purchases: int  # events that are not views


def tables(job: PathsJob) -> dict[str, Table]:
    """The one table that a job reads, `events`, with the columns that its rules and formulas use."""
    pages = job.pages
    in_formulas = input_columns(job.spec)
    columns = {
        "customer": Column("text", filled=True),
        "time": Column("time", filled=True),
        "event": Column("event", optional=True),
    }
    if pages.rules or pages.site or pages.competitors:
        columns["url"] = Column("text")
    if pages.column in ("customer", "time"):
        raise InputError(f'pages.column cannot be "{pages.column}". Name the column that holds the kind of page.')
    if pages.column:
        columns[pages.column] = Column("text", asked_by="pages.column")
    if reserved := in_formulas.keys() & columns.keys():
        name = min(reserved)
        remedy = "Put what you need of it in a column of its own"
        if name in ("url", pages.column):
            remedy = "spec.current_page covers the page"
        raise InputError(f'{in_formulas[name].asked_by} cannot use "{name}". {remedy}.')
    keys = {name: Column("text", asked_by="journeys.key") for name in job.journeys.key}
    return {"events": Table(keys | columns | in_formulas, events=True, rows_per_shard=ROWS_PER_SHARD)}


def screen(job: PathsJob, files: Files, whole: bool) -> list[str]:
    """Refuse bad values, and return warnings.

    What may just lie beyond a sample is refused only if `files` are the `whole` input.
    """
    found = files.total("events", partial(_screen_batch, job))
    warnings = _hidden_column_warnings(job.spec, files.headers("events"))
    conversion = job.pages.conversion
    if found.purchases and conversion and conversion not in found.by_category:
        warnings.append(
            f'The log has {found.purchases:,} purchase events but no view of "{conversion}", and only views are '
            "pages. To count the purchases as views of their pages, add their name to input.events.events.view."
        )
    if found.bad_urls:
        fault = (
            f"{min(found.examples)} In all, {found.bad_urls:,} of {found.views:,} views have no URL that can be read"
        )
        if whole and found.bad_urls / found.views > job.input["events"].max_unreadable:
            raise InputError(
                f'{fault}. Write them like "https://example.com/a" or "/a", or raise input.events.max_unreadable.'
            )
        warnings.append(f"{fault}, and are set aside.")
    try:
        check_categories(job.pages, found.by_category)
    except InputError as error:
        if whole or found.by_category:
            raise
        return [*warnings, f"{BY_A_SAMPLE} {error}"]
    if whole:
        warnings += _category_warnings(job.pages, found.by_category)
    return warnings


def count(job: PathsJob, data: Data) -> Counts:
    """The numbers of views and visits, the views of each category, and the rows whose URL cannot be read."""
    counts, by_category, bad_urls = data.shards.total(partial(_count_shard, job, data.span[1]))
    commonest_first = dict(sorted(by_category.items(), key=lambda item: (-item[1], item[0])))
    return Counts(counts | {"pages": commonest_first}, set_aside={"bad_url": bad_urls})


def _screen_batch(job: PathsJob, events: pd.DataFrame) -> _Screening:
    if job.pages.column:
        count_levels(as_array(events[job.pages.column]), "pages.column")  # refuses an id
    pages = categorise(job.pages, events)
    on_site = np.flatnonzero(pages.is_on_site)
    try:
        for formula in _without_built_ins(job.spec):
            find_levels(formula, events.iloc[on_site])
    except BadValueError as error:
        raise BadValueError(str(error), int(on_site[error.row])) from None

    bad_rows = np.flatnonzero(pages.codes == BAD_URL)
    examples = set()
    if len(bad_rows):
        url = events["url"].fillna("").iloc[bad_rows[0]]
        examples.add(f'{place(events, bad_rows[0])}: "{url[:80]}" is no URL.')
    purchases = 0
    if "event" in events and job.pages.column != "event":
        purchases = int(events["event"].eq("purchase").sum())
    return _Screening(pages.views(), int((pages.codes != NO_VIEW).sum()), len(bad_rows), examples, purchases)


def _without_built_ins(spec: PathsSpec) -> list[Formula]:
    """Both formulas, cut down to the factors that can be worked out before visits are known."""
    formulas = []
    for formula in (parse(spec.covariates, COVARIATES), parse(spec.demographics, DEMOGRAPHICS)):
        factors = [factor for factor in formula.factors.values() if factor.columns.keys().isdisjoint(BUILT_IN)]
        formulas.append(replace(formula, terms=tuple((factor,) for factor in factors)))
    return formulas


def _hidden_column_warnings(spec: PathsSpec, headers: list[str]) -> list[str]:
    """A warning for each built-in covariate in use that has the name of one of the log's columns."""
    in_log = {squeezed(header) for header in headers}
    used = parse(spec.covariates, COVARIATES).columns() | parse(spec.demographics, DEMOGRAPHICS).columns()
    return [
        f'In {used[name].asked_by}, "{name}" is the built-in covariate, not the column of that name in the log. To use '
        f'the column, call it something else, as in input.events.columns.my_{name} = "{name}".'
        for name in BUILT_IN
        if name in used and squeezed(name) in in_log
    ]


def _category_warnings(pages: Pages, views: dict[str, int]) -> list[str]:
    """Warnings of categories that have no views, or few."""
    warnings = []
    if absent := [name for name in pages.declared if name not in views and name != pages.conversion]:
        warnings.append(f"No view is in the category {quoted(absent)}, so it is left out. Check pages.rules.")
    if pages.conversion and pages.conversion not in views:
        warnings.append(
            f'Nobody reached the conversion page "{pages.conversion}", so no chance of conversion is given. '
            "`sojourn check` shows what each category caught."
        )
    if rare := [name for name in views if views[name] < FEW_VIEWS]:
        warnings.append(f"Fewer than {FEW_VIEWS} views are in {quoted(sorted(rare))}, so its estimates are rough.")
    return warnings


def _count_shard(job: PathsJob, log_end: int, rows: Partition) -> tuple[dict[str, int], dict[str, int], int]:
    pages = categorise(job.pages, rows["events"])
    visits = Visits.of(job, log_end, rows)
    counted = {
        "views": pages.is_on_site,
        "views_elsewhere": pages.is_elsewhere,
        "tied_views": visits.is_tied,
        "visits": visits.is_landing,
        "visits_of_one_view": visits.is_landing & visits.is_last,
        "open_visits": visits.is_open,
    }
    counts = {name: int(flags.sum()) for name, flags in counted.items()}
    return counts, pages.views(), int((pages.codes == BAD_URL).sum())
