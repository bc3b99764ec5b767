"""The columns that the paths model reads, the faults that show before Spark starts, and what it counts."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.design import BadValueError, as_array, count_levels, find_levels
from sojourn.modelling.formulas import Formula, parse
from sojourn.modelling.model import BY_A_SAMPLE, Counts, Data, Files
from sojourn.modelling.shards import Partition
from sojourn.models.paths.encoding import category_warnings, check_categories
from sojourn.models.paths.pages import BAD_URL, COMPETITOR, NO_VIEW, OTHER_SITE, categorise
from sojourn.models.paths.visits import BUILT_IN, COVARIATES, DEMOGRAPHICS, Visits, own_columns
from sojourn.schemas.drafts import squeezed
from sojourn.schemas.errors import InputError
from sojourn.schemas.paths import PathsJob, PathsSpec
from sojourn.schemas.tables import Column, Table, place

ROWS_PER_SHARD = 150_000
NOTHING_TO_FIT = (
    "There is nothing to fit: no view is known to be followed by another, or by the end of its visit. "
    "Give a log that is longer than sessions.timeout."
)


def tables(job: PathsJob) -> dict[str, Table]:
    pages, asked = job.pages, own_columns(job.spec)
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
    for name in asked.keys() & columns.keys():
        remedy = (
            "spec.current_page covers the page"
            if name in ("url", pages.column)
            else "Put what you need of it in a column of its own"
        )
        raise InputError(f'{asked[name].asked_by} cannot use "{name}". {remedy}.')
    keys = {name: Column("text", asked_by="journeys.key") for name in job.journeys.key}
    return {"events": Table(keys | columns | asked, events=True, rows_per_shard=ROWS_PER_SHARD)}


def screen(job: PathsJob, files: Files, whole: bool) -> list[str]:
    """Refuse bad values. What may just lie beyond a sample is refused only if `files` are the `whole` input."""
    views, all_views, bad, examples, purchases = files.total("events", partial(_survey, job))
    headers = {squeezed(header) for header in files.headers("events")}
    used = parse(job.spec.covariates, COVARIATES).columns() | parse(job.spec.demographics, DEMOGRAPHICS).columns()
    warnings = [
        f'In {used[name].asked_by}, "{name}" is the built-in covariate, not the column of that name in the log. To use '
        f'the column, call it something else, as in input.events.columns.my_{name} = "{name}".'
        for name in BUILT_IN
        if name in used and squeezed(name) in headers
    ]
    if purchases and job.pages.conversion and job.pages.conversion not in views:
        warnings.append(
            f'The log has {purchases:,} purchase events but no view of "{job.pages.conversion}", and only views are '
            "pages. To count the purchases as views of their pages, add their name to input.events.events.view."
        )
    if bad:
        fault = f"{min(examples)} In all, {bad:,} of {all_views:,} views have no URL that can be read"
        if whole and bad / all_views > job.input["events"].max_unreadable:
            raise InputError(
                f'{fault}. Write them like "https://example.com/a" or "/a", or raise input.events.max_unreadable.'
            )
        warnings.append(f"{fault}, and are set aside.")
    try:
        check_categories(job.pages, views)
    except InputError as error:
        if whole or views:
            raise
        return [*warnings, f"{BY_A_SAMPLE} {error}"]
    return warnings + (category_warnings(job.pages, views) if whole else [])


def _survey(job: PathsJob, frame: pd.DataFrame) -> tuple[dict[str, int], int, int, set[str], int]:
    if job.pages.column:
        count_levels(as_array(frame[job.pages.column]), "pages.column")  # refuses an id
    verdicts = categorise(job.pages, frame)
    on_site, bad = np.flatnonzero(verdicts.codes >= 0), np.flatnonzero(verdicts.codes == BAD_URL)
    try:
        for formula in _without_built_ins(job.spec):
            find_levels(formula, frame.iloc[on_site])
    except BadValueError as error:
        raise BadValueError(str(error), int(on_site[error.row])) from None
    examples = {f'{place(frame, row)}: "{frame["url"].fillna("").iloc[row][:80]}" is no URL.' for row in bad[:1]}
    purchases = int(frame["event"].eq("purchase").sum()) if "event" in frame and job.pages.column != "event" else 0
    return verdicts.views(), int((verdicts.codes != NO_VIEW).sum()), len(bad), examples, purchases


def _without_built_ins(spec: PathsSpec) -> list[Formula]:
    """The factors that can be worked out before visits are known."""
    formulas = [parse(spec.covariates, COVARIATES), parse(spec.demographics, DEMOGRAPHICS)]
    return [
        replace(formula, terms=tuple((f,) for f in formula.factors.values() if not f.columns.keys() & set(BUILT_IN)))
        for formula in formulas
    ]


def dry_run(job: PathsJob, data: Data) -> list[str]:
    return data.shards.total(partial(_dry_run, job))


def _dry_run(job: PathsJob, rows: Partition) -> list[str]:
    """What would stop or spoil the fit however the log is cut into visits."""
    events = rows["events"]
    codes = categorise(job.pages, events).codes
    views = events[np.isin(codes, (OTHER_SITE, COMPETITOR)) | (codes >= 0)]
    if views["customer"].duplicated().any():
        return []
    if events["time"].max() - views["time"].min() <= job.sessions.timeout:
        raise InputError(NOTHING_TO_FIT)
    return ["No customer has two views. Check that input.events.columns.customer names a visitor, not an event."]


def count(job: PathsJob, data: Data) -> Counts:
    counts, views, bad = data.shards.total(partial(_count_shard, job, data.span[1]))
    return Counts(
        counts | {"pages": dict(sorted(views.items(), key=lambda item: (-item[1], item[0])))}, {"bad_url": bad}
    )


def _count_shard(job: PathsJob, log_end: int, rows: Partition) -> tuple[dict[str, int], dict[str, int], int]:
    verdicts, visits = categorise(job.pages, rows["events"]), Visits.of(job, log_end, rows)
    counted = {
        "views": verdicts.codes >= 0,
        "views_elsewhere": np.isin(verdicts.codes, (OTHER_SITE, COMPETITOR)),
        "tied_views": visits.is_tied,
        "visits": visits.is_landing,
        "visits_of_one_view": visits.is_landing & visits.is_last,
        "open_visits": visits.is_open,
    }
    return (
        {name: int(flags.sum()) for name, flags in counted.items()},
        verdicts.views(),
        int((verdicts.codes == BAD_URL).sum()),
    )
