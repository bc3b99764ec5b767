"""The columns that the journey model reads, and the faults that show before Spark starts."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.design import BadValueError, Design, Levels, as_array, count_levels, find_levels, level_name
from sojourn.modelling.formulas import parse
from sojourn.modelling.model import BY_A_SAMPLE, Data, Files
from sojourn.modelling.shards import Partition
from sojourn.models.journey.encoding import UNTYPED
from sojourn.models.journey.survey import ATTRIBUTES, NO_LISTED_CLICK, attribute_design, check_page_types
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.journey import JourneyJob, JourneySpec, QueryKind
from sojourn.schemas.tables import Column, Kind, Table
from sojourn.statistics.moments import Moments, require_full_rank

_QUERY_KINDS: dict[QueryKind, Kind] = {"binary": "flag", "categorical": "text", "positive": "number", "real": "number"}
_ONE_PAGE = (
    'Column "page" has only one value, so all the impressions of a journey count as one page. To tell pages apart by '
    'their times, set input.events.columns.page = "".'
)


def tables(job: JourneyJob) -> dict[str, Table]:
    spec = job.spec
    attributes = parse(spec.attributes, ATTRIBUTES).columns()
    for page_type, names in spec.hidden.items():
        for name in names:
            if name not in attributes:
                problem = f'spec.hidden.{page_type} names "{name}", which {ATTRIBUTES} does not use.'
                raise InputError(f"{problem} {suggest(name, attributes)}")

    own = {"customer": Column("text", filled=True), "time": Column("time", filled=True)}
    if "events" in job.input and job.input["events"].format == "results":
        own |= {
            "product": Column("text", filled=True),
            "clicked": Column("flag"),
            "purchased": Column("flag", optional=True),
        }
    else:
        own |= {"event": Column("event", filled=True), "product": Column("text", filled_for=("impression", "click"))}
    typed_pages = "spec.hidden" if spec.hidden else "spec.stages" if spec.stages else ""
    own |= {
        "page": Column("text", optional=True),
        "page_type": Column("text", optional=not typed_pages, asked_by=typed_pages),
        "rank": Column("number", optional=True),
    }

    asked = list(attributes.items())
    asked += [(name, Column(_QUERY_KINDS[kind], asked_by="spec.query")) for name, kind in spec.query.items()]
    for key, names in (
        ("spec.filters", spec.filters),
        ("spec.stages", list(spec.stages.values())),
        ("journeys.key", job.journeys.key),
    ):
        asked += [(name, Column("text", asked_by=key)) for name in names]
    columns = dict(own)
    strictest_first: list[Kind] = ["time", "event", "flag", "number", "auto", "text"]
    for name, column in asked:
        if name == "event" and name not in own:  # further on, such a column marks a log of events
            remedy = 'Call it something else, as in input.events.columns.my_event = "event"'
            raise InputError(f'With format = "results", {column.asked_by} cannot use the name "event". {remedy}.')
        if name in ("time", "event", "clicked", "purchased") and name in own:
            raise InputError(f'{column.asked_by} cannot use "{name}". Put what you need of it in a column of its own.')
        earlier = columns.get(name, column)
        kind = earlier.kind if name in own else min(earlier.kind, column.kind, key=strictest_first.index)
        columns[name] = replace(earlier, kind=kind, optional=False, asked_by=earlier.asked_by or column.asked_by)
    return {"events": Table(columns, events=True, catalogue=tuple(name for name in attributes if name not in own))}


def screen(job: JourneyJob, files: Files, whole: bool) -> list[str]:
    """Refuse bad values. What may just lie beyond a sample is refused only if `files` are the `whole` input."""
    impressions, clicks, levels, pages = files.total("events", partial(_count, job.spec))
    try:
        for count, event in ((impressions, "impression"), (clicks, "click")):
            if not count:
                remedy = f"If the site has another name for them, give it as input.events.events.{event}."
                if job.input["events"].format == "results":
                    remedy = "Check that input.events.columns.clicked names the right column."
                raise InputError(f"The log has no {event}s, so there is nothing to fit. {remedy}")
        design = attribute_design(job.spec, levels)
        if not job.spec.hidden:  # what pages hide can part columns that are collinear here
            require_full_rank(files.total("events", partial(_moments, design)), design.terms, ATTRIBUTES)
    except InputError as error:
        if whole:
            raise
        return [f"{BY_A_SAMPLE} {error}"]
    return [_ONE_PAGE] if whole and len(pages) == 1 else []


def dry_run(job: JourneyJob, data: Data) -> list[str]:
    return data.shards.total(partial(_dry_run, job.spec))


def _dry_run(spec: JourneySpec, rows: Partition) -> list[str]:
    """What would stop the fit however the log is cut into journeys."""
    events, shown = rows["events"], _impressions(rows["events"])
    if "event" in events and not events.loc[events["event"] == "click", "product"].isin(shown["product"]).any():
        raise InputError(NO_LISTED_CLICK)
    if "page_type" in shown:
        check_page_types(spec, shown["page_type"].fillna(UNTYPED).unique().tolist())
    for name in spec.query:
        if events[name].isna().all():
            raise InputError(f"spec.query.{name}: no row has a value in this column. Remove it.")
    return []


def _impressions(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[frame["event"] == "impression"] if "event" in frame else frame


def _count(spec: JourneySpec, frame: pd.DataFrame) -> tuple[int, int, Levels, set[str]]:
    positive = [name for name, kind in spec.query.items() if kind == "positive"]
    for name in [*positive, *(["rank"] if "rank" in frame else [])]:
        if (negative := np.flatnonzero(as_array(frame[name]) < 0)).size:
            remedy = f'Make spec.query.{name} "real"' if name in positive else "Ranks count from 1, or from 0"
            value = level_name(frame[name].iloc[negative[0]])
            raise BadValueError(f'"{name}" is {value}, which is negative. {remedy}.', int(negative[0]))

    for name in [name for name, kind in spec.query.items() if kind == "categorical"]:
        count_levels(as_array(frame[name]), f'spec.query: "{name}"')  # refuses an id, before Spark starts

    formula = parse(spec.attributes, ATTRIBUTES)
    is_click = frame["event"] == "click" if "event" in frame else frame["clicked"].eq(True).fillna(False)
    rows = np.flatnonzero(is_click | (frame["event"] == "impression")) if "event" in frame else np.arange(len(frame))
    try:
        find_levels(formula, frame.iloc[rows])
    except BadValueError as error:
        raise BadValueError(str(error), int(rows[error.row])) from None
    shown = _impressions(frame)
    pages = set(shown["page"].dropna().unique()[:2]) if "page" in shown else set()
    return len(shown), int(is_click.sum()), find_levels(formula, shown), pages


def _moments(design: Design, frame: pd.DataFrame) -> Moments:
    return Moments.of(design.matrix(_impressions(frame)))
