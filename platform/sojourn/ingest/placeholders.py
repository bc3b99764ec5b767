"""Ids that would make one person of many: which are placeholders, and which are only to be warned of."""

from collections.abc import Iterator, Mapping

import pyarrow as pa

from sojourn.ingest.id_counts import MAX_PARTNERS, POSSIBLE_PLACEHOLDERS, IdCounts
from sojourn.ingest.plan import Plan
from sojourn.schemas.events import LOGIN
from sojourn.schemas.run import Conventions

ROLES = {"customer": "customer", LOGIN: "login"}  # the columns of people's ids, and what a user calls each

_WORDS = ("anonymous", "anon", "guest", "unknown", "unset", "not_set", "nil", "(null)", "(none)", "(unknown)", "false")
_USUAL = (
    *(spelt(word) for word in _WORDS for spelt in (str.lower, str.upper, str.title)),
    *("00000000-0000-0000-0000-000000000000", "{00000000-0000-0000-0000-000000000000}", "0" * 32, "[object Object]"),
)
_FEW_ROWS = 10
_FEW_PARTNERS = 3


def placeholder_ids(plan: Plan, name: str, conventions: Conventions) -> pa.Array:
    """The ids that stand for nobody in one of the columns of people's ids."""
    usual = [*_USUAL, *(("NA", "na") if name == LOGIN else ()), *conventions.placeholders.get(ROLES[name], ())]
    real = set(plan.source.real_ids or ())
    return pa.array([*(one for one in usual if one not in real), *(plan.source.placeholders or ())], pa.string())


def detect_placeholders(plan: Plan, counts: Mapping[str, IdCounts]) -> dict[str, list[str]]:
    """The suspects that do not behave like one person's id."""
    found = {
        role: [one for one in _suspects(plan, counts[role]) if judge(one, counts)]
        for role, judge in (("customer", _is_no_customer), ("login", _is_no_login))
        if role in counts
    }
    return {role: ids for role, ids in found.items() if ids}


def shared_id_warnings(plan: Plan, counts: Mapping[str, IdCounts], rows: int) -> Iterator[str]:
    """For ids that were taken for a person's, though they have far more rows or partners than the others."""
    key = f"input.{plan.name}"
    remedy = f"If it stands for many people, add it to {key}.placeholders; if for one, to {key}.real_ids."
    for role, id_counts in counts.items():
        doubtful = [one for one in id_counts.rows if one not in (plan.source.real_ids or ())]
        if not doubtful:
            continue
        busiest, widest = max(doubtful, key=id_counts.rows.__getitem__), max(doubtful, key=id_counts.partners_of)
        most, usual = id_counts.rows[busiest], id_counts.sample_quantile(busiest)[0]
        limit = 1 if widest in POSSIBLE_PLACEHOLDERS else 4  # times the usual number of partners
        if id_counts.partners_of(widest) > limit * max(id_counts.sample_quantile(widest)[1], 1 if limit == 1 else 0.5):
            count = id_counts.partners_of(widest)
            partners = f"{count}{' or more' * (count == MAX_PARTNERS)} {'devices' if role == 'login' else 'logins'}"
            yield f'The {role} "{widest}" has {partners}, far more than others have. {remedy}'
        elif role == "customer" and most == rows >= _FEW_ROWS and plan.table.events:
            yield f'All {rows:,} rows have the customer "{busiest}". Check that {key}.columns.customer names an id.'
        elif usual and most >= max(_FEW_ROWS, rows / 100) and most > 4 * usual:
            share = f"{most / rows:.0%} of the rows of {plan.name}"
            yield f'The {role} "{busiest}" has {share}, far more than others have. {remedy}'


def _suspects(plan: Plan, id_counts: IdCounts) -> list[str]:
    return [one for one in POSSIBLE_PLACEHOLDERS if one in id_counts.rows and one not in (plan.source.real_ids or ())]


def _is_no_customer(name: str, counts: Mapping[str, IdCounts]) -> bool:
    id_counts = counts["customer"]
    rows, logins = id_counts.sample_quantile(name)
    too_many_rows = rows > 0 and id_counts.rows[name] > (rows if name.isalpha() else 2 * rows)
    return too_many_rows or id_counts.partners_of(name) >= max(_FEW_PARTNERS, logins + 1)


def _is_no_login(name: str, counts: Mapping[str, IdCounts]) -> bool:
    """It is on too many devices, or on those of people who then log in."""
    devices, known = counts["login"].partners.get(name, []), counts["customer"]
    shared = sum(known.partners_of(device) > 1 for device in devices)
    return (
        len(devices) >= max(_FEW_PARTNERS, counts["login"].sample_quantile(name, 0.95)[1] + 1)
        or shared > len(devices) / 2
    )
