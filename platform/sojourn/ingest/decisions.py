"""Decisions on how to read a table that need all of its files.

Files are read once, their statistics are judged together, and a file is read again if that changes its decisions.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sojourn.ingest.id_counts import IdCounts
from sojourn.ingest.placeholders import detect_placeholders
from sojourn.ingest.plan import Plan
from sojourn.ingest.read_stats import ReadStats
from sojourn.ingest.time_outliers import Period
from sojourn.schemas.run import Conventions


@dataclass(frozen=True)
class Decisions:
    """How to read one file. It holds only what bears on that file, so that other files' caches stay good.

    Its `repr`, with the names of the class and the fields, is part of the name of the file's cache.
    """

    answers: Mapping[str, str] = field(default_factory=dict)  # by column, for values that can be read in two ways
    conventions: Conventions = field(default_factory=Conventions)
    stray_days: tuple[int, ...] = ()
    replaced: bool = False  # another file has the final copy of its rows


def conventions_of(plan: Plan, file_stats: Sequence[ReadStats]) -> Conventions:
    """The table's placeholder ids, and whether its prices are taken in US dollars. New data follow the fitted data."""
    known = plan.fitted.placeholders if plan.fitted else {}
    ids_may_repeat = not plan.table.unique or plan.table.split_by
    found = detect_placeholders(plan, merged_id_counts(file_stats)) if ids_may_repeat else {}
    placeholders = {role: sorted({*known.get(role, ()), *found.get(role, ())}) for role in sorted({*known, *found})}
    if plan.fitted:
        return Conventions(placeholders=placeholders, in_usd=plan.fitted.in_usd)
    currencies = {name for stats in file_stats for name in stats.currencies.get("price", ())}
    in_usd = len(currencies) > 1 and any(stats.convertible for stats in file_stats)
    return Conventions(placeholders=placeholders, in_usd=in_usd)


def relevant_conventions(conventions: Conventions, stats: ReadStats) -> Conventions:
    """The part of a table's conventions that changes how one file is read."""
    placeholders = {}
    for role, ids in conventions.placeholders.items():
        seen = stats.people[role].rows if role in stats.people else {}
        if present := [one for one in ids if one in seen]:
            placeholders[role] = present
    return Conventions(placeholders=placeholders, in_usd=conventions.in_usd)


def merged_id_counts(file_stats: Sequence[ReadStats]) -> dict[str, IdCounts]:
    """The counts of ids over all files, by role: "customer" or "login"."""
    roles = dict.fromkeys(role for stats in file_stats for role in stats.people)
    return {role: IdCounts.merged(one.people[role] for one in file_stats if role in one.people) for role in roles}


def rows_by_day(file_stats: Sequence[ReadStats], column: str = "time") -> Counter[int]:
    """How many rows of all files fall on each day, by a column of times. Days count from 1970 in UTC."""
    total = Counter[int]()
    for stats in file_stats:
        total.update(stats.days.get(column, {}))
    return total


def period_of(plan: Plan, file_stats: Sequence[ReadStats]) -> Period | None:
    """The days that a log covers. None if the job names its end, or if the rows are a sample or are to be predicted."""
    if not plan.table.events or plan.source.until or plan.fitted:
        return None
    if not all(stats.whole for stats in file_stats):
        return None
    days = rows_by_day(file_stats)
    return Period.of(days) if days else None
