"""Find the rows of a chunk that are set aside, and the reason for each."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.bots import is_bot
from sojourn.ingest.conversion import TypedColumn
from sojourn.ingest.decisions import Decisions
from sojourn.ingest.formats.chunks import (
    ANONYMOUS,
    BOT,
    CONSENT_DENIED,
    EMPTY_LIST,
    FROM_SERVER,
    ID_OPTIONAL,
    Chunk,
    Fault,
    excerpt,
)
from sojourn.ingest.formats.items import is_event
from sojourn.ingest.placeholders import placeholder_ids
from sojourn.ingest.plan import USER_AGENT, Plan
from sojourn.ingest.read_stats import DUPLICATE
from sojourn.ingest.time_outliers import AFTER_UNTIL, STRAY_TIME, date_of, days_of, end_of
from sojourn.ingest.values.arrays import Mask, mask
from sojourn.ingest.values.text import (
    as_text,
)
from sojourn.schemas.tables import RESERVED, Column, Kind

_KINDS: dict[Kind, str] = {
    "number": "a number",
    "time": "a date or time",
    "flag": "true or false",
    "text": "an id: it was rounded on its way here, so export it as text",
}


def expected_exclusions(
    plan: Plan, decisions: Decisions, chunk: Chunk, columns: dict[str, pa.Array]
) -> list[tuple[str, Mask]]:
    """The reasons to set rows aside that are no fault of the file, each with its rows.

    A row counts under the first reason that holds for it.
    """
    count = len(chunk.lines)
    reasons = [(DUPLICATE, np.ones(count, bool))] if decisions.replaced else []
    if plan.bots and chunk.find(headers := plan.auxiliary_headers(USER_AGENT)):
        from_server = chunk.marked(FROM_SERVER) | is_event(chunk, plan, ["purchase"])
        reasons.append((BOT, is_bot(chunk.text(headers), from_server) | chunk.marked(BOT)))
    reasons += [(reason, chunk.marks[reason]) for reason in (CONSENT_DENIED, EMPTY_LIST) if reason in chunk.marks]
    if "customer" in columns and columns["customer"].null_count and plan.is_filled("customer"):
        is_anonymous = _may_lack_id(plan, decisions, chunk) & mask(columns["customer"].is_null())
        reasons.append((ANONYMOUS, is_anonymous))
    if plan.source.until and not plan.fitted:
        end = end_of(plan.source.until, plan.timezone)
        reasons.append((AFTER_UNTIL, mask(pc.greater_equal(columns["time"].view(pa.int64()), end))))
    return reasons


def _may_lack_id(plan: Plan, decisions: Decisions, chunk: Chunk) -> Mask:
    """Whether a row without a customer is an anonymous visit, and so no fault."""
    placeholders = placeholder_ids(plan, "customer", decisions.conventions)
    empty_is_placeholder = "" in (plan.source.placeholders or ())
    allowed = chunk.marked(ID_OPTIONAL) | empty_is_placeholder
    for position in chunk.find(plan.headers("customer")):
        allowed |= mask(pc.is_in(as_text(chunk.columns[position][1]), placeholders))
    return allowed


def value_faults(
    plan: Plan, found: Mapping[str, str], typed: dict[str, TypedColumn], chunk: Chunk, usable: Mask
) -> list[Fault]:
    """A fault for each usable row with an unreadable value, or without a needed one. Such rows leave `usable`.

    `found` has the file's header for each of our columns.
    """
    faults = []
    for name, (given, values) in typed.items():
        column = plan.columns.get(name, Column("number"))
        header = found.get(name, name)
        label = name.removeprefix(RESERVED).removeprefix("_")
        is_filled = name in plan.columns and plan.is_filled(name)
        if values.null_count > given.null_count:
            rows = np.flatnonzero(typed[name].unread & usable)
            for line, value in zip(chunk.lines[rows].tolist(), as_text(given.take(rows)).to_pylist(), strict=True):
                problem = f'"{excerpt(value)}" in column "{header}" is not {_KINDS.get(column.kind, "an id")}'
                faults.append(Fault(line, f"bad_{label}", problem + _hint(plan, column.kind, value)))
            usable[rows] = False
        if given.null_count and (is_filled or column.filled_for):
            lacking = mask(given.is_null()) & usable
            if not is_filled:
                lacking &= mask(pc.is_in(typed["event"].values, pa.array(column.filled_for)))
            problem = f'column "{header}" has no value'
            faults += [Fault(line, f"no_{label}", problem) for line in chunk.lines[lacking].tolist()]
            usable &= ~lacking
    return faults


def time_outlier_faults(
    stray_days: Sequence[int], header: str, times: pa.Array, chunk: Chunk, usable: Mask
) -> list[Fault]:
    """A fault for each usable row on one of the outlying days. Such rows leave `usable`."""
    days = days_of(times)
    rows = np.flatnonzero(np.isin(days, stray_days) & usable)
    usable[rows] = False
    return [
        Fault(line, STRAY_TIME, f'{date_of(day)} in column "{header}" is far from all other days')
        for line, day in zip(chunk.lines[rows].tolist(), days[rows].tolist(), strict=True)
    ]


def _hint(plan: Plan, kind: Kind, value: str) -> str:
    if kind == "time" and value.replace(".", "", 1).isdecimal():
        return f" (for a number, set input.{plan.name}.time_unit)"
    return ""
