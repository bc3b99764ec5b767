"""The columns that the journey model reads, the checks of their rows, and the counts of what they became."""

from dataclasses import replace
from datetime import timedelta
from functools import partial

import numpy as np
import pandas as pd

from sojourn.kernels.journey.layout import SIDE
from sojourn.modelling.design import BadValueError, Design, Levels, as_array, count_levels, find_levels, level_name
from sojourn.modelling.formulas import parse
from sojourn.modelling.model import BY_A_SAMPLE, Counts, Data, Files
from sojourn.modelling.shards import Partition
from sojourn.models.journey.data.browsing import UNLISTED, Browsing, journey_group_ids
from sojourn.models.journey.data.log import CLICK, PURCHASE, Log
from sojourn.models.journey.encoding.levels import (
    ATTRIBUTES,
    NO_LISTED_CLICK,
    UNTYPED,
    attribute_design,
    check_page_types,
)
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.events import JOURNEY
from sojourn.schemas.journey import JourneyJob, JourneySpec, QueryKind
from sojourn.schemas.tables import Column, Kind, Table
from sojourn.statistics.moments import Moments, require_full_rank

_QUERY_KINDS: dict[QueryKind, Kind] = {"binary": "flag", "categorical": "text", "positive": "number", "real": "number"}
_STRICTEST_FIRST: list[Kind] = ["time", "event", "flag", "number", "auto", "text"]
_ONE_PAGE = (
    'Column "page" has only one value, so all the impressions of a journey count as one page. To tell pages apart by '
    'their times, set input.events.columns.page = "".'
)


def tables(job: JourneyJob) -> dict[str, Table]:
    """The table of events that a job reads, with the log's own columns and those that the job names."""
    attributes = parse(job.spec.attributes, ATTRIBUTES).columns()
    for page_type, names in job.spec.hidden.items():
        for name in names:
            if name not in attributes:
                problem = f'spec.hidden.{page_type} names "{name}", which {ATTRIBUTES} does not use.'
                raise InputError(f"{problem} {suggest(name, attributes)}")

    built_in = _built_in_columns(job)
    columns = dict(built_in)
    for name, column in [*attributes.items(), *_named_columns(job)]:
        if name == "event" and name not in built_in:  # further on, such a column marks a log of events
            remedy = 'Call it something else, as in input.events.columns.my_event = "event"'
            raise InputError(f'With format = "results", {column.asked_by} cannot use the name "event". {remedy}.')
        if name in ("time", "event", "clicked", "purchased") and name in built_in:
            raise InputError(f'{column.asked_by} cannot use "{name}". Put what you need of it in a column of its own.')
        earlier = columns.get(name, column)
        kind = earlier.kind if name in built_in else min(earlier.kind, column.kind, key=_STRICTEST_FIRST.index)
        columns[name] = replace(earlier, kind=kind, optional=False, asked_by=earlier.asked_by or column.asked_by)
    catalogue = tuple(name for name in attributes if name not in built_in)
    return {"events": Table(columns, events=True, catalogue=catalogue)}


def _built_in_columns(job: JourneyJob) -> dict[str, Column]:
    columns = {"customer": Column("text", filled=True), "time": Column("time", filled=True)}
    if "events" in job.input and job.input["events"].format == "results":
        columns["product"] = Column("text", filled=True)
        columns["clicked"] = Column("flag")
        columns["purchased"] = Column("flag", optional=True)
    else:
        columns["event"] = Column("event", filled=True)
        columns["product"] = Column("text", filled_for=("impression", "click"))
    columns["page"] = Column("text", optional=True)
    if job.spec.hidden or job.spec.stages:
        columns["page_type"] = Column("text", asked_by="spec.hidden" if job.spec.hidden else "spec.stages")
    else:
        columns["page_type"] = Column("text", optional=True)
    columns["rank"] = Column("number", optional=True)
    return columns


def _named_columns(job: JourneyJob) -> list[tuple[str, Column]]:
    """The columns that the job names outside its formula. One column may be named several times."""
    spec = job.spec
    named = [(name, Column(_QUERY_KINDS[kind], asked_by="spec.query")) for name, kind in spec.query.items()]
    named += [(name, Column("text", asked_by="spec.filters")) for name in spec.filters]
    named += [(name, Column("text", asked_by="spec.stages")) for name in spec.stages.values()]
    named += [(name, Column("text", asked_by="journeys.key")) for name in job.journeys.key]
    return named


