"""What no single file can decide. Files are read once, judged together, and read again if that changes them."""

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
    """How to read one file. It holds only what bears on that file, so that other files' caches stay good."""

    answers: Mapping[str, str] = field(default_factory=dict)  # by column, for values that can be read in two ways
    conventions: Conventions = field(default_factory=Conventions)
    stray_days: tuple[int, ...] = ()
    replaced: bool = False  # another file has the final copy of its rows


def conventions_of(plan: Plan, file_stats: Sequence[ReadStats]) -> Conventions:
    known = plan.fitted.placeholders if plan.fitted else {}
    found = (
        detect_placeholders(plan, merged_id_counts(file_stats)) if not plan.table.unique or plan.table.split_by else {}
    )
    placeholders = {role: sorted({*known.get(role, ()), *found.get(role, ())}) for role in sorted({*known, *found})}
    is_mixed = len({name for stats in file_stats for name in stats.currencies.get("price", ())}) > 1
    converts = is_mixed and any(stats.convertible for stats in file_stats)
    return Conventions(placeholders=placeholders, in_usd=plan.fitted.in_usd if plan.fitted else converts)


def relevant_conventions(conventions: Conventions, stats: ReadStats) -> Conventions:
    """Those that change how one file is read."""
    present = {
        role: [one for one in ids if role in stats.people and one in stats.people[role].rows]
        for role, ids in conventions.placeholders.items()
    }
    return Conventions(placeholders={role: ids for role, ids in present.items() if ids}, in_usd=conventions.in_usd)


def merged_id_counts(file_stats: Sequence[ReadStats]) -> dict[str, IdCounts]:
    roles = dict.fromkeys(role for stats in file_stats for role in stats.people)
    return {role: IdCounts.merged(one.people[role] for one in file_stats if role in one.people) for role in roles}


def rows_by_day(file_stats: Sequence[ReadStats], column: str = "time") -> Counter[int]:
    total = Counter[int]()
    for stats in file_stats:
        total.update(stats.days.get(column, {}))
    return total


def period_of(plan: Plan, file_stats: Sequence[ReadStats]) -> Period | None:
    """None if the job names the end, or if the rows are a sample or are to be predicted."""
    judged = plan.table.events and not (plan.source.until or plan.fitted) and all(one.whole for one in file_stats)
    return Period.of(days) if judged and (days := rows_by_day(file_stats)) else None
