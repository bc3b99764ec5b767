"""What no single file can decide. Files are read once, judged together, and read again if that changes them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sojourn.ingest.census import Census
from sojourn.ingest.people import found_placeholders
from sojourn.ingest.plan import Plan
from sojourn.ingest.receipts import Receipt
from sojourn.ingest.strays import Period
from sojourn.schemas.run import Conventions


@dataclass(frozen=True)
class Decisions:
    """How to read one file. It holds only what bears on that file, so that other files' caches stay good."""

    answers: Mapping[str, str] = field(default_factory=dict)  # by column, for values that can be read in two ways
    conventions: Conventions = field(default_factory=Conventions)
    stray_days: tuple[int, ...] = ()
    replaced: bool = False  # another file has the final copy of its rows


def conventions_of(plan: Plan, receipts: Sequence[Receipt]) -> Conventions:
    known = plan.fitted.placeholders if plan.fitted else {}
    found = found_placeholders(plan, census_of(receipts)) if not plan.table.unique or plan.table.split_by else {}
    placeholders = {role: sorted({*known.get(role, ()), *found.get(role, ())}) for role in sorted({*known, *found})}
    is_mixed = len({name for receipt in receipts for name in receipt.currencies.get("price", ())}) > 1
    converts = is_mixed and any(receipt.convertible for receipt in receipts)
    return Conventions(placeholders=placeholders, in_usd=plan.fitted.in_usd if plan.fitted else converts)


def bearing_on(conventions: Conventions, receipt: Receipt) -> Conventions:
    """Those that change how one file is read."""
    present = {
        role: [one for one in ids if role in receipt.people and one in receipt.people[role].rows]
        for role, ids in conventions.placeholders.items()
    }
    return Conventions(placeholders={role: ids for role, ids in present.items() if ids}, in_usd=conventions.in_usd)


def census_of(receipts: Sequence[Receipt]) -> dict[str, Census]:
    roles = dict.fromkeys(role for receipt in receipts for role in receipt.people)
    return {role: Census.merged(one.people[role] for one in receipts if role in one.people) for role in roles}


def rows_by_day(receipts: Sequence[Receipt], column: str = "time") -> Counter[int]:
    total = Counter[int]()
    for receipt in receipts:
        total.update(receipt.days.get(column, {}))
    return total


def period_of(plan: Plan, receipts: Sequence[Receipt]) -> Period | None:
    """None if the job names the end, or if the rows are a sample or are to be predicted."""
    judged = plan.table.events and not (plan.source.until or plan.fitted) and all(one.whole for one in receipts)
    return Period.of(days) if judged and (days := rows_by_day(receipts)) else None