def screen(job: JourneyJob, files: Files, is_whole_input: bool) -> list[str]:
    """Refuse bad values before Spark starts. In a sample of the rows, what more rows could mend is a warning."""
    impressions, clicks, levels, pages = files.total("events", partial(_screen_batch, job.spec))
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
        if is_whole_input:
            raise
        return [f"{BY_A_SAMPLE} {error}"]
    return [_ONE_PAGE] if is_whole_input and len(pages) == 1 else []


def check_rows(spec: JourneySpec, rows: Partition) -> None:
    """Refuse rows that would stop the fit however the log is cut into journeys."""
    events = rows["events"]
    shown = _impressions(events)
    if "event" in events and not events.loc[events["event"] == "click", "product"].isin(shown["product"]).any():
        raise InputError(NO_LISTED_CLICK)
    if "page_type" in shown:
        check_page_types(spec, shown["page_type"].fillna(UNTYPED).unique().tolist())
    for name in spec.query:
        if events[name].isna().all():
            raise InputError(f"spec.query.{name}: no row has a value in this column. Remove it.")


def _impressions(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[frame["event"] == "impression"] if "event" in frame else frame


def _screen_batch(spec: JourneySpec, frame: pd.DataFrame) -> tuple[int, int, Levels, set[str]]:
    """Check a batch of rows. Returns its impressions and clicks, the attributes' levels, and up to two page names."""
    positive = [name for name, kind in spec.query.items() if kind == "positive"]
    never_negative = [*positive, "rank"] if "rank" in frame else positive
    for name in never_negative:
        if (negative := np.flatnonzero(as_array(frame[name]) < 0)).size:
            remedy = f'Make spec.query.{name} "real"' if name in positive else "Ranks count from 1, or from 0"
            value = level_name(frame[name].iloc[negative[0]])
            raise BadValueError(f'"{name}" is {value}, which is negative. {remedy}.', int(negative[0]))

    for name in [name for name, kind in spec.query.items() if kind == "categorical"]:
        count_levels(as_array(frame[name]), f'spec.query: "{name}"')  # refuses an id, before Spark starts

    formula = parse(spec.attributes, ATTRIBUTES)
    if "event" in frame:
        is_click = frame["event"] == "click"
        rows = np.flatnonzero(is_click | (frame["event"] == "impression"))
    else:
        is_click = frame["clicked"].eq(True).fillna(False)
        rows = np.arange(len(frame))
    try:
        find_levels(formula, frame.iloc[rows])
    except BadValueError as error:
        raise BadValueError(str(error), int(rows[error.row])) from None
    shown = _impressions(frame)
    pages = set(shown["page"].dropna().unique()[:2]) if "page" in shown else set()
    return len(shown), int(is_click.sum()), find_levels(formula, shown), pages


def _moments(design: Design, frame: pd.DataFrame) -> Moments:
    return Moments.of(design.matrix(_impressions(frame)))


def count(job: JourneyJob, data: Data) -> Counts:
    """The numbers of journeys, pages, clicks and purchases, and of the rows that are set aside."""
    counts, set_aside = data.shards.total(partial(_count_shard, job.spec, data.span[1], job.journeys.gap))
    return Counts(counts, set_aside)


def _count_shard(
    spec: JourneySpec, log_end: int, gap: timedelta, partition: Partition
) -> tuple[dict[str, int], dict[str, int]]:
    """One shard's counts for the summary, and the rows that it sets aside."""
    log = Log.of(partition)
    browsing = Browsing.of(log, spec)
    is_open = log.is_open(log_end, gap)
    orders = np.flatnonzero(log.event == PURCHASE)
    ordered = orders[np.unique(journey_group_ids(log, orders, log.product[orders]), return_index=True)[1]]
    counts = {
        "journeys": log.journeys,
        "open_journeys": int(is_open.sum()),
        "purchases": int(log.has(PURCHASE).sum()),
        "result_pages": len(browsing.page_journey),
        "listed_clicks": len(browsing.listed),
        "unlisted_clicks": int((browsing.click_shown == UNLISTED).sum()),
        "click_steps": len(browsing.listed) + len(browsing.page_journey) - int(is_open.sum()),
        "other_product_purchases": int((browsing.bought == SIDE).sum()),
        "multi_product_orders": int((np.bincount(log.journey[ordered]) > 1).sum()),
    }
    events = partition["events"]
    kept = len(log.event) if "event" in events else int(np.isin(log.event, (CLICK, PURCHASE), invert=True).sum())
    return counts, {"no_impression": int(events[JOURNEY].notna().sum()) - kept}
